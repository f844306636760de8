"""Newton's method with private variables, in which agent i and rival i work as a pair.

The two swap the derivatives of their own costs. Each pair then holds one part of the solver's
problem: the shared unknowns, and its own, which it eliminates. Only what `interior.coupling` asks
for is summed, up and down team 1's trees and across to team 2. A step takes some twenty such sums,
so each is worked out at once, and `delivery` counts the messages that the trees would carry.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from dmdtorch.algorithms.newton import derivatives
from dmdtorch.algorithms.newton.sums import Sums
from dmdtorch.graphs.communication import Communication
from dmdtorch.interior import Solver
from dmdtorch.interior.arrow import Arrow
from dmdtorch.interior.coupling import Coupled
from dmdtorch.problem.placed import PlacedGame

T = TypeVar("T")


class PairSums(Sums):
    """The field at one row for each of this rank's pairs. Every rank takes its own pairs' steps."""

    def __init__(self, placed: PlacedGame, communication: Communication) -> None:
        super().__init__(placed, communication)
        self.rows, self.affine = len(placed.rows[0]), False
        masks = [placed.shared_mask(team) for team in (0, 1)]
        here = slice(placed.rows[0].start, placed.rows[0].stop)
        self._parts = Coupled(torch.cat(masks), self, here)
        self._shared, self._own = masks, [~mask for mask in masks]

    def solver(self, *, daring: bool) -> Solver:
        assert self._placed.constraints is not None
        constraints = self._placed.constraints.dense().to(self._placed.like.device)
        return Solver(self, constraints, daring=daring, parts=self._parts)

    def run(self, work: Callable[[], T]) -> T:
        return work()

    def mean(self, rows: Tensor) -> Tensor:
        self._spend(0, [rows[0].numel(), 0])
        return self._placed.team_mean(0, rows)[None]

    def largest(self, rows: Tensor) -> Tensor:
        self._spend(0, [rows[0].numel(), 0])
        return self._placed.ranks.max(rows.amax(0, keepdim=True))

    @torch.inference_mode(False)
    def __call__(self, points: Tensor) -> Tensor:
        slopes = derivatives.gradients(self._placed, self.parts(points.clone()))
        self._spend(1, self._sizes, across=True)
        return self._parts.agreed(torch.cat(slopes, 1))

    @torch.inference_mode(False)
    def jacobian(self, points: Tensor) -> Arrow:
        blocks, numbers = self._blocks(self.parts(points.clone()))
        self._spend(self._passes(numbers), numbers, across=True)
        shared, own = self._shared, self._own
        corner = self._chosen(blocks, shared, shared, mean=True)
        sides = (shared, own), (own, shared), (own, own)
        return Arrow(self._parts, corner, *(self._chosen(blocks, *pair) for pair in sides))

    def _chosen(
        self,
        blocks: dict[tuple[int, int], Tensor],
        rows: Sequence[Tensor],
        columns: Sequence[Tensor],
        *,
        mean: bool = False,
    ) -> Tensor:
        """The entries of the pairs' Jacobians, or of their mean, that each team's masks pick."""

        def piece(team: int, side: int) -> Tensor:
            if (team, side) in blocks:
                found = blocks[team, side][:, rows[team]][..., columns[side]]
            elif (side, team) in blocks:
                found = -blocks[side, team][:, columns[side]][..., rows[team]].mT
            else:
                shape = 1 if mean else self.rows, int(rows[team].sum()), int(columns[side].sum())
                return self._placed.like.new_zeros(shape)
            return self._parts.mean(found) if mean else found

        return torch.cat([torch.cat([piece(team, 0), piece(team, 1)], 2) for team in (0, 1)], 1)

    def mean_start(self) -> Tensor:
        return self._parts.agreed(torch.cat(self._own_points(), 1))
