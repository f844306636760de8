"""Newton's linear systems, (matrix + diagonal)·change = right, for a batch of problems.

The matrix is a saddle's: symmetric but for signs, with a semidefinite symmetric part. It is
singular where the answer or its multipliers are not unique, and its entries may have any units.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

Solve = Callable[[Tensor], Tensor]

# Each pass halves the digits by which the rows' sizes differ.
_RUIZ_PASSES = 2
# Added to the diagonal of the equilibrated matrix. It stands well above rounding, so that noise
# along a flat direction stays small, and below the 1e-12 that features of condition 1e6 give.
REGULARISATION = 1e-13
# Below this many unknowns, finding out what to eliminate takes longer than factorising it all.
_WORTH_ELIMINATING = 200
# Elimination is given up if it misses a row by this share of its terms. Refinement squares that.
_TRUSTED = 1e-5


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    return vector.unsqueeze(1).matmul(matrix.mT).squeeze(1)


def equilibration(matrix: Tensor) -> Tensor:
    """Factors for the rows and columns that bring each row's largest entry near 1, by Ruiz's rule.

    Starting from a unit diagonal makes the scaled matrix the same in any units.
    """
    sizes = matrix.abs()
    scale = sizes.diagonal(0, 1, 2).rsqrt().nan_to_num(posinf=0)
    beside = (sizes * scale[:, None]).amax(2).reciprocal_().nan_to_num_(posinf=1)
    scale = scale.where(scale.bool(), beside)
    for _ in range(_RUIZ_PASSES):
        scale = (scale / (sizes * scale[:, None]).amax(2)).sqrt_().nan_to_num_(posinf=1)
    return scale


class _Dense:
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
        self._dense = _Dense(complement, shift)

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

    @cached_property
    def sizes(self) -> Tensor:
        return self.entries.abs()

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

    def _whole(self) -> _Dense:
        return _Dense(self._diagonal.diag_embed().add_(self._matrix.entries), self._shift)

    def solve(self, right: Tensor) -> Tensor:
        """`roughly`, and one round of refinement, which also takes out the regularisation."""
        change = self.roughly(right)
        missed = (right - times(self._matrix.entries, change)).addcmul_(
            self._diagonal, change, value=-1
        )
        if isinstance(self.roughly, _Eliminated):
            terms = times(self._matrix.sizes, change.abs()) + self._diagonal * change.abs()
            if (missed.abs() > _TRUSTED * terms).any():
                self.roughly = self._whole()
                return self.solve(right)
        return change + self.roughly(missed)
