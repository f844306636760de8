"""What the solver asks of a problem."""

from typing import Protocol

from torch import Tensor


class Field(Protocol):
    """F, at one point for each problem of a batch. NaN marks a point where it is not defined."""

    def __call__(self, points: Tensor) -> Tensor: ...

    def jacobian(self, points: Tensor) -> Tensor:
        """`[problems, size, size]`, with row i the gradient of Fᵢ; or one for all problems."""

    @property
    def affine(self) -> bool:
        """Whether the Jacobian is known to be the same everywhere."""
