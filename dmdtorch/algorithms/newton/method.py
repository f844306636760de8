"""Newton's method, as a user chooses it."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from dmdtorch import arguments
from dmdtorch.algorithms.base import Algorithm
from dmdtorch.algorithms.pair import Pairs
from dmdtorch.algorithms.teams import Teams
from dmdtorch.errors import InputError
from dmdtorch.graphs.communication import State


@dataclass(frozen=True)
class Newton(Algorithm):
    """A primal-dual interior point method, which takes tens of rounds whatever the data's units.

    Each agent differentiates its own cost twice. The teams add those derivatives up exactly, over
    spanning trees of their graphs, and tell their rivals. All agents then hold the same linear
    system and take the same step, so a round is one Newton step, of as many exchanges as it needs.

    Args:
        fallback: let tracking play a game that this method does not fit, and go on from its best
            point if it stalls. `solve` sets it. Otherwise the first is an error, and the second
            ends the run.

    >>> import dmdtorch as dmd
    >>> result = dmd.train(dmd.games.power_alloc(), algorithm=Newton(), tol=1e-9)
    >>> round(result.value, 9), result.steps < 15
    (0.575153542, True)
    """

    fallback: bool = False

    mirror: ClassVar[str] = "euclidean"
    exact: ClassVar[bool] = True

    def __post_init__(self) -> None:
        arguments.flag("algorithm.fallback", self.fallback)

    def play(self, state: Pairs, teams: Teams) -> Pairs:
        raise InputError(
            "Newton's method sums over trees and does not gossip, so it cannot be a part of "
            'another algorithm. Use it as train(algorithm="newton").'
        )

    def step_sizes(self, state: State, lr: float) -> Tensor:
        """The share of the full Newton step that the last round took."""
        return state["length"][:, 0]
