"""Linear constraints as bounds on the coordinates and on the rows' values."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dmdtorch.geometry.polytope.tableau import Array, Mask, Tableau

_REMEMBERED_BYTES = 2**25
# Powers of 2 that weigh a held variable below any step, and a row with room above any.
_HELD, _LOOSE = -400, 200


@dataclass(frozen=True)
class System:
    """low ≤ (x, matrix·x) ≤ high. A variable that is not held at one of its bounds is free.

    The matrix is NumPy's, or a SciPy CSR array, which has no tableau.
    """

    matrix: Any
    low: Array
    high: Array
    _tableaus: dict[bytes, Tableau] = field(default_factory=dict, repr=False, compare=False)

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    @cached_property
    def sizes(self) -> Array:
        return abs(self.matrix)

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


def equilibration(matrix: Any) -> tuple[Array, Array]:
    """Factors for the rows and the columns that bring the entries near 1, whatever their units.

    They are powers of 2, so that scaling rounds nothing and a bound is met exactly.
    """
    entries = sparse.coo_array(matrix)
    sizes, places = np.abs(entries.data), entries.coords

    def largest(axis: int, values: Array) -> Array:
        found = np.zeros(matrix.shape[axis])
        np.maximum.at(found, places[axis], values)
        return found

    def means(axis: int, values: Array) -> Array:
        own, count = places[axis][counted], matrix.shape[axis]
        return np.bincount(own, values[counted], count) / np.bincount(own, None, count).clip(1)

    counted = sizes > 1e-14 * np.minimum(*(largest(a, sizes)[places[a]] for a in (0, 1)))
    logs, columns = np.log2(sizes, out=0 * sizes, where=counted), np.zeros(matrix.shape[1])
    for _ in range(20):
        rows = -means(0, logs + columns[places[1]])
        columns = -means(1, logs + rows[places[0]])
    columns = 2.0 ** columns.round()
    return np.ldexp(1.0, 1 - np.frexp(largest(0, sizes * columns[places[1]]))[1]), columns
