"""A run's folder: claiming it, and writing the results into it."""

import contextlib
import json
import os
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import filelock
import numpy as np
import torch

from dmdtorch.errors import InputError
from dmdtorch.games.game import Game
from dmdtorch.games.interdiction import Interdiction
from dmdtorch.geometry import ModuleWeights
from dmdtorch.io.checkpoints import FORMAT, Checkpoints
from dmdtorch.io.logbook import Logbook, Row
from dmdtorch.io.writing import atomic, csv_text, write_text, writing_to

if TYPE_CHECKING:
    from dmdtorch.run.result import Result

CONFIG = "config.yaml"
_LOCK = ".lock"
_RESULTS = ("checkpoints", "summary.json", "estimates.npz", "metrics.csv")


def holds_run(path: Path) -> bool:
    return any((path / name).exists() for name in _RESULTS)


def check_resumable(path: Path) -> None:
    """A run that was killed before its first checkpoint can go on too, from round 0."""
    unfinished = not (path / "summary.json").exists()
    started = holds_run(path) or (path / CONFIG).exists()
    if not (Checkpoints(path / "checkpoints").files() or (started and unfinished)):
        cause = "it holds no checkpoint" if path.is_dir() else "there is no such folder"
        raise InputError(f"cannot resume from {path}: {cause}.")


class RunFolder:
    """The one process that has opened a folder may write to it, until it leaves the `with` block.

    Args:
        path: the folder.
        resume: the folder of the run to go on with: `path` itself, or one to copy there.
    """

    def __init__(
        self, path: str | os.PathLike[str], resume: str | os.PathLike[str] | None = None
    ) -> None:
        self.path = Path(path).expanduser().absolute()
        self._source = None if resume is None else Path(resume).expanduser().absolute()
        self.resuming = resume is not None
        self.checkpoints = Checkpoints(self.path / "checkpoints")
        self._lock = filelock.FileLock(self.path / _LOCK, timeout=0)
        self._config: str | None = None

    def open(self) -> None:
        if self._source is not None:
            check_resumable(self._source)
        with writing_to(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            try:
                self._lock.acquire()
            except filelock.Timeout:
                raise InputError(f"another run is writing to {self.path}.") from None
            if self._source is not None and self._source.samefile(self.path):
                return
            if holds_run(self.path):
                raise InputError(
                    f"{self.path} already holds a run. Choose another folder, or go on with that "
                    f"run: resume={self.path}"
                )
            if self._source is not None and (self._source / "checkpoints").is_dir():
                shutil.copytree(self._source / "checkpoints", self.checkpoints.path)

    def keep_config(self, text: str) -> None:
        """Save the resolved config: at once for a new run, after its checks for a resumed one."""
        path = self.path / CONFIG
        if (
            not self.resuming
            and path.exists()
            and not path.read_bytes().startswith(text.partition("\n")[0].encode())
        ):
            raise InputError(
                f"{path} is not a run's file, and would be overwritten. Choose another folder."
            )
        self._config = text
        if not self.resuming:
            write_text(path, text)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if not self._lock.is_locked:
            return
        # A run refused at set-up leaves nothing behind.
        refused = not self.resuming and not holds_run(self.path)
        with contextlib.suppress(OSError):
            if refused and self._config is not None:
                (self.path / CONFIG).unlink()
        self._lock.release()
        with contextlib.suppress(OSError):
            if refused:
                (self.path / _LOCK).unlink(missing_ok=True)
                self.path.rmdir()

    def start_log(self, rows: Sequence[Row], game: Game, hparams: Mapping[str, Any]) -> None:
        if self.resuming and self._config is not None:
            write_text(self.path / CONFIG, self._config)
        self._logbook = Logbook(self.path, rows, game, hparams)

    def log(self, row: Row) -> None:
        self._logbook.add(row)

    def finish(self, result: "Result", closing: Row, *, interrupted: bool) -> None:
        """Write the results. The summary comes last, so a folder that has one is complete."""
        from dmdtorch.io import plots

        self.log(closing)
        with atomic(self.path / "estimates.npz") as stream:
            arrays: dict[str, Any] = {k: rows.cpu().numpy() for k, rows in result.estimates.items()}
            np.savez(stream, **arrays)
        game = result.game
        table: list[Sequence[Any]] = [("player", "index", "name", "value")]
        for player, point, names in (("x", result.x, game.x_names), ("y", result.y, game.y_names)):
            values = enumerate(point.flatten().tolist())
            table += [
                (player, index, names[index] if names else "", value) for index, value in values
            ]
        write_text(self.path / "strategies.csv", csv_text(table))
        if isinstance(game.x, ModuleWeights) or isinstance(game.y, ModuleWeights):
            with atomic(self.path / "module.pt") as stream:
                torch.save(result.module.state_dict(), stream)
        plots.save(plots.convergence(result.history), self.path / "convergence.png")
        if isinstance(game, Interdiction):
            figure = plots.inspections(game, result.x.cpu().numpy(), result.y.cpu().numpy())
            plots.save(figure, self.path / "network.png")
        summary = {"format": FORMAT, **result.summary(), "interrupted": interrupted}
        write_text(self.path / "summary.json", json.dumps(summary, indent=1) + "\n")
