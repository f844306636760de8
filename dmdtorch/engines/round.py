"""One round as a pure function: messages, local gradients and the algorithm's update."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from dmdtorch.algorithms.agreement import Agreement, TeamSetup
from dmdtorch.algorithms.base import Algorithm
from dmdtorch.algorithms.pair import Pair, paired, parted
from dmdtorch.algorithms.teams import Teams
from dmdtorch.draws import Index
from dmdtorch.errors import InputError
from dmdtorch.graphs.communication import Communication, State
from dmdtorch.problem.placed import PlacedGame

COSTS = ("gradient_calls", "exchanges", "numbers_sent")
SPENT = "spent"
"""The entry of team 1's state in which rounds add up their `COSTS`."""


class Outcome(NamedTuple):
    """For each team: its next state, and what its agents heard, paid and saw on the way."""

    states: list[State]
    heard: list[Tensor]
    values: list[Tensor]
    gradients: Sequence[Tensor]


class Ending(NamedTuple):
    """Why no further round would help, and whether that is because only rounding is left."""

    reason: str
    settled: bool


class Round:
    """Both teams move at once, from the round's old estimates."""

    def __init__(
        self,
        placed: PlacedGame,
        communication: Communication,
        algorithm: Algorithm,
        agreement: Agreement,
        seed: int,
    ) -> None:
        self.placed, self.communication, self.algorithm = placed, communication, algorithm
        self.agreement, self.seed = agreement, seed
        self._setups = [TeamSetup(geometry, agreement, placed.like) for geometry in placed.sets]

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

    def __call__(self, states: Sequence[State], k: Index, lr: float | Tensor) -> Outcome:
        sizes = Pair(lr, lr * self.agreement.lr_ratio)
        teams = Teams(self.placed, self.communication, self._setups, states, k, sizes, self.seed)
        state = paired(*states)
        following = self.algorithm.play(state, teams)
        if not isinstance(following, dict):
            raise InputError(
                f"{type(self.algorithm).__name__}.play must return the next state, a dict such as "
                f"{{'estimate': x}}, not a {type(following).__name__}."
            )
        memories, spent = teams.closed()
        sides = zip(states, parted(following), memories, strict=True)
        after = [old | new | memory for old, new, memory in sides]
        after[0][SPENT] = states[0][SPENT] + spent
        # Regret is against the rival heard, whether or not the algorithm listened.
        heard = teams.first_heard or list(teams.hear(state["estimate"]))
        values, gradients = teams.first_gradient or ([], list(torch.zeros_like(state["estimate"])))
        return Outcome(after, heard, values, gradients)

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
