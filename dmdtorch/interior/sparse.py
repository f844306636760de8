"""The linear systems of one large problem, whose matrix is mostly zeros. SuperLU factorises them.

The factors can have far more entries than the matrix. Those are counted before any is made.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import spilu, splu
from torch import Tensor

from dmdtorch.errors import InputError
from dmdtorch.interior.linear import MOST_UNKNOWNS, REGULARISATION, Solve, refined, ruiz, times

# Factors with so many entries take about as long as the largest dense ones.
_MOST_FILL = 30_000_000
# With more than this share of its factors filled, a dense factorisation is the faster.
_FULL = 0.3
# A diagonal entry is the pivot unless it is below this share of its column's largest.
_PIVOT = 0.1
# A row that meets very many unknowns would spread to all others, so it counts for so much less.
_SHUNNED = 2.0**-20


class FillError(InputError):
    """A sparse matrix whose factors would be too large."""


def _fill(pattern: sparse.csr_array, most: float) -> int:
    """A bound on the factors' entries for any choice of pivots, counted until it passes `most`.

    Eliminating a column merges the rows that reach it, and their next column inherits them.
    """
    columns, ends, total = pattern.indices.tolist(), pattern.indptr.tolist(), 0
    reached: dict[int, set[int]] = {}

    def hand_on(later: set[int]) -> None:
        small, large = sorted((later, reached.get(first := min(later), set())), key=len)
        large.update(small)
        reached[first] = large

    for start, end in itertools.pairwise(ends):
        hand_on(set(columns[start:end]))
    for column in range(pattern.shape[1]):
        (later := reached.pop(column, set())).discard(column)
        if (ahead := total + (len(later) + 1) ** 2) > most:
            return ahead
        total += 2 * len(later) + 1
        if later:
            hand_on(later)
    return total


def _order(pattern: sparse.csr_array) -> np.ndarray:
    """An order of the columns with little fill."""
    # SciPy gives SuperLU's ordering only with factors, so this asks for ones that drop everything.
    dominant = pattern + pattern.nnz * sparse.eye_array(pattern.shape[0])
    return spilu(dominant.tocsc(), 1, 1, None, "COLAMD", 0).perm_c.argsort()


class Pattern:
    """Where a matrix has entries, and how it is best factorised.

    Attributes:
        rows: each entry's row, in the order of a CSR matrix that stores its whole diagonal.
        diagonal: which of the entries lie on that.
        crowded: the unknowns that meet very many others, and are eliminated last.
    """

    def __init__(self, columns: np.ndarray, ends: np.ndarray) -> None:
        self.size, self.columns, self.ends = len(ends) - 1, columns, ends
        self.rows = np.repeat(np.arange(self.size), np.diff(self.ends))
        self.diagonal = np.flatnonzero(self.rows == self.columns)
        self.crowded = np.diff(ends) > max(16, 2 * np.sqrt(self.size))

    def holding(self, values: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((values, self.columns, self.ends), (self.size, self.size))

    @cached_property
    def plan(self) -> tuple[np.ndarray, sparse.csc_array] | None:
        """The order of elimination, and the entries' numbers in it; None if too much fills in."""
        small, rest = self.size <= MOST_UNKNOWNS, np.flatnonzero(~self.crowded)
        most = (_FULL * self.size**2 if small else _MOST_FILL) - (self.size**2 - len(rest) ** 2)
        if most > 0:
            ones = self.holding(np.ones(len(self.rows)))[rest][:, rest]
            if _fill(ones[:, (inner := _order(ones))], most) <= most:
                order = np.append(rest[inner], np.flatnonzero(self.crowded))
                numbers = self.holding(np.arange(len(self.rows)))[order][:, order].tocsc()
                return order, numbers.sorted_indices()
        return None

    def factorised(self, values: np.ndarray, shift: float) -> Solve:
        """The solver of the equilibrated and regularised matrix with these entries."""
        sizes = np.abs(values)

        def largest(scale: Tensor) -> Tensor:
            scaled = sizes * scale.numpy()[self.columns]
            return torch.from_numpy(np.maximum.reduceat(scaled, self.ends[:-1]))

        scale = ruiz(torch.from_numpy(sizes[self.diagonal]), largest)
        with np.errstate(all="ignore"):
            values = values * scale.numpy()[self.rows] * scale.numpy()[self.columns]
        values[self.diagonal] += shift
        solve = self._sparse(values, *self.plan) if self.plan else self._eliminated(values)
        return lambda right: (scale * solve(scale * right.cpu())).to(right)

    def _sparse(self, values: np.ndarray, order: np.ndarray, numbers: sparse.csc_array) -> Solve:
        shares, back = np.where(self.crowded, _SHUNNED, 1), order.argsort()
        entries = (values * shares[self.rows])[numbers.data]
        matrix = sparse.csc_array((entries, numbers.indices, numbers.indptr))
        try:
            factors = splu(matrix, "NATURAL", _PIVOT, relax=1, panel_size=1)
        except RuntimeError:  # It is singular or not finite, for which dense factors give NaN too.
            return lambda right: torch.full_like(right, torch.nan)
        return lambda right: torch.from_numpy(
            factors.solve((shares * right.numpy()).take(order, 1).T).T.take(back, 1)
        )

    def _eliminated(self, values: np.ndarray) -> Solve:
        """Dense factors of what is left without some good pivots that do not meet each other."""
        gone, ranks = values[self.diagonal] > _PIVOT, np.diff(self.ends).argsort().argsort()
        clashes = gone[self.rows] & gone[self.columns] & (self.rows != self.columns)
        rows, columns = self.rows[clashes], self.columns[clashes]
        gone[np.where(ranks[rows] > ranks[columns], rows, columns)] = False
        if (left := int((~gone).sum())) > MOST_UNKNOWNS:
            raise FillError(
                f"the constraints' entries are so scattered that their factors would be dense, in "
                f"{left:,} rows. The limit for that is {MOST_UNKNOWNS:,}."
            )
        whole, pivots = self.holding(values), values[self.diagonal][gone]
        above, below = whole[~gone][:, gone] / pivots, whole[gone][:, ~gone]
        complement = torch.from_numpy((whole[~gone][:, ~gone] - above @ below).toarray())
        factors, mask = torch.linalg.lu_factor_ex(complement)[:2], torch.from_numpy(gone)

        def solve(right: Tensor) -> Tensor:
            change, own = torch.empty_like(right), right[:, mask]
            kept = torch.linalg.lu_solve(*factors, (right[:, ~mask] - times(above, own)).T).T
            change[:, ~mask] = kept
            change[:, mask] = (own - times(below, kept)) / torch.from_numpy(pivots)
            return change

        return solve


@lru_cache(8)
def _pattern(columns: bytes, ends: bytes) -> Pattern:
    """A plan takes longer than a factorisation, and the same few patterns come up many times."""
    return Pattern(np.frombuffer(columns, np.intc).copy(), np.frombuffer(ends, np.intc).copy())


class Sparse:
    """What `linear.Matrix` is to a batch of problems. Vectors may have any number of rows."""

    def __init__(self, entries: Any) -> None:
        entries = sparse.coo_array(entries)
        every = np.arange(entries.shape[0])
        places = np.append(entries.row, every), np.append(entries.col, every)
        self.entries = sparse.csr_array((np.append(entries.data, 0.0 * every), places))
        layout = self.entries.indices, self.entries.indptr
        self.pattern = _pattern(*(part.astype(np.intc).tobytes() for part in layout))

    def times(self, vector: Tensor) -> Tensor:
        return times(self.entries, vector)

    agreed_times = times

    def map(self, function: Callable[[Tensor], Tensor]) -> "Sparse":
        """The function of each entry, which must leave 0 as it is."""
        values = function(torch.from_numpy(self.entries.data)).numpy()
        return Sparse(self.pattern.holding(values))

    @cached_property
    def sizes(self) -> "Sparse":
        return self.map(torch.abs)

    def bordered(self, border: Tensor) -> "Sparse":
        row = sparse.csr_array(border.cpu().numpy())
        return Sparse(sparse.block_array([[self.entries, row.T], [row, None]]))

    def plus(self, blocks: Sequence[tuple[int, Tensor]]) -> "Sparse":
        entries = self.entries
        for start, block in blocks:
            own = sparse.coo_array(block[0].cpu().numpy())
            places = own.row + start, own.col + start
            entries = entries + sparse.coo_array((own.data, places), entries.shape)
        return Sparse(entries)

    def system(self, diagonal: Tensor, shift: Tensor | float = REGULARISATION) -> "SparseSystem":
        return SparseSystem(self.pattern, self.entries.data, diagonal, float(shift))

    def solve_once(self, diagonal: Tensor, right: Tensor) -> Tensor:
        return self.system(diagonal).solve(right)

    def solve_on(self, free: Tensor, right: Tensor) -> Tensor:
        flags, pattern = free[0].cpu().numpy(), self.pattern
        kept = self.entries.data * flags[pattern.rows] * flags[pattern.columns]
        return SparseSystem(pattern, kept, 1 - free, REGULARISATION).solve(free * right)


class SparseSystem:
    """One factorisation, for any number of right sides."""

    def __init__(self, pattern: Pattern, values: np.ndarray, diagonal: Tensor, shift: float):
        values = values.copy()
        values[pattern.diagonal] += diagonal[0].cpu().numpy()
        self._whole, self.roughly = pattern.holding(values), pattern.factorised(values, shift)

    def solve(self, right: Tensor) -> Tensor:
        return refined(self.roughly, lambda change: times(self._whole, change), right)
