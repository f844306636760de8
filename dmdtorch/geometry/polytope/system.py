"""Linear constraints in the form that the active-set method works on."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dmdtorch.geometry.polytope.tableau import Array, Mask, Tableau

_REMEMBERED_BYTES = 2**25
# Powers of 2 that weigh a held variable below any step, and a row with room above any.
_HELD, _LOOSE = -400, 200


@dataclass(frozen=True)
class System:
    """low ≤ (x, matrix·x) ≤ high. A variable that is not held at one of its bounds is free."""

    matrix: Array
    low: Array
    high: Array
    _tableaus: dict[bytes, Tableau] = field(default_factory=dict, repr=False, compare=False)

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    @cached_property
    def sizes(self) -> Array:
        return np.abs(self.matrix)

    def variables(self, point: Array) -> Array:
        return np.concatenate([point, self.matrix @ point])

    def magnitudes(self, point: Array) -> Array:
        """For each variable, the size of the terms that it sums, which its rounding follows."""
        return np.concatenate([np.abs(point), self.sizes @ np.abs(point)])

    def within(self, low: Array, high: Array) -> "System":
        """The same rows, with other bounds on x."""
        low, high = np.append(low, self.low[self.size :]), np.append(high, self.high[self.size :])
        return System(self.matrix, low, high, self._tableaus)

    def weights(self, steps: Array) -> Array:
        """For each variable if it is free, about the root of its step over the longest one."""
        powers = np.frexp(np.sqrt(steps / steps.max()))[1].clip(_HELD // 2)
        return np.ldexp(1.0, np.concatenate([powers, np.full(len(self.matrix), _LOOSE)]))

    def tableau(self, weights: Array, free: Mask) -> Tableau:
        """A balanced tableau. It depends on the arguments alone, so recalling it changes no bit."""
        weights, fixed = held(weights, free), self.low == self.high
        key = weights.tobytes() + fixed.tobytes()
        if (tableau := self._tableaus.pop(key, None)) is None:
            ranks = np.where(free, weights.clip(1e-3, 1), np.where(fixed, 1e-10, 1e-7))
            ranks[self.size :][free[self.size :]] = np.inf
            tableau = Tableau(self.matrix, ranks)
            tableau.balance(weights, free)
            if len(self._tableaus) * (2 * self.matrix.nbytes + 4096) > _REMEMBERED_BYTES:
                del self._tableaus[next(iter(self._tableaus))]
        self._tableaus[key] = tableau
        return tableau.copy()


def held(weights: Array, free: Mask) -> Array:
    """The weights, with those of the held variables so low that they leave the basis first."""
    return np.where(free, weights, 2.0**_HELD)


def equilibration(matrix: Array) -> tuple[Array, Array]:
    """Factors for the rows and the columns that bring the entries near 1, whatever their units.

    They are powers of 2, so that scaling rounds nothing and a bound is met exactly.
    """
    sizes = np.abs(matrix)
    largest = np.minimum.outer(sizes.max(1, initial=0), sizes.max(0, initial=0))
    counted = sizes > 1e-14 * largest
    logs = np.log2(sizes, out=np.zeros_like(sizes), where=counted)
    columns = np.zeros(matrix.shape[1])
    for _ in range(20):
        rows = -((logs + columns) * counted).sum(1) / counted.sum(1).clip(1)
        columns = -((logs + rows[:, None]) * counted).sum(0) / counted.sum(0).clip(1)
    columns = 2.0 ** columns.round()
    return np.ldexp(1.0, 1 - np.frexp((sizes * columns).max(1))[1]), columns
