"""The rows of metrics, as CSV and as TensorBoard events."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dmdtorch.metrics.records import Measurement
from dmdtorch.run.record.display import Names
from dmdtorch.run.record.writing import csv_text, write_text, writing_to


class Logbook:
    """Starts both logs afresh from `rows`, which after a resume are the checkpoint's."""

    def __init__(
        self, folder: Path, rows: Sequence[Measurement], names: Names, hparams: Mapping[str, Any]
    ) -> None:
        from dmdtorch.run.record.board import Board

        self._table = folder / "metrics.csv"
        self._rows = list(rows)
        self._rewrite()
        with writing_to(folder):
            self._board = Board(folder, names, hparams)
            for row in rows:
                self._board.log(row)

    def _cells(self, row: Measurement) -> list[Any]:
        return [row.round, *(row.scalars.get(name, "") for name in self._columns)]

    def _rewrite(self) -> None:
        self._columns = dict.fromkeys(name for row in self._rows for name in row.scalars)
        write_text(self._table, csv_text([["step", *self._columns], *map(self._cells, self._rows)]))

    def add(self, row: Measurement) -> None:
        """Log a row. One for the last round again replaces it, and adds its new metrics."""
        again = self._rows[-1].round == row.round
        logged = self._rows.pop().scalars if again else {}
        self._rows.append(row)
        if again or not row.scalars.keys() <= self._columns.keys():
            self._rewrite()
        else:
            with (
                writing_to(self._table),
                self._table.open("a", encoding="utf-8", newline="") as stream,
            ):
                stream.write(csv_text([self._cells(row)]))
        with writing_to(self._board.path):
            self._board.log(row, logged)
