"""Euclidean balls."""

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from dmdtorch import arguments
from dmdtorch.errors import InputError
from dmdtorch.geometry.base import Geometry


class Ball(Geometry):
    """{x : ‖x − center‖₂ ≤ radius}, with the shape of `center`.

    >>> Ball([0, 0], radius=1).project(torch.tensor([3.0, 4.0]))
    tensor([0.6000, 0.8000])
    """

    def __init__(self, center: ArrayLike | Tensor, radius: float) -> None:
        self.center = torch.atleast_1d(arguments.finite_tensor("a ball's center", center))
        self.radius = arguments.positive("a ball's radius", radius)
        if self.center.numel() == 0:
            raise InputError("a ball needs at least one coordinate.")
        self.shape = tuple(self.center.shape)

    def _polar(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """Length and direction, scaled first so that the squares neither overflow nor vanish."""
        scale = vector.abs().amax(self.axes, keepdim=True).clamp_min(torch.finfo(vector.dtype).tiny)
        scaled = vector / scale
        length = (scaled * scaled).sum(self.axes, keepdim=True).sqrt()
        return scale * length, scaled / length.clamp_min(1)

    def project(self, point: Tensor) -> Tensor:
        center = self.center.to(point)
        length, direction = self._polar(point - center)
        return torch.where(length <= self.radius, point, center + self.radius * direction)

    def linear_minimizer(self, direction: Tensor) -> Tensor:
        return self.center.to(direction) - self.radius * self._polar(direction)[1]

    def start(self) -> Tensor:
        return self.center.clone()
