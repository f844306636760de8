"""What the solver asks of a problem."""

from typing import Protocol

from torch import Tensor

from dmdtorch.interior.arrow import Arrow
from dmdtorch.interior.sparse import Sparse


class Field(Protocol):
    """F, at one point for each problem of a batch. NaN marks a point where it is not defined."""

    def __call__(self, points: Tensor) -> Tensor: ...

    def jacobian(self, points: Tensor) -> Tensor | Arrow | Sparse:
        """`[problems, size, size]`, with row i the gradient of Fᵢ; or one for all problems.

        The parts of one problem give an `Arrow`, and a single problem may give a `Sparse`.
        """

    @property
    def affine(self) -> bool:
        """Whether the Jacobian is known to be the same everywhere."""
