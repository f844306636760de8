"""Objectives written out so fully that they need no `torch.vmap`, and often no autograd."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn


class Explicit(nn.Module):
    """A smooth objective whose points and data may have any leading axes that broadcast.

    It is called as it is, with no trial calls at set-up. Both methods give the values at a batch
    of points, then the gradients in x (0) and y (1) that `wrt` asks for; or None, to use autograd.
    """

    def with_gradients(
        self, x: Tensor, y: Tensor, wrt: Sequence[int], *data: Any
    ) -> list[Tensor] | None:
        """For one agent's data."""
        return None

    def mean_with_gradients(
        self, x: Tensor, y: Tensor, wrt: Sequence[int], *data: Any
    ) -> list[Tensor] | None:
        """For the mean over agents, whose data has the agent axis first."""
        return None


class Bilinear(Explicit, ABC):
    """xᵀAy. Both products take one agent's tensors, or all agents' at once."""

    @abstractmethod
    def times_y(self, y: Tensor, *data: Any) -> Tensor:
        """Ay, the gradient in x."""

    @abstractmethod
    def x_times(self, x: Tensor, *data: Any) -> Tensor:
        """xᵀA, the gradient in y."""

    def forward(self, x: Tensor, y: Tensor, *data: Any) -> Tensor:
        return (self.x_times(x, *data) * y).sum(-1)

    def with_gradients(self, x: Tensor, y: Tensor, wrt: Sequence[int], *data: Any) -> list[Tensor]:
        slopes = {1: self.x_times(x, *data)} if list(wrt) != [0] else {}
        if 0 in wrt:
            slopes[0] = self.times_y(y, *data)
        values = (slopes[1] * y if 1 in slopes else slopes[0] * x).sum(-1)
        return [values, *(slopes[side] for side in wrt)]
