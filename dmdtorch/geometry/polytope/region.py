"""A polytope's steps and linear programs, for one point at a time and in NumPy."""

import numpy as np

from dmdtorch.geometry.polytope import active_set, interior
from dmdtorch.geometry.polytope.system import System
from dmdtorch.geometry.polytope.tableau import Array, Indices, Mask, Tableau

# A step this many times the set's width ends where the linear program does.
_ENDLESS = 1e24


class Region:
    """The points `units`·x with x in `system`. Methods take and give points in the user's units.

    Attributes:
        anchor: a point of the system, where a search begins if its own point is outside.
    """

    def __init__(self, system: System, units: Array, anchor: Array) -> None:
        self.system, self.units, self.anchor = system, units, anchor

    def is_bounded(self) -> bool:
        return interior.is_bounded(self.system)

    def centred(self, near: System) -> tuple[Mask, interior.Ellipsoid]:
        """The variables that no point moves, and Dikin's ellipsoid of a part around the anchor."""
        inside, pinned = interior.relative_interior(near, self.anchor)
        return pinned, interior.ellipsoid(near, inside, pinned)

    def step(self, point: Array, gradient: Array, steps: Array, start: Array, eps: float) -> Array:
        """The scaled step, searched from `start`, which was rounded with precision `eps`."""
        units = self.units
        problem = point / units, gradient * units, steps / units**2
        starts = start / units, self.anchor
        return units * active_set.solve(self.system, *problem, *starts, rounding=eps)[0]

    def sensitivity(self, answer: Array, steps: Array, eps: float) -> Array:
        """The derivative of a step's `answer` in the gradient."""
        units = self.units
        scaled = active_set.sensitivity(self.system, answer / units, steps / units**2, eps)
        return units[:, None] * scaled * units

    def _program(
        self, start: Array, costs: Array, low: Array, high: Array
    ) -> tuple[Array, Tableau]:
        """The least ⟨costs, x⟩ within finite bounds, all in the system's own units."""
        system = self.system.within(np.minimum(low, start), np.maximum(high, start))
        steps = np.full(len(start), _ENDLESS * ((high - low).max() or 1.0))
        return active_set.solve(system, start, costs / (np.abs(costs).max() or 1.0), steps, start)

    def minimizer(self, direction: Array, low: Array, high: Array) -> Array:
        """A point with the least ⟨direction, x⟩ among those within finite bounds."""
        units = self.units
        return units * self._program(self.anchor, direction * units, low / units, high / units)[0]

    def _multipliers(
        self, point: Array, costs: Array, low: Array, high: Array, eps: float
    ) -> Array:
        """Those of the rows in the linear program, all in the system's own units."""
        system, units, n = self.system, self.units, self.system.size
        start = self.step(units * point, 0 * point, units**2, units * point, eps) / units
        tableau, slopes = self._program(start, costs, low, high)[1], np.zeros(len(system.low))
        for _ in range(2):
            rest = np.append(costs - slopes[n:] @ system.matrix, 0 * slopes[n:])
            slopes[tableau.others] += tableau.reduced(rest)
        return slopes[n:]

    def gain(self, point: Array, gradient: Array, low: Array, high: Array, eps: float) -> float:
        """A bound on ⟨gradient, point − x⟩ over the points within finite bounds.

        For any multipliers y of the rows, the gradient is Aᵀy plus a rest, and each part gains at
        most what its own bounds allow. So the bound holds whether or not the search found the best
        y, and it is exact if it did.
        """
        system, units, n = self.system, self.units, self.system.size
        point, gradient, low, high = point / units, gradient * units, low / units, high / units
        slopes = np.append(gradient, self._multipliers(point, gradient, low, high, eps))
        boxed = system.within(low, high)
        slopes[np.isinf(np.where(slopes > 0, boxed.low, boxed.high))] = 0
        slopes[:n] = gradient - slopes[n:] @ system.matrix
        used = slopes != 0
        ends = np.where(slopes > 0, boxed.low, boxed.high)[used]
        return float(slopes[used] @ (system.variables(point)[used] - ends))

    def split(self, chosen: Indices) -> "Region":
        """The region with the chosen coordinates made positive, and their negative parts added."""
        system, n = self.system, self.system.size
        low, high = system.low.copy(), system.high.copy()
        low[chosen] = 0
        doubled = System(
            system.matrix[:, np.append(np.arange(n), chosen)].copy(),
            np.insert(low, n, system.low[chosen]),
            np.insert(high, n, np.zeros(len(chosen))),
        )
        anchor = np.append(self.anchor, self.anchor[chosen].clip(max=0))
        anchor[chosen] = anchor[chosen].clip(0)
        return type(self)(doubled, np.append(self.units, self.units[chosen]), anchor)
