"""The round, with gradients that `backward()` leaves on parameters."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from dmdtorch.algorithms.agreement import Agreement
from dmdtorch.algorithms.base import Algorithm
from dmdtorch.algorithms.pair import Pair
from dmdtorch.algorithms.teams import Teams
from dmdtorch.draws import Index
from dmdtorch.engines.round import Round, Rule
from dmdtorch.geometry import Geometry
from dmdtorch.graphs.communication import Communication, State
from dmdtorch.problem.modules.placed import PlacedModules
from dmdtorch.problem.modules.stacks import Stacks

Backward = Callable[[Sequence[Stacks], Sequence[Tensor], int], list[Tensor]]
"""Differentiates round k's costs at the stacks, against the rivals heard. It may return them."""


class BackwardRound(Round):
    """Puts each point that the algorithm asks about into the parameters.

    A forward pass may change weights, as batch norm does its statistics. The change made by the
    round's first pass is added to its outcome. Later ones leave no trace, since an algorithm may
    probe points that no agent would play.

    Args:
        stacks: gives the teams' parameters and buffers.
    """

    def __init__(
        self,
        placed: Any,
        communication: Communication,
        algorithm: Algorithm,
        agreement: Agreement,
        sets: Sequence[Geometry],
        stacks: Callable[[], list[Stacks]],
        backward: Backward,
    ) -> None:
        super().__init__(placed, communication, algorithm, agreement, 0, sets)
        self._find_stacks, self._backward = stacks, backward

    def played(
        self, rule: Rule, states: Sequence[State], k: Index, lr: Pair
    ) -> tuple[list[State], Teams]:
        self._stacks, self._changes = self._find_stacks(), dict[int, Tensor]()
        self._first = True
        after, teams = super().played(rule, states, k, lr)
        for team, change in self._changes.items():
            awake = self.communication.awake(team, k, change)
            after[team]["estimate"] = after[team]["estimate"] + (
                change if awake is None else change * awake
            )
        return after, teams

    def gradients(
        self, points: Sequence[Tensor], heard: Sequence[Tensor], k: Index
    ) -> tuple[list[Tensor], Sequence[Tensor]]:
        first, self._first = self._first, False
        for stacks, own in zip(self._stacks, points, strict=True):
            stacks.write(own)
            stacks.zero_grad()
        versions = [stacks.versions for stacks in self._stacks]
        plain = first or not isinstance(self.placed, PlacedModules)
        with contextlib.nullcontext() if plain else self.placed.unchanged(), torch.enable_grad():
            values = self._backward(self._stacks, heard, int(k))
        for team, stacks in enumerate(self._stacks):
            if first and stacks.versions != versions[team]:
                # What the weights' own dtype took from the point is no change.
                self._changes[team] = stacks.read() - stacks.joined(stacks.parted(points[team]))
        return values, [stacks.gradient() for stacks in self._stacks]
