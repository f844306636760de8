"""Plays a study's runs: variations of one base run, on seeds 0 … n−1."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dmdtorch import arguments, theory
from dmdtorch.errors import InputError
from dmdtorch.games import Game
from dmdtorch.graphs import Network
from dmdtorch.metrics.records import Measurement
from dmdtorch.run import Result, train
from dmdtorch.run.record.board import Board
from dmdtorch.run.record.writing import writing_to
from dmdtorch.run.settings import Settings

# The criteria compare a run's last decade of rounds with the one before.
_FEWEST_ROUNDS = 100


def levels(name: str, values: Any, least: int = 1) -> list[float]:
    """The values that a study sweeps, in rising order. An order of one value proves nothing."""
    listed = values if isinstance(values, Sequence) else ()
    distinct = sorted({arguments.positive(f"each of study.{name}", value) for value in listed})
    if len(distinct) < least:
        wanted = "a number" if least == 1 else f"at least {least} different numbers"
        raise InputError(f"study.{name} must list {wanted}, not {values!r}.")
    return distinct


@dataclass(frozen=True)
class Setup:
    """A study's base run on one seed. `settings` are keyword arguments of `train`."""

    game: Game
    network: Network
    settings: Mapping[str, Any]

    def constants(self, lipschitz: float | None = None) -> tuple[theory.Constants, ...]:
        geometry = self.settings.get("geometry")
        return theory.constants(self.game, self.network, geometry=geometry, lipschitz=lipschitz)


class Lab:
    """Hands out runs, and logs each for TensorBoard under `folder`/NAME/seedN.

    Attributes:
        seeds: the seeds of a random study.
        steps: the rounds of the base run.
    """

    def __init__(self, build: Callable[[int], Setup], seeds: int, folder: Path) -> None:
        self._build, self._folder = build, folder
        self._setups: dict[int, Setup] = {}
        self.seeds = range(arguments.count("seeds", seeds))
        steps = Settings(**self.setup(0).settings).steps
        self.steps = arguments.count("a study's steps", steps, least=_FEWEST_ROUNDS)

    def setup(self, seed: int) -> Setup:
        if seed not in self._setups:
            self._setups[seed] = self._build(seed)
        return self._setups[seed]

    def run(
        self, name: str | None, seed: int = 0, network: Network | None = None, **changes: Any
    ) -> Result:
        """The base run with other settings or another network. Without a name it is not logged."""
        base = self.setup(seed)
        result = train(base.game, network or base.network, **{**base.settings, **changes})
        if name is not None:
            self._log(self._folder / re.sub(r"[^\w.=-]", "_", name) / f"seed{seed}", result)
        return result

    def on_all_seeds(self, name: str | None, **changes: Any) -> list[Result]:
        return [self.run(name, seed, **changes) for seed in self.seeds]

    @staticmethod
    def _log(folder: Path, result: Result) -> None:
        with writing_to(folder):
            folder.mkdir(parents=True)
            board = Board(folder, result.game, result.settings)
            for row in result.history:
                scalars = {name: value for name, value in row.items() if name != "round"}
                board.log(Measurement(int(row["round"]), scalars))
