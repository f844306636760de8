"""Constraints turned into multipliers, which leaves only bounds and semidefinite blocks.

The unknowns are w = (z, ν, λ, u, ρ): the point; a free multiplier for each equation; one of at
least 0 for each inequality; one between ±weight for each term of the ℓ₁ cost, as weight·|z| is the
largest u·z; and one of at least 0 for each ball. With C the constraints' Jacobian, the field F
becomes (F + Cᵀ·multipliers, the constraints' room), which is monotone if F is.

Multipliers stay in the linear system. Eliminating them would add terms of 1/μ to the curvature,
and drown it.
"""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dmdtorch.interior.arrow import Arrow
from dmdtorch.interior.constraints import Constraints
from dmdtorch.interior.coupling import Coupled, Coupling
from dmdtorch.interior.linear import Matrix, times
from dmdtorch.interior.sparse import Sparse

AnyMatrix = Matrix | Arrow | Sparse


class Lagrangian:
    """All tensors that its methods take and give have a leading axis of problems.

    Attributes:
        size: the coordinates of z.
        at: for each slack, the unknown that it belongs to. Bounds come first, then matrices.
        sign: a slack is sign·(w[at] − limit).
        absent: where only other problems of the batch have a bound, if anywhere. There the sign is
            0 and the slack stays 1, which affects nothing.
        bounds: how many of the slacks belong to bounds.
        cone_sizes: that number, and then each matrix's.
        constrained: which coordinates of z any constraint mentions.
        outward: for a coordinate on a half-line, the sign of its way to infinity; else 0.
    """

    def __init__(self, constraints: Constraints) -> None:
        self.constraints, self.size = constraints, constraints.size
        low, high, l1, b_eq, b_ub = (
            getattr(constraints, name).cpu().numpy()
            for name in ("low", "high", "l1", "b_eq", "b_ub")
        )

        def in_any(flags: np.ndarray) -> np.ndarray:
            return np.asarray(flags.any(0)) if constraints.batch else flags

        def joined(*parts: np.ndarray, axis: int = -1) -> np.ndarray:
            return np.concatenate(parts, axis)

        def tensor(array: np.ndarray) -> Tensor:
            return torch.from_numpy(array).to(constraints.inside.device)

        # Two equal bounds leave no interior, so they count as an equation.
        fixed = low == high
        pinned, costly = np.flatnonzero(in_any(fixed)), np.flatnonzero(in_any(l1 != 0))
        A_eq, A_ub, weights = constraints.A_eq, constraints.A_ub, l1[..., costly]
        self._rows: Any
        if constraints.is_sparse:
            units = sparse.eye_array(self.size, format="csr")
            self._rows = sparse.vstack([A_eq, units[pinned], A_ub, units[costly]], "csr")
            tied = abs(A_eq).sum(0) + abs(A_ub).sum(0) > 0
        else:
            A_eq, A_ub = A_eq.cpu().numpy(), A_ub.cpu().numpy()
            pins, terms = (
                flags[..., at, None] * (at[:, None] == np.arange(self.size)).astype(float)
                for at, flags in ((pinned, fixed), (costly, l1 != 0))
            )
            self._rows = tensor(joined(A_eq, pins, A_ub, terms, axis=-2))
            tied = A_eq.any(-2) | A_ub.any(-2)
        rights = joined(b_eq, np.where(fixed, low, 0)[..., pinned], b_ub, 0 * weights)
        free = np.full((*constraints.batch, b_eq.shape[-1] + len(pinned)), np.inf)
        balls = np.zeros((*constraints.batch, len(constraints.spheres)))
        lows = joined(np.where(fixed, -np.inf, low), -free, 0 * b_ub, -weights, balls)
        highs = joined(np.where(fixed, np.inf, high), free, b_ub + np.inf, weights, balls + np.inf)
        ends = np.stack([lows, highs], -2)
        upper, at = in_any(np.isfinite(ends)).nonzero()
        present = np.isfinite(limits := ends[..., upper, at])
        blocks = [start + np.arange(n * n) for start, n in constraints.matrices]
        entries = np.zeros((*constraints.batch, sum(map(len, blocks))))
        for ball in constraints.spheres:
            tied[..., ball.block] = True

        self.unknowns, self.bounds = ends.shape[-1], len(at)
        self.cone_sizes = [len(at), *map(len, blocks)]
        self.at = tensor(joined(at, *blocks))
        self.sign = tensor(joined((1.0 - 2 * upper) * present, entries + 1))
        self.limit = tensor(joined(np.where(present, limits, 0), entries))
        self.absent = None if present.all() else self.sign == 0
        self.constrained = tensor(tied | np.isfinite(low) | np.isfinite(high))
        self.outward = tensor(~tied * (1.0 * np.isfinite(low) - np.isfinite(high)))
        self._rights, self._sparse = tensor(rights), tensor(costly)
        self._linear = slice(self.size, self.size + rights.shape[-1])
        self._terms = slice(self._linear.stop - len(costly), self._linear.stop)

    def keep(self, problems: slice) -> None:
        """Drop the batch's other problems. The unknowns and slacks stay those of all."""
        if self.constraints.batch:
            self.constraints = self.constraints.of_problem(problems)
            for name in ("sign", "limit", "absent", "constrained", "outward", "_rows", "_rights"):
                if (rows := getattr(self, name)) is not None:
                    setattr(self, name, rows[problems])

    def with_multipliers(self, chosen: Tensor) -> Tensor:
        """Flags for all unknowns: the `chosen` coordinates, and the multipliers of their rows."""
        touched = ((self._rows != 0) & chosen).any(-1)
        rows = touched.any(0) if self.constraints.batch else touched
        return torch.cat([chosen, rows, chosen[[ball.start for ball in self.constraints.spheres]]])

    def padded(self, points: Tensor) -> Tensor:
        """The unknowns at these z, with multipliers of 0."""
        return torch.nn.functional.pad(points, (0, self.unknowns - self.size))

    def point(self, unknowns: Tensor) -> Tensor:
        """z, less any rounding that took it past a bound."""
        return unknowns[:, : self.size].clamp(self.constraints.low, self.constraints.high)

    def slack(self, unknowns: Tensor) -> Tensor:
        slack = self.sign * (unknowns.index_select(1, self.at) - self.limit)
        return slack if self.absent is None else slack + self.absent

    def _balls(self, unknowns: Tensor) -> list[tuple[slice, int, Tensor, Tensor]]:
        """Each ball's block, its multiplier's place, z's offset from its centre, and its radius."""
        return [
            (ball.block, place, unknowns[:, ball.block] - ball.centre, ball.radius)
            for place, ball in enumerate(self.constraints.spheres, self._linear.stop)
        ]

    def field(self, unknowns: Tensor, field: Tensor) -> Tensor:
        """The field of all unknowns, from that of z."""
        columns = self._rows.T if self.constraints.is_sparse else self._rows.mT
        pulled = field + times(columns, unknowns[:, self._linear])
        rooms = [self._rights - times(self._rows, unknowns[:, : self.size])]
        for block, place, offset, radius in self._balls(unknowns):
            pulled[:, block] += unknowns[:, place, None] * offset
            rooms.append((radius**2 - offset.square().sum(1, keepdim=True)) / 2)
        return torch.cat([pulled, *rooms], 1)

    def matrix(
        self, unknowns: Tensor, jacobian: Tensor | Arrow | Sparse, parts: Coupling
    ) -> AnyMatrix:
        """The Jacobian of `field`, from that of z's field. It is sparse if the rows are."""
        if isinstance(jacobian, Sparse):
            return self._extended_sparse(unknowns, jacobian)
        if isinstance(jacobian, Tensor):
            return Matrix(self._extended(unknowns, jacobian), self.at[: self.bounds])
        assert isinstance(parts, Coupled)
        corner = self._extended(unknowns, jacobian.corner, parts.mask)
        return jacobian.padded(parts, corner, self._extended(unknowns, jacobian.own, ~parts.mask))

    def _extended(self, unknowns: Tensor, jacobian: Tensor, among: Tensor | None = None) -> Tensor:
        """With the multipliers' rows and columns; of all unknowns, or `among` some."""
        rows, balls, (count, size, _) = self._rows, self._balls(unknowns), jacobian.shape
        if among is not None:
            rows = rows[:count] if self.constraints.batch else rows
            rows = rows[..., among[self._linear], :][..., among[: self.size]]
            balls = [ball for ball in balls if among[ball[1]]]
        linear, more = slice(size, size + rows.shape[-2]), rows.shape[-2] + len(balls)
        matrix = torch.nn.functional.pad(jacobian, (0, more, 0, more))
        matrix[:, :size, linear], matrix[:, linear, :size] = rows.mT, -rows
        for at, (block, place, offset, _) in enumerate(balls, linear.stop):
            start = block.start if among is None else int(among[: block.start].sum())
            block, offset = slice(start, start + offset.shape[1]), offset[:count]
            matrix[:, block, block].diagonal(0, 1, 2).add_(unknowns[:count, place, None])
            matrix[:, block, at], matrix[:, at, block] = offset, -offset
        return matrix

    def _extended_sparse(self, unknowns: Tensor, jacobian: Sparse) -> Sparse:
        rows, curvature = [self._rows], np.zeros(self.size)
        for block, place, offset, _ in self._balls(unknowns):
            normal = np.zeros((1, self.size))
            normal[:, block], curvature[block] = offset.cpu(), unknowns[0, place].item()
            rows.append(sparse.csr_array(normal))
        border, own = sparse.vstack(rows), jacobian.entries + sparse.diags_array(curvature)
        return Sparse(sparse.block_array([[own, border.T], [-border, None]]))

    def sparse_point(self, unknowns: Tensor, held: Tensor) -> Tensor:
        """z, which is 0 wherever an ℓ₁ term's multiplier is not `held` at ±weight."""
        point = self.point(unknowns)
        if len(self._sparse):
            point[:, self._sparse] *= held[:, self._terms]
        return point
