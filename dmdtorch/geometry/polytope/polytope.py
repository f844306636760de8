"""Sets given by linear equations and inequalities."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import sparse
from torch import Tensor

from dmdtorch.geometry import bounds, operators, sources
from dmdtorch.geometry.base import Geometry
from dmdtorch.geometry.penalties import Penalty, l1_weight
from dmdtorch.geometry.polytope import calls, constraints, interior
from dmdtorch.geometry.polytope.region import Region
from dmdtorch.geometry.polytope.sparse_region import SparseRegion
from dmdtorch.geometry.polytope.system import System
from dmdtorch.interior import Constraints
from dmdtorch.interior.linear import times

_HOPS = 4


def _step(region: Region, point: Tensor, gradient: Tensor, steps: Tensor, start: Tensor) -> Tensor:
    moved = calls.step(region, point, gradient, steps, start)
    if not operators.differentiated(point, gradient, steps):
        return moved
    slope = gradient + (moved - point) / steps
    change = calls.sensitivity(region, moved, steps) @ (slope - slope.detach())[..., None]
    return moved + change[..., 0]


def _rows(matrix: Any, points: Tensor) -> Tensor:
    """The rows' values at each point."""
    if isinstance(matrix, Tensor):
        return points @ matrix.T
    flat = points.detach().reshape(-1, points.shape[-1])
    return times(matrix, flat).reshape(*points.shape[:-1], matrix.shape[0])


class Polytope(Geometry):
    """{x : A_ub·x ≤ b_ub, A_eq·x = b_eq, low ≤ x ≤ high}, with ψ(x) = ‖x‖²/2.

    Every argument is optional, and there is no bound by default. The set may be unbounded, and
    its constraints may be redundant. The matrices may be sparse, in any layout of SciPy or torch,
    and may then have thousands of rows and columns.

    >>> triangle = Polytope(A_ub=[[1, 2]], b_ub=[2], low=0)
    >>> triangle.project(torch.tensor([1.0, 3.0])), triangle.bounded
    (tensor([0., 1.]), True)
    """

    def __init__(
        self,
        A_ub: ArrayLike | Tensor | None = None,
        b_ub: ArrayLike | Tensor | None = None,
        A_eq: ArrayLike | Tensor | None = None,
        b_eq: ArrayLike | Tensor | None = None,
        low: ArrayLike | Tensor | None = None,
        high: ArrayLike | Tensor | None = None,
    ) -> None:
        self._built_from = sources.of(
            A_ub=A_ub, b_ub=b_ub, A_eq=A_eq, b_eq=b_eq, low=low, high=high
        )
        parts = constraints.checked(
            A_ub, b_ub, A_eq, b_eq, low, high, learned=bool(self._built_from)
        )
        self.A_ub, self.b_ub, self.A_eq, self.b_eq, self.low, self.high = parts
        self.shape = tuple(self.low.shape)
        with calls.one_thread():
            self._survey(constraints.region(parts, constraints.precision(A_eq, b_eq)))

    def _survey(self, region: Region) -> None:
        """Work out whether the set is bounded, and its centre, size and affine hull."""
        self._region, self._sparse = region, isinstance(region, SparseRegion)
        self._units = torch.from_numpy(region.units)
        self.bounded = region.is_bounded()

        if not self.bounded:
            origin = Polytope.project(self, torch.zeros_like(self.low))
            region.anchor = (origin / self._units).numpy()
        near = self._system_near(self._units * torch.from_numpy(region.anchor))
        self._pinned, self._ellipsoid = region.centred(near)
        region.anchor = self._ellipsoid.centre
        low, high = (self._units * torch.from_numpy(end) for end in self._ellipsoid.cover())
        self._cover = self.low.maximum(low), self.high.minimum(high)
        self._near = self._system_near(Polytope.start(self))
        if self._sparse:
            return

        hull = region.units[:, None] * interior.directions(region.system, self._pinned)
        moving = ~self._pinned[: self.size]
        hull[moving] = np.linalg.qr(hull[moving])[0]
        self._hull = torch.from_numpy(hull)

    def _system_near(self, point: Tensor) -> System:
        """The whole set if it is bounded, and else its part in the window around `point`."""
        if self.bounded:
            return self._region.system
        return self._region.system.within(*((e / self._units).numpy() for e in self._box(point)))

    def _box(self, around: Tensor) -> tuple[Tensor, Tensor]:
        """Finite bounds: ones that hold all of a bounded set, or else a window."""
        if not self.bounded:
            return bounds.window(around, self.low, self.high)
        return self._cover[0].to(around), self._cover[1].to(around)

    def project(self, point: Tensor) -> Tensor:
        return _step(self._region, point, torch.zeros_like(point), torch.ones_like(point), point)

    def retract(self, point: Tensor) -> Tensor:
        # Onto the affine hull and then straight towards the centre, which takes no search.
        centre, wide = self.start(), point.to(self.low)
        flat = wide + (self.tangent(wide - centre) - (wide - centre))
        reach = self._reach(
            self._region.system, centre / self._units, (flat - centre) / self._units
        )
        return centre.lerp(flat, reach.clamp_max(1)).clamp(self.low, self.high).to(point)

    def step(self, point: Tensor, gradient: Tensor, lr: float | Tensor) -> Tensor:
        if type(self).project is not Polytope.project:
            return super().step(point, gradient, lr)
        # Searching from the point itself is far quicker than projecting from outside.
        return _step(self._region, point, lr * gradient, torch.ones_like(point), point)

    def fit_steps(self, steps: Tensor) -> Tensor:
        return steps

    def scaled_step(self, point: Tensor, gradient: Tensor, steps: Tensor) -> Tensor:
        return _step(self._region, point, gradient, steps, point)

    def linear_minimizer(self, direction: Tensor) -> Tensor:
        ends = (end.to(direction) for end in self._box(self.start()))
        return calls.minimizer(self._region, direction, *ends)

    def linear_gain(self, point: Tensor, gradient: Tensor) -> Tensor:
        return calls.gain(self._region, point, gradient, *self._box(point)).clamp_min(0)

    @cached_property
    def _signed(self) -> Tensor:
        """The coordinates whose bounds allow either sign."""
        return torch.from_numpy(np.flatnonzero((self.low.numpy() < 0) & (self.high.numpy() > 0)))

    @cached_property
    def _split_region(self) -> Region:
        """With those coordinates split into a positive and a negative part, L1 is linear.

        Each part is charged the whole squared distance from the point. That adds a constant while
        one of them is 0, and more when neither is, so the step is the same.
        """
        return self._region.split(self._signed.numpy())

    def _twice(self, vector: Tensor) -> Tensor:
        return torch.cat([vector, vector[..., self._signed]], -1)

    def _parts(self, point: Tensor) -> Tensor:
        signed = (self.low < 0) & (self.high > 0)
        positive = point.clamp_min(0).where(signed.to(point.device), point)
        return torch.cat([positive, point[..., self._signed].clamp_max(0)], -1)

    def _split_slope(self, gradient: Tensor, weight: Tensor) -> Tensor:
        weight = weight.expand(self.shape)
        slope = torch.cat([weight.where(self.high > 0, -weight), -weight[self._signed]])
        return self._twice(gradient) + slope.to(gradient)

    def proximal_step(
        self, point: Tensor, gradient: Tensor, steps: Tensor, penalty: Penalty
    ) -> Tensor:
        if (weight := l1_weight(penalty)) is None:
            return super().proximal_step(point, gradient, steps, penalty)
        problem = self._twice(point), self._split_slope(gradient, weight), self._twice(steps)
        parts = _step(self._split_region, *problem, self._parts(point))
        signed = self._signed.to(point.device)
        return parts[..., : self.size].index_add(-1, signed, parts[..., self.size :])

    def proximal_gain(self, point: Tensor, gradient: Tensor, penalty: Penalty) -> Tensor:
        if (weight := l1_weight(penalty)) is None:
            return super().proximal_gain(point, gradient, penalty)
        problem = self._parts(point), self._split_slope(gradient, weight)
        ends = map(self._parts, self._box(point))
        return calls.gain(self._split_region, *problem, *ends).clamp_min(0)

    def _constraints(self) -> Constraints:
        """What all points of the set meet exactly is an equation, however it was written."""
        system, inside, size = self._region.system, Polytope.start(self), self.size
        matrix, limits = system.matrix / self._region.units, system.high[size:]
        rows: Any = matrix.tocsr() if self._sparse else torch.from_numpy(matrix)
        held, tight = torch.from_numpy(self._pinned[:size]), self._pinned[size:]
        equations, inequalities = (
            (rows[own], torch.from_numpy(limits[own])) for own in (tight, ~tight)
        )
        low, high = (inside.where(held, end) for end in (self.low, self.high))
        return Constraints.around(inside, low, high, equations=equations, inequalities=inequalities)

    def tangent(self, vector: Tensor) -> Tensor:
        if self._sparse:
            return calls.tangent(self._region, vector)
        if self._hull.shape[1] == self.size:
            return vector
        return vector @ self._hull.to(vector) @ self._hull.to(vector).T

    def contains(self, point: Tensor) -> Tensor:
        blocks = [self.A_ub, self.A_eq, -self.A_eq]
        matrix = sparse.vstack(blocks) if self._sparse else torch.cat(blocks).to(point)
        limits = torch.cat([self.b_ub, self.b_eq, -self.b_eq]).to(point)
        units = self._units.to(point)
        slack = 1e-6 * units * (point.abs() / units).amax(-1, keepdim=True)
        slack = slack.minimum(1e-6 * point.abs().amax(-1, keepdim=True))
        # At the origin nothing is left of that, though getting there has rounded.
        slack = slack + 1e-14 * units * np.abs(self._ellipsoid.axes).max(initial=0)
        boxed = (point - point.clamp(self.low.to(point), self.high.to(point))).abs() <= slack
        return boxed.all(-1) & (_rows(matrix, point) - limits <= _rows(abs(matrix), slack)).all(-1)

    def _reach(self, near: System, points: Tensor, moves: Tensor) -> Tensor:
        """How many times each move fits between its point and the boundary, in scaled units."""
        loose = np.append(np.ones(self.size, bool), ~self._pinned[self.size :])
        matrix = near.matrix[loose[self.size :]]
        matrix = matrix if self._sparse else torch.from_numpy(matrix)
        values, rates = (torch.cat([own, _rows(matrix, own)], -1) for own in (points, moves))
        low, high, pinned = (
            torch.from_numpy(own[loose]) for own in (near.low, near.high, self._pinned)
        )
        ahead = torch.where(rates > 0, high, low)
        lengths = ((ahead - values) / rates).masked_fill((rates == 0) | pinned, torch.inf)
        return lengths.amin(-1, keepdim=True).nan_to_num(posinf=1).clamp_min(0)

    def extent(self) -> Tensor:
        centre, axes = map(torch.from_numpy, (self._ellipsoid.centre, self._ellipsoid.axes))
        moves = axes.T if self._sparse else axes @ axes.T
        lengths = self._reach(self._near, centre, torch.stack([moves, -moves])).sum(0)
        chords = lengths * moves * self._units
        return torch.full(self.shape, float(chords.norm(dim=1).max()) or 1.0, dtype=torch.float64)

    def start(self) -> Tensor:
        return (self._units * torch.from_numpy(self._ellipsoid.centre)).clamp(self.low, self.high)

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        # A few hops along random chords, since every corner would cost a linear program.
        points, axes = map(torch.from_numpy, (self._ellipsoid.centre, self._ellipsoid.axes))
        for _ in range(_HOPS):
            moves = (
                torch.randn(count, axes.shape[1], generator=generator, dtype=axes.dtype) @ axes.T
            )
            shares = torch.rand(count, 1, generator=generator, dtype=axes.dtype)
            points = points + 0.9 * shares * self._reach(self._near, points, moves) * moves
        return (self._units * points).clamp(self.low, self.high)

    def __repr__(self) -> str:
        rows = f"{len(self.b_ub)} inequalities, {len(self.b_eq)} equations"
        return f"{type(self).__name__}({self.size} variables, {rows})"
