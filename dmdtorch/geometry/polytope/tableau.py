"""The constraints, solved for some of the variables in terms of the others.

There are n coordinates x and, for each of the m rows, one more variable that equals A·x. Every
constraint is then a bound on one variable, and m variables, the basis, follow from the other n.
"""

from dataclasses import dataclass
from functools import cached_property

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


@dataclass(frozen=True)
class Tableau:
    """variables[basic] = table @ variables[others]."""

    matrix: Array
    basic: Indices
    others: Indices
    table: Array
    exchanges: int = 0

    @cached_property
    def sizes(self) -> Array:
        """|table|, which bounds the rounding of a product with it."""
        return np.abs(self.table)

    @classmethod
    def solved_for(cls, matrix: Array, basis: Indices) -> "Tableau":
        m, n = matrix.shape
        chosen = np.zeros(n + m, dtype=bool)
        chosen[basis] = True
        inside, outside, loose, tight = chosen[:n], ~chosen[:n], chosen[n:], ~chosen[n:]
        known = np.hstack([-matrix[tight][:, outside], np.eye(inside.sum())])
        coordinates = np.linalg.solve(matrix[tight][:, inside], known)
        rows = matrix[loose][:, inside] @ coordinates
        rows[:, : outside.sum()] += matrix[loose][:, outside]
        table = np.vstack([coordinates, rows])
        table[np.abs(table) < _ZERO] = 0
        return cls(matrix, np.flatnonzero(chosen), np.flatnonzero(~chosen), table)

    @classmethod
    def favouring(cls, matrix: Array, ranks: Array) -> "Tableau":
        """A basis picked by Gaussian elimination, with each variable's column scaled by its rank.

        The ranks lie in [1e-10, 1], and are infinite for rows that must be in the basis.
        """
        from scipy.linalg import lu

        n = matrix.shape[1]
        loose = np.isinf(ranks)
        tight, candidates = ~loose[n:], np.flatnonzero(~loose)
        basis = np.flatnonzero(loose)
        if tight.any():
            columns = np.vstack([matrix[tight].T, -np.eye(tight.sum())]) * ranks[candidates, None]
            places = lu(columns, p_indices=True, check_finite=False)[0]
            basis = np.concatenate([basis, candidates[places < tight.sum()]])
        return cls.solved_for(matrix, basis)

    def exchanged(self, row: int, column: int) -> "Tableau":
        """The tableau in which the variables of this row and this column have changed places."""
        basic, others = self.basic.copy(), self.others.copy()
        basic[row], others[column] = others[column], basic[row]
        if self.exchanges >= _MOST_EXCHANGES:
            return Tableau.solved_for(self.matrix, basic)._ordered(basic, others)
        table = self.table.copy()
        down, pivot = self.table[:, column], table[row, column]
        across = table[row] / -pivot
        touched = down.nonzero()[0]
        block = table[touched] + down[touched, None] * across
        block[np.abs(block) < _ZERO] = 0
        table[touched] = block
        table[row], table[:, column] = across, down / pivot
        table[row, column] = 1 / pivot
        return Tableau(self.matrix, basic, others, table, self.exchanges + 1)

    def _ordered(self, basic: Indices, others: Indices) -> "Tableau":
        places = np.ix_(self.basic.searchsorted(basic), self.others.searchsorted(others))
        return Tableau(self.matrix, basic, others, self.table[places])

    def balanced(self, weights: Array, free: Mask) -> "Tableau":
        """A tableau in which no free variable moves a basic one by much more than its own weight.

        With the roots of the steps as weights, the variables with long steps end up in the basis.
        What is then left to solve is well conditioned, however far apart the steps are.
        """
        tableau = self
        for _ in range(8 * len(self.basic)):
            columns = free[tableau.others].nonzero()[0]
            if not len(columns):
                break
            gains = np.abs(tableau.table[:, columns]) * weights[tableau.others[columns]]
            best = gains.max(1) / weights[tableau.basic]
            row = int(best.argmax())
            if best[row] <= _GAIN:
                break
            tableau = tableau.exchanged(row, columns[gains[row].argmax()])
        return tableau

    def reduced(self, costs: Array) -> Array:
        """The slope of ⟨costs, variables⟩ along each of the variables outside the basis."""
        return costs[self.others] + costs[self.basic] @ self.table
