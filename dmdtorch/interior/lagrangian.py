"""Constraints turned into multipliers, which leaves only bounds and semidefinite blocks.

The unknowns are w = (z, ν, λ, u, ρ): the point; a free multiplier for each equation; one of at
least 0 for each inequality; one between ±weight for each term of the ℓ₁ cost, as weight·|z| is the
largest u·z; and one of at least 0 for each ball. With C the constraints' Jacobian, the field F
becomes (F + Cᵀ·multipliers, the constraints' room), which is monotone if F is.

Multipliers stay in the linear system. Eliminating them would add terms of 1/μ to the curvature,
and drown it.
"""

import numpy as np
import torch
from torch import Tensor

from dmdtorch.interior.constraints import Constraints


class Lagrangian:
    """All tensors that its methods take and give have a leading axis of problems.

    Attributes:
        size: the coordinates of z.
        at: for each slack, the unknown that it belongs to. Bounds come first, then matrices.
        sign: a slack is sign·(w[at] − limit).
        bounds: how many of the slacks belong to bounds.
        cone_sizes: that number, and then each matrix's.
        constrained: which coordinates of z any constraint mentions.
        outward: for a coordinate on a half-line, the sign of its way to infinity; else 0.
    """

    def __init__(self, constraints: Constraints) -> None:
        self.constraints, self.size = constraints, len(constraints.inside)
        low, high, l1, A_eq, b_eq, A_ub, b_ub = (
            getattr(constraints, name).cpu().numpy()
            for name in ("low", "high", "l1", "A_eq", "b_eq", "A_ub", "b_ub")
        )
        # Two equal bounds leave no interior, so they count as an equation.
        fixed, sparse = low == high, np.flatnonzero(l1)
        singles = np.append(np.flatnonzero(fixed), sparse)
        units = (singles[:, None] == np.arange(self.size)).astype(float)
        rows = np.concatenate([A_eq, units[: fixed.sum()], A_ub, units[fixed.sum() :]])
        rights = np.concatenate([b_eq, low[fixed], b_ub, 0 * l1[sparse]])
        free, balls = np.full(len(b_eq) + fixed.sum(), np.inf), np.zeros(len(constraints.spheres))
        lows = [np.where(fixed, -np.inf, low), -free, np.zeros(len(b_ub)), -l1[sparse], balls]
        highs = [np.where(fixed, np.inf, high), free, b_ub + np.inf, l1[sparse], balls + np.inf]
        ends = np.stack([np.concatenate(lows), np.concatenate(highs)])
        upper, at = np.isfinite(ends).nonzero()
        blocks = [start + np.arange(n * n) for start, n in constraints.matrices]
        entries = np.zeros(sum(map(len, blocks)))
        tied = A_eq.any(0) | A_ub.any(0)
        for start, centre, _ in constraints.spheres:
            tied[start : start + len(centre)] = True

        def tensor(*parts: np.ndarray) -> Tensor:
            return torch.from_numpy(np.concatenate(parts)).to(constraints.inside.device)

        self.unknowns, self.bounds = ends.shape[1], len(at)
        self.cone_sizes = [len(at), *map(len, blocks)]
        self.at, self.sign = tensor(at, *blocks), tensor(1.0 - 2 * upper, entries + 1)
        self.limit = tensor(ends[upper, at], entries)
        self.constrained = tensor(tied | np.isfinite(low) | np.isfinite(high))
        self.outward = tensor(~tied * (1.0 * np.isfinite(low) - np.isfinite(high)))
        self._rows, self._rights, self._sparse = tensor(rows), tensor(rights), tensor(sparse)
        self._linear = slice(self.size, self.size + len(rows))
        self._terms = slice(self._linear.stop - len(sparse), self._linear.stop)

    def padded(self, points: Tensor) -> Tensor:
        """The unknowns at these z, with multipliers of 0."""
        return torch.nn.functional.pad(points, (0, self.unknowns - self.size))

    def point(self, unknowns: Tensor) -> Tensor:
        """z, less any rounding that took it past a bound."""
        return unknowns[:, : self.size].clamp(self.constraints.low, self.constraints.high)

    def slack(self, unknowns: Tensor) -> Tensor:
        return self.sign * (unknowns.index_select(1, self.at) - self.limit)

    def _balls(self, unknowns: Tensor) -> list[tuple[slice, int, Tensor, Tensor]]:
        """Each ball's block, its multiplier's place, z's offset from its centre, and its radius."""
        found = []
        for place, (start, centre, radius) in enumerate(
            self.constraints.spheres, self._linear.stop
        ):
            block = slice(start, start + len(centre))
            found.append((block, place, unknowns[:, block] - centre, radius))
        return found

    def field(self, unknowns: Tensor, field: Tensor) -> Tensor:
        """The field of all unknowns, from that of z."""
        pulled = field.addmm(unknowns[:, self._linear], self._rows)
        rooms = [self._rights.addmm(unknowns[:, : self.size], self._rows.T, alpha=-1)]
        for block, place, offset, radius in self._balls(unknowns):
            pulled[:, block] += unknowns[:, place, None] * offset
            rooms.append((radius**2 - offset.square().sum(1, keepdim=True)) / 2)
        return torch.cat([pulled, *rooms], 1)

    def jacobian(self, unknowns: Tensor, jacobian: Tensor) -> Tensor:
        """The Jacobian of `field`, from that of z's field."""
        more = self.unknowns - self.size
        matrix = torch.nn.functional.pad(jacobian, (0, more, 0, more))
        matrix[:, : self.size, self._linear] = self._rows.T
        matrix[:, self._linear, : self.size] = -self._rows
        for block, place, offset, _ in self._balls(unknowns):
            matrix[:, block, block].diagonal(0, 1, 2).add_(unknowns[:, place, None])
            matrix[:, block, place], matrix[:, place, block] = offset, -offset
        return matrix

    def sparse_point(self, unknowns: Tensor, held: Tensor) -> Tensor:
        """z, which is 0 wherever an ℓ₁ term's multiplier is not `held` at ±weight."""
        point = self.point(unknowns)
        if len(self._sparse):
            point[:, self._sparse] *= held[:, self._terms]
        return point
