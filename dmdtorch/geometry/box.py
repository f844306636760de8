"""Intervals, one for each coordinate."""

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from dmdtorch import arguments
from dmdtorch.errors import InputError
from dmdtorch.geometry.base import Geometry


class Box(Geometry):
    """{x : low ≤ x ≤ high}. The bounds broadcast together; two numbers give shape (1,).

    >>> Box([0, 0], 1).project(torch.tensor([-2.0, 0.5]))
    tensor([0.0000, 0.5000])
    """

    def __init__(self, low: ArrayLike | Tensor, high: ArrayLike | Tensor) -> None:
        lower = torch.atleast_1d(arguments.finite_tensor("a box's low", low))
        upper = torch.atleast_1d(arguments.finite_tensor("a box's high", high))
        try:
            self.low, self.high = (b.contiguous() for b in torch.broadcast_tensors(lower, upper))
        except RuntimeError:
            raise InputError(
                f"a box's low has shape {tuple(lower.shape)} and its high {tuple(upper.shape)}."
            ) from None
        if self.low.numel() == 0:
            raise InputError("a box needs at least one coordinate.")
        if (self.low > self.high).any():
            where = (self.low > self.high).nonzero()[0].tolist()
            raise InputError(f"the box is empty: low is above high at index {where}.")
        self.shape = tuple(self.low.shape)

    def project(self, point: Tensor) -> Tensor:
        return point.clamp(self.low.to(point), self.high.to(point))

    def linear_minimizer(self, direction: Tensor) -> Tensor:
        return torch.where(direction > 0, self.low.to(direction), self.high.to(direction))

    def tangent(self, vector: Tensor) -> Tensor:
        return vector * (self.low < self.high).to(vector)

    def extent(self) -> Tensor:
        sides = self.high - self.low
        return torch.where(sides > 0, sides, float(sides.max()) or 1.0)

    def start(self) -> Tensor:
        return (self.low + self.high) / 2
