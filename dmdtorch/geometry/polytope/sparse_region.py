"""A large polytope's steps, by the interior point solver, and its linear programs, by HiGHS."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmdtorch.errors import NumericalError
from dmdtorch.geometry.polytope import programs
from dmdtorch.geometry.polytope.flat import Flat, Saddle
from dmdtorch.geometry.polytope.interior import Ellipsoid
from dmdtorch.geometry.polytope.policies import Process
from dmdtorch.geometry.polytope.region import Region
from dmdtorch.geometry.polytope.system import System
from dmdtorch.geometry.polytope.tableau import Array, Mask

# The checks and the observer ask for the same few programs several times over.
_REMEMBERED = 16


class SparseRegion(Region):
    """A region whose system is sparse, and from which nothing dense is made."""

    def __init__(self, system: System, units: Array, anchor: Array) -> None:
        super().__init__(system, units, anchor)
        flat = Flat(system, system.low == system.high, system.low)
        self._inside, pinned = flat.relative_interior(system.variables(anchor))
        self._flat, self._bounded = Flat(system, pinned, self._inside), False
        if (pinned != flat.pinned).any():
            self._flat.reconcile()
        self._process = Process.of(system)
        self._answers: dict[bytes, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        """SuperLU's factors cannot be copied."""
        return {name: own for name, own in vars(self).items() if name != "_hull"} | {"_answers": {}}

    def is_bounded(self) -> bool:
        system, n = self.system, self.system.size
        limited = np.isfinite(system.low) | np.isfinite(system.high)
        self._bounded = not programs.leaves_a_bound(system)
        if self._bounded and not limited[:n].all():  # It may still hold a whole line.
            rows = system.matrix[:, ~limited[:n]]
            noise = np.random.default_rng(0).standard_normal(rows.shape[1])
            line = Saddle(rows, np.ones_like(noise)).solve(noise)[0]
            self._bounded = bool(np.abs(line).max() < 1e-6)
        return self._bounded

    def centred(self, near: System) -> tuple[Mask, Ellipsoid]:
        pinned, start, n = self._flat.pinned, self._inside, near.size
        if not self._bounded:
            # From the anchor, at most half of the way to the edge of the window.
            anchor = near.variables(self.anchor)
            way = (start - anchor)[:n]
            room = np.where(way > 0, near.high[:n], near.low[:n]) - self.anchor
            share = np.divide(room, way, out=np.ones(n), where=(way != 0) & ~pinned[:n]).min()
            start = np.where(pinned, start, anchor + min(share / 2, 1) * (start - anchor))
        ellipsoid = Flat(near, pinned, start).ellipsoid(start, n)
        return pinned, ellipsoid

    def _recalled(self, solve: Any, *arrays: Array) -> Any:
        key = b"".join([solve.__name__.encode(), *(array.tobytes() for array in arrays)])
        if key not in self._answers:
            if len(self._answers) >= _REMEMBERED:
                del self._answers[next(iter(self._answers))]
            self._answers[key] = solve(*arrays)
        return self._answers[key]

    def _for_variables(self, vector: Array) -> Array:
        return np.append(vector, np.zeros(self.system.matrix.shape[0]))

    def _nearest(self, point: Array, gradient: Array, weights: Array) -> Array:
        problem = self.system.variables(point), *map(self._for_variables, (gradient, weights))
        system, start = self.system, self._inside
        if not self._bounded:  # The solver comes in from far out much faster than it goes there.
            outward = 1.0 * np.isfinite(system.low) - np.isfinite(system.high)
            start = start + outward * np.abs(point - gradient / weights).max()
        return self._flat.nearest(*problem, start)[: len(point)]

    def step(self, point: Array, gradient: Array, steps: Array, start: Array, eps: float) -> Array:
        units = self.units
        return units * self._recalled(
            self._nearest, point / units, gradient * units, units**2 / steps
        )

    def sensitivity(self, answer: Array, steps: Array, eps: float) -> Array:
        system, units, flat = self.system, self.units, self._flat
        variables = system.variables(answer / units)
        room = np.minimum(variables - system.low, system.high - variables)
        free = (room > 8 * eps * system.magnitudes(answer / units)) & ~flat.pinned
        weights = self._for_variables(units**2 / steps)[free]
        pulls = np.eye(system.size, len(free))[:, free]
        moves = Saddle(flat.rows[:, free[~flat.pinned]], weights).solve(-pulls)[0]
        return units[:, None] * (moves @ pulls.T) * units

    def _solved(self, costs: Array, *ends: Array) -> tuple[Array, Array]:
        if not ends and self._process and (found := self._process.solve(costs)):
            return found
        system = self.system.within(*ends) if ends else self.system
        return programs.solve(system, costs, np.abs(ends or self._inside).max())

    def _least(self, costs: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """A bounded set's ends cut nothing off, and HiGHS needs them only on free variables."""
        limited = np.isfinite(self.system.low) | np.isfinite(self.system.high)
        ends = () if self._bounded and limited[: len(costs)].all() else (low, high)
        return self._recalled(self._solved, costs, *ends)

    def minimizer(self, direction: Array, low: Array, high: Array) -> Array:
        units = self.units
        return units * self._least(direction * units, low / units, high / units)[0]

    def _multipliers(
        self, point: Array, costs: Array, low: Array, high: Array, eps: float
    ) -> Array:
        try:
            return self._least(costs, low, high)[1]
        except NumericalError:  # The window of a point outside may miss the set. Any will do.
            return np.zeros(self.system.matrix.shape[0])

    @cached_property
    def _hull(self) -> Saddle:
        held, tight = np.split(self._flat.pinned, [self.system.size])
        rows = (self.system.matrix[tight] * (~held / self.units)).tocsr()
        return Saddle(rows, np.ones(len(held)))

    def tangent(self, vectors: Tensor) -> Tensor:
        """The rows' parts within the affine hull, in the user's units."""
        moving = ~self._flat.pinned[: self.system.size]
        return torch.from_numpy(self._hull.solve(vectors.numpy() * moving)[0])
