"""Read a matrix game's payoffs, with its strategies' names."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dmdtorch.errors import InputError
from dmdtorch.io.readers import files
from dmdtorch.io.readers.arrays import read_npy, read_npz
from dmdtorch.io.readers.names import distinct, fold, listing, quoted
from dmdtorch.io.readers.nfg import parse_nfg
from dmdtorch.io.readers.numerals import is_counting, is_number, is_word, parse_number
from dmdtorch.io.readers.table import Table, read_table

# Words that head a column of labels, and so are not themselves a strategy.
_CORNERS = frozenset(
    {"action", "id", "index", "label", "name", "payoff", "payoffs", "strategy", "unnamed0"}
)
_TOTALS = frozenset({"total", "totals", "grandtotal", "sum"})


@dataclass(frozen=True)
class Payoffs:
    """The payoffs of a matrix game.

    Attributes:
        team1: one matrix `[m1, m2]`, or one per agent `[n1, m1, m2]`.
        team2: team 2's own split `[n2, m1, m2]` of the same game, if the file has one.
        row_names: team 1's strategies, if the file names them.
        column_names: team 2's strategies, if the file names them.
    """

    team1: NDArray[np.float64]
    team2: NDArray[np.float64] | None = None
    row_names: tuple[str, ...] | None = None
    column_names: tuple[str, ...] | None = None


def read_payoffs(
    path: files.FilePath,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> Payoffs:
    """Read payoffs from a table, .npy, .npz or Gambit .nfg. The options are `read_table`'s."""
    file = files.locate(path)
    suffix, start = file.suffix.lower(), files.read_bytes(file, len(files.NPY_MAGIC))
    if start == files.NPY_MAGIC or (suffix == ".npy" and not start.startswith(files.ZIP_MAGIC)):
        return Payoffs(_matrices(str(file), read_npy(file)))
    if suffix in (".npz", ".npy"):
        return _from_npz(file)
    if suffix == ".nfg" or files.opening(file).startswith("nfg 1 "):
        matrix, rows, columns = parse_nfg(str(file), files.read_text(file, encoding))
        return Payoffs(matrix, None, rows, columns)
    if suffix == ".efg":
        raise InputError(f"{file}: an extensive-form game. Export it from Gambit as .nfg.")
    table = read_table(
        file, header=False, row_labels=True, encoding=encoding, decimal=decimal, sheet=sheet
    )
    return _from_table(table)


def _matrices(source: str, array: NDArray[np.float64]) -> NDArray[np.float64]:
    if array.ndim not in (2, 3):
        raise InputError(
            f"{source}: the array has shape {list(array.shape)}. Save one matrix [m1, m2], or one "
            "per agent [agents, m1, m2]."
        )
    return array


def _from_npz(file: Path) -> Payoffs:
    arrays = {key: _matrices(f"{file}, {key}", array) for key, array in read_npz(file).items()}
    if len(arrays) == 1 and "team2" not in arrays:
        return Payoffs(next(iter(arrays.values())))
    if arrays.keys() != {"team1", "team2"}:
        raise InputError(
            f"{file}: holds {listing(list(arrays))}. Save the payoffs as 'team1', with 'team2' "
            "if it has its own split, and nothing else."
        )
    team1, team2 = arrays["team1"], arrays["team2"]
    if team1.shape[-2:] != team2.shape[-2:]:
        raise InputError(
            f"{file}: team1's matrices are {list(team1.shape[-2:])} but team2's are "
            f"{list(team2.shape[-2:])}. Give both with team 1's strategies as rows."
        )
    return Payoffs(team1, team2.reshape(-1, *team2.shape[-2:]))


def _from_table(table: Table) -> Payoffs:
    named_rows, named_columns = _find_labels(table)
    row_names = column_names = None
    columns = range(int(named_rows), table.width)
    if named_columns:
        names = table.rows[0][columns.start :]
        if "" in names:
            raise InputError(
                f"{table.where(0, columns[names.index('')])}: the column has no name. Add one."
            )
        table = table.with_header()
        column_names = distinct([" ".join(name.split()) for name in names])
    if named_rows:
        row_names = distinct(table.texts(0))
    for side, labels in (("row", row_names), ("column", column_names)):
        if labels and fold(labels[-1]) in _TOTALS:
            raise InputError(
                f"{table.source}: the last {side}, {quoted(labels[-1])}, looks like a total. "
                "Delete it, or rename it if it is a strategy."
            )
    return Payoffs(table.numbers(columns), None, row_names, column_names)


def _find_labels(table: Table) -> tuple[bool, bool]:
    """Whether the first column names the rows, and whether the first row names the columns."""
    corner, top, left = table.rows[0][0], table.rows[0][1:], table.cells(0)[1:]
    if is_number(corner):
        _check_not_numbered(table)
        return False, False
    if not top or not left:
        if not is_word(corner):
            return False, False
        return (True, False) if top and not _mostly_words(top) else (False, True)
    if not corner:
        counted = is_counting(top) and is_counting(left)
        mirrored = list(top) == left and len(left) > 1 and _in_order(left)
        if counted or mirrored or any(map(is_word, [*top, *left])):
            return True, True
        raise InputError(
            f"{table.where(0, 0)}: the cell is blank. Fill in its payoff, or write 'strategy' "
            "there if the first row and column are labels."
        )
    if fold(corner) in _CORNERS or (is_word(corner) and "\\" in corner):
        return True, not all(map(is_number, top)) or len(set(top)) == len(top)
    rows, columns = _mostly_words(left), _mostly_words(top)
    if rows != columns:
        numbers, others = (top, left) if rows else (left, top)
        if len(numbers) == len(others) > 2 and is_counting(numbers):
            raise InputError(
                f"{table.where(0, 0)}: the first {'row' if rows else 'column'} counts upwards and "
                "may be labels. If so, leave this cell blank; if not, label both sides."
            )
    return rows, columns


def _mostly_words(cells: Sequence[str]) -> bool:
    """A stray word among numbers is a mistake to report, not a sign of labels."""
    return 2 * sum(bool(cell) and not is_number(cell) for cell in cells) > len(cells) and any(
        map(is_word, cells)
    )


def _in_order(cells: Sequence[str]) -> bool:
    values = [parse_number(cell) for cell in cells]
    return all(a is not None and b is not None and a < b for a, b in pairwise(values))


def _check_not_numbered(table: Table) -> None:
    """Refuse the header 0, 1, 2, ... of `to_csv(index=False)`, which would pass for payoffs."""
    top, body = table.rows[0], table.rows[1:]
    if len(top) < 2 or not body or top[0] != "0" or not is_counting(top):
        return
    decimals = bool(table.separator) and all("." in cell for cell in body[0])
    if decimals or len(body) == len(top) > 2:
        raise InputError(
            f"{table.source}, line {table.lines[0]}: 0, 1, ... may be column numbers or payoffs. "
            "Delete the line if it is a header; otherwise label the columns."
        )
