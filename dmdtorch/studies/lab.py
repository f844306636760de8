"""Plays a study's runs: variations of one base run, on seeds 0 … n−1."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dmdtorch import arguments, theory
from dmdtorch.errors import InputError, NumericalError
from dmdtorch.games import Game
from dmdtorch.graphs import Network
from dmdtorch.run import Result
from dmdtorch.run.comparing.api import play_all
from dmdtorch.run.comparing.methods import variants
from dmdtorch.run.comparing.scores import Score
from dmdtorch.run.progress import is_watched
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
    """Compares variations of the base run, each in the run folders `folder`/NAME/seedN.

    Attributes:
        setup: the base run on a seed.
        seeds: the seeds of a random study.
        steps: the rounds of the base run.
    """

    def __init__(self, build: Callable[[int], Setup], seeds: int, folder: Path) -> None:
        self.setup, self._folder = functools.cache(build), folder
        self.seeds = range(arguments.count("seeds", seeds))
        steps = Settings(**self.setup(0).settings).steps
        self.steps = arguments.count("a study's steps", steps, least=_FEWEST_ROUNDS)

    def score(self, name: str | None, seeds: Sequence[int], **changes: Any) -> Score:
        """The base run with other settings or another network. Without a name it is not saved."""
        # Unlike a comparison, a study tracks regret unless its config says otherwise.
        base = {"track": None, "network": lambda seed: self.setup(seed).network}
        base |= {key: value for key, value in self.setup(0).settings.items() if key != "seed"}
        (score,) = play_all(
            lambda seed: self.setup(seed).game,
            variants({name or "base": changes}, base),
            seeds,
            self._folder if name else None,
            progress=is_watched(),
        )
        return score

    def on_all_seeds(self, name: str | None, **changes: Any) -> list[Result]:
        return _results(self.score(name, self.seeds, **changes))

    def run(self, name: str, **changes: Any) -> Result:
        """The same on seed 0 alone, for a study with nothing random."""
        return _results(self.score(name, [0], **changes))[0]


def _results(score: Score) -> list[Result]:
    for trial in score.diverged:
        raise NumericalError(f"{score.variant.method}, seed {trial.seed}: {trial.divergence}")
    return [trial.result for trial in score.trials if trial.result]
