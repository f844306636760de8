"""The one round that engines, arenas and optimizers play: messages, gradients and the update."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dmdtorch.algorithms.agreement import Agreement, TeamSetup
from dmdtorch.algorithms.base import Algorithm
from dmdtorch.algorithms.pair import Pair, Pairs, paired, parted
from dmdtorch.algorithms.teams import Teams
from dmdtorch.algorithms.tracking import Tracking
from dmdtorch.draws import Index
from dmdtorch.errors import InputError
from dmdtorch.geometry import Geometry
from dmdtorch.graphs.communication import Communication, State
from dmdtorch.problem.modules.stepping import PLAIN_LR
from dmdtorch.problem.placed import PlacedGame

COSTS = ("gradient_calls", "exchanges", "numbers_sent")
SPENT = "spent"
"""The entry of team 1's state in which rounds add up their `COSTS`."""

Rule = Callable[[Pairs, Teams], Pairs]


class Outcome(NamedTuple):
    """For each team: its next state, and what its agents heard, paid and saw on the way.

    Attributes:
        uncounted: the `COSTS` that the engine has yet to add to `SPENT`.
    """

    states: list[State]
    heard: list[Tensor]
    values: list[Tensor]
    gradients: Sequence[Tensor]
    uncounted: tuple[int, ...] = (0,) * len(COSTS)


class Ending(NamedTuple):
    """Why no further round would help, and whether that is because only rounding is left."""

    reason: str
    settled: bool


def agreed(
    algorithm: Algorithm, placed: Any, communication: Communication, lr: tuple[float, float] | None
) -> Agreement:
    """What the agents settle before the first round, given the user's step for each team."""
    # A step from the cost's curvature needs a `Game`. Adaptive tracking finds its own as it goes.
    if isinstance(placed, PlacedGame) or (isinstance(algorithm, Tracking) and algorithm.adapt):
        found = (algorithm.agree_given_lr if lr else algorithm.agree)(placed, communication)
    elif isinstance(algorithm, Tracking):
        unit = max(float(own.extent().max()) for own in placed.whole.sets)
        found = Agreement(lr=PLAIN_LR, exchanges=algorithm.exchanges or 1, unit=unit)
    else:
        found = replace(algorithm.agree_given_lr(placed, communication), lr=PLAIN_LR)
    return replace(found, lr_given=lr is not None, lr_ratio=lr[1] / lr[0] if lr else 1.0)


class Round:
    """Both teams move at once, from the round's old estimates.

    Args:
        placed: a `PlacedGame` or `PlacedModules`.
        sets: in which the teams step, if not in those of `placed`.
    """

    def __init__(
        self,
        placed: Any,
        communication: Communication,
        algorithm: Algorithm,
        agreement: Agreement,
        seed: int,
        sets: Sequence[Geometry] | None = None,
    ) -> None:
        self.placed, self.communication, self.algorithm = placed, communication, algorithm
        self.agreement, self.seed = agreement, seed
        self._setups = [TeamSetup(own, agreement, placed.like) for own in sets or placed.sets]

    def start(self, estimates: Sequence[Tensor]) -> list[State]:
        states = [
            self.algorithm.start(rows)
            | self.communication.start(team, rows, self.placed.sets[1 - team].shape)
            for team, rows in enumerate(estimates)
        ]
        for state in states if self.agreement.feedback else ():
            state["unsent"] = torch.zeros_like(state["estimate"])
        states[0][SPENT] = self.placed.like.new_zeros(len(COSTS), dtype=torch.int64)
        return states

    def gradients(
        self, points: Sequence[Tensor], heard: Sequence[Tensor], k: Index
    ) -> tuple[list[Tensor], Sequence[Tensor]]:
        """Each agent's objective, if that comes for free, and the gradient of its cost."""
        return self.placed.local_gradients(points, heard, k, self.seed)

    def played(
        self, rule: Rule, states: Sequence[State], k: Index, lr: Pair
    ) -> tuple[list[State], Teams]:
        """The states after `rule` has acted in round k, and the teams that it acted through.

        The rule is the algorithm's `play`, or the part of a round that a loop asks for.
        """
        teams = Teams(self.placed, self.communication, self._setups, states, k, lr, self.gradients)
        following = rule(paired(*states), teams)
        if not isinstance(following, dict):
            raise InputError(
                f"{type(self.algorithm).__name__}.play must return the next state, a dict such as "
                f"{{'estimate': x}}, not a {type(following).__name__}."
            )
        new, memory = parted(following), teams.memories
        return [{**states[0], **new[0], **memory[0]}, {**states[1], **new[1], **memory[1]}], teams

    def __call__(self, states: Sequence[State], k: Index, lr: float | Tensor) -> Outcome:
        sizes = Pair(lr, lr * self.agreement.lr_ratio)
        after, teams = self.played(self.algorithm.play, states, k, sizes)
        spent = teams.spent()
        # Regret is against the rival heard, whether or not the algorithm listened.
        heard = teams.first_heard or list(teams.hear(paired(*states)["estimate"]))
        found = teams.first_gradient or ([], [torch.zeros_like(own["estimate"]) for own in states])
        if isinstance(k, int) and isinstance(spent, tuple):
            return Outcome(after, heard, *found, spent)
        after[0][SPENT] = states[0][SPENT] + torch.as_tensor(spent, device=self.placed.like.device)
        return Outcome(after, heard, *found)

    def ending(self, states: Sequence[State]) -> Ending | None:
        """A method that gossips can always play on."""
        return None

    @cached_property
    def size(self) -> int:
        """Roughly how many numbers a round touches."""
        return sum(
            agents * work
            for agents, work in zip(self.placed.agents, self.placed.own_work, strict=True)
        )
