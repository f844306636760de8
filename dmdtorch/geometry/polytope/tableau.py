"""The constraints, solved for some of the variables in terms of the others.

There are n coordinates x and, for each of the m rows, one more variable that equals A·x. Every
constraint is then a bound on one variable, and m variables, the basis, follow from the other n.
"""

import copy

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

# An entry this small is taken for a rounded 0; the rows and columns of A have been equilibrated.
_ZERO = 1e-11
# Exchanges pile up rounding, so the table is solved afresh after this many.
_MOST_EXCHANGES = 50
# An exchange must multiply the weighted volume of the basis by this much to be worth making.
_GAIN = 4.0


class Tableau:
    """variables[basic] = table @ variables[others], and `sizes` is |table|.

    The first basis is picked by Gaussian elimination, with each variable's column scaled by its
    rank. The ranks lie in [1e-10, 1], and are infinite for rows that must be in the basis.
    """

    def __init__(self, matrix: Array, ranks: Array) -> None:
        from scipy.linalg import lu

        chosen = np.isinf(ranks)
        tight = ~chosen[matrix.shape[1] :]
        if count := tight.sum():
            columns = np.vstack([matrix[tight].T, -np.eye(count)]) * ranks[~chosen, None]
            chosen[~chosen] = lu(columns, p_indices=True, check_finite=False)[0] < count
        self._matrix = matrix
        self.basic, self.others = np.flatnonzero(chosen), np.flatnonzero(~chosen)
        self.table, self.sizes = np.empty(matrix.shape), np.empty(matrix.shape)
        self._solve()

    def copy(self) -> "Tableau":
        twin = copy.copy(self)
        twin.basic, twin.others = self.basic.copy(), self.others.copy()
        twin.table, twin.sizes = self.table.copy(), self.sizes.copy()
        return twin

    def _solve(self) -> None:
        matrix, basic, others = self._matrix, self.basic, self.others
        n = matrix.shape[1]
        inside, outside = basic < n, others < n
        tight, loose = matrix[others[~outside] - n], matrix[basic[~inside] - n]
        known = np.empty((len(tight), n))
        known[:, outside], known[:, ~outside] = -tight[:, others[outside]], np.eye(len(tight))
        coordinates = np.linalg.solve(tight[:, basic[inside]], known)
        rows = loose[:, basic[inside]] @ coordinates
        rows[:, outside] += loose[:, others[outside]]
        self.table[inside], self.table[~inside] = coordinates, rows
        self._exchanges = 0
        self._clean()

    def _clean(self) -> None:
        np.abs(self.table, out=self.sizes)
        np.putmask(self.table, self.sizes < _ZERO, 0)

    def exchange(self, row: int, column: int) -> None:
        """Let the variables of this row and this column change places."""
        from scipy.linalg.blas import dger

        self.basic[row], self.others[column] = self.others[column], self.basic[row]
        self._exchanges += 1
        if self._exchanges > _MOST_EXCHANGES:
            self._solve()
            return
        table, pivot = self.table, self.table[row, column]
        down, across = table[:, column].copy(), table[row] / -pivot
        self.table = table = dger(1.0, across, down, a=table.T, overwrite_a=True).T
        table[row], table[:, column] = across, down / pivot
        table[row, column] = 1 / pivot
        self._clean()

    def balance(self, weights: Array, free: Mask) -> None:
        """Exchange until no free variable moves a basic one by much more than their weights' ratio.

        With the roots of the steps as weights, the variables with long steps end up in the basis.
        What is then left to solve is well conditioned, however far apart the steps are.
        """
        for _ in range(8 * len(self.basic)):
            columns = free[self.others].nonzero()[0]
            if not len(columns):
                break
            gains = np.abs(self.table[:, columns]) * weights[self.others[columns]]
            best = gains.max(1) / weights[self.basic]
            row = int(best.argmax())
            if best[row] <= _GAIN:
                break
            self.exchange(row, columns[gains[row].argmax()])

    def reduced(self, costs: Array) -> Array:
        """The slopes of ⟨costs, variables⟩ along the variables outside the basis."""
        return costs[..., self.others] + costs[..., self.basic] @ self.table
