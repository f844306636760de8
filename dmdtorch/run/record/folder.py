"""A run's folder: claiming it, and writing the results into it."""

import contextlib
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import filelock
import numpy as np
import torch

from dmdtorch.errors import InputError
from dmdtorch.geometry import ModuleWeights
from dmdtorch.metrics.records import Measurement
from dmdtorch.run.record.checkpoints import FORMAT, Checkpoints
from dmdtorch.run.record.display import Names
from dmdtorch.run.record.logbook import Logbook
from dmdtorch.run.record.module_result import ModuleResult
from dmdtorch.run.record.panels import convergence
from dmdtorch.run.record.result import Result
from dmdtorch.run.record.writing import atomic, csv_text, write_text, writing_to

CONFIG = "config.yaml"
_HEADER = "# The resolved config of this run, which `resume=` reads.\n"
_LOCK = ".lock"
_SUMMARY = "summary.json"
# Everything that a run would replace.
_RESULTS = (
    *("checkpoints/round-*", _SUMMARY, "estimates.npz", "metrics.csv", "strategies.csv"),
    *("convergence.png", "network.png", "module.pt", "players.pt", "events.out.tfevents.*"),
)


def _first_result(path: Path) -> Path | None:
    return next((file for pattern in _RESULTS for file in path.glob(pattern)), None)


def _no_checkpoint(path: Path) -> InputError:
    cause = "it holds no checkpoint" if path.is_dir() else "there is no such folder"
    return InputError(f"cannot resume from {path}: {cause}.")


def check_resumable(path: Path) -> None:
    """A command that was killed while it set up has left only its config, which is enough."""
    setting_up = (path / CONFIG).exists() and _first_result(path) is None
    if not (setting_up or has_checkpoint(path)):
        raise _no_checkpoint(path)


def has_checkpoint(path: Path) -> bool:
    return bool(Checkpoints(path / "checkpoints").files())


def is_complete(path: Path) -> bool:
    """Whether the folder holds the results of a run that no signal cut short."""
    try:
        return not json.loads((path / _SUMMARY).read_bytes())["interrupted"]
    except (OSError, ValueError, KeyError):
        return False


def save_config(folder: Path, text: str) -> None:
    """Write a command's config, but never over a user's file of that name."""
    path = folder / CONFIG
    if path.exists() and not path.read_bytes().startswith(_HEADER.encode()):
        raise InputError(f"{path} would be overwritten. Choose another folder.")
    write_text(path, _HEADER + text)


def _strategies(result: Result) -> str:
    game = result.game
    table: list[Sequence[Any]] = [("player", "index", "name", "value")]
    for team, (player, point) in enumerate((("x", result.x), ("y", result.y))):
        names = game._entry_names(team, point)
        for index, value in enumerate(point.flatten().tolist()):
            table.append((player, index, names[index] if names else "", value))
    return csv_text(table)


class RunFolder:
    """The one process that has opened a folder may write to it, until it leaves the `with` block.

    Args:
        path: the folder.
        resume: the folder of the run to go on with: `path` itself, or one that is only read.
        game_figures: whether to save the game's own pictures of the answer.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        resume: str | os.PathLike[str] | None = None,
        *,
        game_figures: bool = True,
    ) -> None:
        self._game_figures = game_figures
        self.path = Path(path).expanduser().absolute()
        self._source = None if resume is None else Path(resume).expanduser().absolute()
        self._checkpoints = Checkpoints(self.path / "checkpoints")
        self._lock = filelock.FileLock(self.path / _LOCK, timeout=0)
        self._config: str | None = None
        self._in_place = self._created = False

    def __enter__(self) -> Self:
        return self

    def open(self) -> None:
        if self._source is not None:
            check_resumable(self._source)
        with writing_to(self.path):
            self._created = not self.path.exists()
            self.path.mkdir(parents=True, exist_ok=True)
            try:
                self._lock.acquire()
            except filelock.Timeout:
                raise InputError(f"another run is writing to {self.path}.") from None
            self._in_place = self._source is not None and self._source.samefile(self.path)
        if self._in_place:
            return
        if self._checkpoints.files():
            raise InputError(
                f"{self.path} already holds a run. Choose another folder, or go on with that "
                f"run: resume={self.path}"
            )
        if found := _first_result(self.path):
            raise InputError(f"{found} would be overwritten. Choose another folder.")

    def __exit__(self, *exception: object) -> None:
        if not self._lock.is_locked:
            return
        # A run refused at set-up leaves nothing behind.
        refused = not self._in_place and not self._checkpoints.files()
        with contextlib.suppress(OSError):
            if refused and self._config is not None:
                (self.path / CONFIG).unlink()
        self._lock.release()
        with contextlib.suppress(OSError):
            if refused:
                (self.path / _LOCK).unlink(missing_ok=True)
            if refused and self._created:
                self.path.rmdir()

    def keep_config(self, text: str) -> None:
        """Save a command's config: at once in a new folder, after its checks in a resumed one."""
        if not self._in_place:
            save_config(self.path, text)
        self._config = _HEADER + text

    def load(self) -> dict[str, Any] | None:
        """The checkpoint to go on from; None to start at round 0."""
        if self._source is None:
            return None
        source = self._checkpoints if self._in_place else Checkpoints(self._source / "checkpoints")
        checkpoint = source.load()
        # With neither a checkpoint nor a config, the run's settings are unknown.
        if checkpoint is None and self._config is None:
            raise _no_checkpoint(self._source)
        return checkpoint

    def save(self, checkpoint: dict[str, Any]) -> None:
        self._checkpoints.save(checkpoint)
        self.forget_results()

    def forget_results(self) -> None:
        """A summary says that the results are final, and those of its newest checkpoint."""
        with writing_to(self.path):
            (self.path / _SUMMARY).unlink(missing_ok=True)

    def start_log(
        self, rows: Sequence[Measurement], names: Names, hparams: Mapping[str, Any]
    ) -> None:
        if self._in_place and self._config is not None:
            write_text(self.path / CONFIG, self._config)
        self._logbook = Logbook(self.path, rows, names, hparams)

    def log(self, row: Measurement) -> None:
        self._logbook.add(row)

    def finish(self, result: Result, closing: Measurement, *, interrupted: bool) -> None:
        """Write the results. The summary comes last, so a folder that has one is complete."""
        # Pillow and Matplotlib are slow to import, and a run without a folder needs neither.
        from dmdtorch.run.record import sketch

        self.log(closing)
        if isinstance(result, ModuleResult):
            self._write_modules(result)
        else:
            self._write_points(result)
        sketch.save(convergence(result.history), self.path / "convergence.png")
        summary = {"format": FORMAT, **result.summary(), "interrupted": interrupted}
        # A game's report may hold tensors or NumPy numbers.
        text = json.dumps(summary, indent=1, default=lambda value: value.tolist())
        write_text(self.path / _SUMMARY, text + "\n")

    def _write_estimates(self, estimates: Mapping[str, torch.Tensor]) -> None:
        # NumPy has no bfloat16.
        wide = {k: t.float() if t.dtype == torch.bfloat16 else t for k, t in estimates.items()}
        arrays: dict[str, Any] = {name: rows.numpy(force=True) for name, rows in wide.items()}
        with atomic(self.path / "estimates.npz") as stream:
            np.savez(stream, **arrays)

    def _write_points(self, result: Result) -> None:
        game = result.game
        self._write_estimates(result.estimates)
        write_text(self.path / "strategies.csv", _strategies(result))
        if isinstance(game.x, ModuleWeights) or isinstance(game.y, ModuleWeights):
            with atomic(self.path / "module.pt") as stream:
                torch.save(result.module.state_dict(), stream)
        x, y = result.x.cpu().double(), result.y.cpu().double()
        for name, figure in game.figures(x, y).items() if self._game_figures else ():
            from dmdtorch.run.record import plots

            plots.save(figure, self.path / f"{name}.png")

    def _write_modules(self, result: ModuleResult) -> None:
        teams = result.estimates.items()
        self._write_estimates({f"{k}/{n}": t for k, own in teams for n, t in own.weights.items()})
        means = {
            name: own.data if isinstance(own, torch.Tensor) else own.state_dict()
            for name, own in (("x", result.x), ("y", result.y))
        }
        with atomic(self.path / "players.pt") as stream:
            torch.save(means, stream)
