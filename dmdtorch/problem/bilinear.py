"""Objectives of the form xᵀAy, whose gradients need no autograd."""

from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor, nn


class Bilinear(nn.Module, ABC):
    """Both products broadcast: the points and the data may each have leading axes or none."""

    broadcasts = True

    @abstractmethod
    def times_y(self, y: Tensor, *data: Any) -> Tensor:
        """Ay, the gradient in x."""

    @abstractmethod
    def x_times(self, x: Tensor, *data: Any) -> Tensor:
        """xᵀA, the gradient in y."""

    def forward(self, x: Tensor, y: Tensor, *data: Any) -> Tensor:
        return (self.x_times(x, *data) * y).sum(-1)
