"""Newton's linear systems, (matrix + diagonal)·change = right, for a batch of problems.

The matrix is a saddle's: symmetric but for signs, with a semidefinite symmetric part. It is
singular where the answer or its multipliers are not unique, and its entries may have any units.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

Solve = Callable[[Tensor], Tensor]

# A dense factorisation of this size takes a few seconds, and its matrix 0.3 GB.
MOST_UNKNOWNS = 6_000
# Each pass halves the digits by which the rows' sizes differ.
_RUIZ_PASSES = 2
# The first rough solve may have only half the digits, and each refinement gains as many again.
_REFINEMENTS = 2
# Added to the diagonal of the equilibrated matrix. It stands well above rounding, so that noise
# along a flat direction stays small, and below the 1e-12 that features of condition 1e6 give.
REGULARISATION = 1e-13
# Below this many unknowns, finding out what to eliminate takes longer than factorising it all.
_WORTH_ELIMINATING = 200
# Elimination is given up if it misses a row by this share of its terms. Refinement squares that.
_TRUSTED = 1e-5


def times(matrix: Any, vector: Tensor) -> Tensor:
    """The matrix is one for each row of `vector`, or one for all, which may be SciPy's."""
    if not isinstance(matrix, Tensor):
        return torch.from_numpy(matrix @ vector.cpu().numpy().T).T.to(vector)
    if matrix.ndim == 2:
        return vector.mm(matrix.T)
    return vector.unsqueeze(1).matmul(matrix.mT).squeeze(1)


def refined(roughly: Solve, product: Callable[[Tensor], Tensor], right: Tensor) -> Tensor:
    """A rough solve, and refinement against the true product, which takes out regularisation."""
    change = roughly(right)
    for _ in range(_REFINEMENTS):
        change = change + roughly(right - product(change))
    return change


def ruiz(diagonal: Tensor, largest: Callable[[Tensor], Tensor]) -> Tensor:
    """Factors for the rows and columns that bring each row's largest entry near 1, by Ruiz's rule.

    Starting from a unit diagonal makes the scaled matrix the same in any units.

    Args:
        diagonal: the sizes of the matrix's diagonal entries.
        largest: gives the size of each row's largest entry, with the columns scaled.
    """
    scale = diagonal.rsqrt().nan_to_num(posinf=0)
    scale = scale.where(scale.bool(), largest(scale).reciprocal_().nan_to_num_(posinf=1))
    for _ in range(_RUIZ_PASSES):
        scale = (scale / largest(scale)).sqrt_().nan_to_num_(posinf=1)
    return scale


def equilibration(matrix: Tensor) -> Tensor:
    sizes = matrix.abs()
    return ruiz(sizes.diagonal(0, 1, 2), lambda scale: (sizes * scale[:, None]).amax(2))


class Dense:
    """LU factors of the equilibrated and regularised matrix, which it overwrites."""

    def __init__(self, matrix: Tensor, shift: Tensor | float) -> None:
        self._scale = scale = equilibration(matrix)
        matrix.mul_(scale[:, None]).mul_(scale[..., None]).diagonal(0, 1, 2).add_(shift)
        self._factors = torch.linalg.lu_factor_ex(matrix)[:2]

    def __call__(self, right: Tensor) -> Tensor:
        scaled = torch.linalg.lu_solve(*self._factors, (self._scale * right)[..., None])
        return self._scale * scaled[..., 0]


class _Split:
    """The matrix in blocks, where the unknowns `gone` do not meet each other."""

    def __init__(self, matrix: Tensor, gone: Tensor) -> None:
        self.gone, self.kept = gone.nonzero()[:, 0], (~gone).nonzero()[:, 0]
        upper = matrix.index_select(1, self.kept)
        self.corner, self.above = upper[..., self.kept], upper[..., self.gone]
        self.below = matrix.index_select(1, self.gone)[..., self.kept]
        self.pivots = matrix.diagonal(0, 1, 2)[:, self.gone]


class _Eliminated:
    """Solves by the Schur complement on the kept unknowns."""

    def __init__(self, split: _Split, diagonal: Tensor, shift: Tensor | float) -> None:
        self._split, self._pivots = split, split.pivots + diagonal[:, split.gone]
        complement = split.corner.baddbmm(
            split.above / self._pivots[:, None], split.below, alpha=-1
        )
        complement.diagonal(0, 1, 2).add_(diagonal[:, split.kept])
        self._dense = Dense(complement, shift)

    def __call__(self, right: Tensor) -> Tensor:
        split, change = self._split, torch.empty_like(right)
        own = right[:, split.gone] / self._pivots
        change[:, split.kept] = kept = self._dense(right[:, split.kept] - times(split.above, own))
        change[:, split.gone] = own - times(split.below, kept) / self._pivots
        return change


class Matrix:
    """The part of the system that the bounds leave alone, which an affine field never changes.

    Args:
        bounded: the unknowns whose entries of the diagonal will be positive.
    """

    def __init__(self, entries: Tensor, bounded: Tensor) -> None:
        self.entries, self._bounded = entries, bounded

    def times(self, vector: Tensor) -> Tensor:
        return times(self.entries, vector)

    agreed_times = times

    def map(self, function: Callable[[Tensor], Tensor]) -> "Matrix":
        """The function of each entry."""
        return Matrix(function(self.entries), self._bounded)

    @cached_property
    def sizes(self) -> "Matrix":
        return self.map(torch.abs)

    def bordered(self, border: Tensor) -> "Matrix":
        """With this vector as one more row and one more column."""
        entries = torch.nn.functional.pad(self.entries, (0, 1, 0, 1))
        entries[:, -1, :-1] = entries[:, :-1, -1] = border
        return Matrix(entries, self._bounded)

    def plus(self, blocks: Sequence[tuple[int, Tensor]]) -> "Matrix":
        """With square blocks added along the diagonal, each from its start."""
        entries = self.entries.clone()
        for start, block in blocks:
            span = slice(start, start + block.shape[1])
            entries[:, span, span] += block
        return Matrix(entries, self._bounded)

    def system(self, diagonal: Tensor, shift: Tensor | float = REGULARISATION) -> "System":
        return System(self, diagonal, shift)

    def solve_once(self, diagonal: Tensor, right: Tensor) -> Tensor:
        """For a regular matrix with no units."""
        return torch.linalg.solve_ex(self.entries + diagonal.diag_embed(), right)[0]

    def solve_on(self, free: Tensor, right: Tensor) -> Tensor:
        """The change that meets the rows where `free` is 1, and is 0 elsewhere."""
        # What all problems hold leaves the system, but for one unknown, lest it be empty.
        kept = free.any(0).index_fill_(0, self._bounded[:1], True).nonzero().squeeze(1)
        free, entries = free.index_select(1, kept), self.entries.index_select(1, kept)
        entries = entries.index_select(2, kept) * free.unsqueeze(1) * free.unsqueeze(2)
        change = System(Matrix(entries, kept[:0]), 1 - free).solve(
            free * right.index_select(1, kept)
        )
        return torch.zeros_like(right).index_copy_(1, kept, change)

    @cached_property
    def split(self) -> _Split | None:
        """Many bounded unknowns that do not meet, such as a team whose cost is linear, if any."""
        count = self.entries.shape[1]
        if count < _WORTH_ELIMINATING:
            return None
        meets = (self.entries != 0).any(0).cpu().numpy()
        free, gone = np.isin(np.arange(count), self._bounded.cpu()), np.zeros(count, bool)
        for unknown in meets.sum(1).argsort(kind="stable"):
            if free[unknown]:
                gone[unknown], free = True, free & ~meets[unknown] & ~meets[:, unknown]
        worthwhile = count / 4 < gone.sum() < count
        return _Split(self.entries, self._bounded.new_tensor(gone).bool()) if worthwhile else None


class System:
    """One factorisation, for any number of right sides.

    Elimination takes pivots that tend to 0, so it is used only while it stays accurate.
    """

    def __init__(
        self, matrix: Matrix, diagonal: Tensor, shift: Tensor | float = REGULARISATION
    ) -> None:
        self._matrix, self._diagonal, self._shift = matrix, diagonal, shift
        self.roughly: Solve = (
            _Eliminated(matrix.split, diagonal, shift) if matrix.split else self._whole()
        )

    def _whole(self) -> Dense:
        return Dense(self._diagonal.diag_embed().add_(self._matrix.entries), self._shift)

    def solve(self, right: Tensor) -> Tensor:
        """`roughly`, and one round of refinement, which also takes out the regularisation."""
        change = self.roughly(right)
        missed = (right - self._matrix.times(change)).addcmul_(self._diagonal, change, value=-1)
        if isinstance(self.roughly, _Eliminated):
            terms = self._matrix.sizes.times(change.abs()) + self._diagonal * change.abs()
            if (missed.abs() > _TRUSTED * terms).any():
                self.roughly = self._whole()
                return self.solve(right)
        return change + self.roughly(missed)
