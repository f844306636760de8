"""Intervals, one for each coordinate."""

import math
from functools import cached_property

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from dmdtorch import arguments
from dmdtorch.geometry import bounds, sources
from dmdtorch.geometry.base import Geometry
from dmdtorch.geometry.penalties import Penalty, l1_weight
from dmdtorch.interior import Constraints


class Box(Geometry):
    """{x : low ≤ x ≤ high}. The bounds broadcast together; two numbers give shape (1,).

    A bound may be infinite.

    >>> Box([0, 0], [1, math.inf]).project(torch.tensor([-2.0, 7.5]))
    tensor([0.0000, 7.5000])
    """

    _stacked = ("low", "high")

    def __init__(self, low: ArrayLike | Tensor, high: ArrayLike | Tensor) -> None:
        self._built_from = sources.of(low=low, high=high)
        self.low, self.high = bounds.checked("box", low, high)
        self.shape = tuple(self.low.shape)
        self.bounded = bool(torch.stack([self.low, self.high]).isfinite().all())

    @cached_property
    def _everything(self) -> bool:
        return not torch.stack([self.low, self.high]).isfinite().any()

    def project(self, point: Tensor) -> Tensor:
        return point.clamp(self.low.to(point), self.high.to(point))

    def _ends(self, around: Tensor | None = None) -> tuple[Tensor, Tensor]:
        if self.bounded:
            return self.low, self.high
        return bounds.window(self.start() if around is None else around, self.low, self.high)

    def linear_minimizer(self, direction: Tensor) -> Tensor:
        low, high = self._ends()
        return torch.where(direction > 0, low.to(direction), high.to(direction))

    def fit_steps(self, steps: Tensor) -> Tensor:
        return steps

    def scaled_step(self, point: Tensor, gradient: Tensor, steps: Tensor) -> Tensor:
        return self.project(point - steps * gradient)

    def linear_gain(self, point: Tensor, gradient: Tensor) -> Tensor:
        low, high = self._ends(point)
        best = torch.where(gradient > 0, low.to(point), high.to(point))
        return self.inner(gradient, point - best).clamp_min(0)

    def proximal_step(
        self, point: Tensor, gradient: Tensor, steps: Tensor, penalty: Penalty
    ) -> Tensor:
        if penalty.separable or self._everything:
            return self.project(penalty.prox(point - steps * gradient, steps))
        return super().proximal_step(point, gradient, steps, penalty)

    def proximal_gain(self, point: Tensor, gradient: Tensor, penalty: Penalty) -> Tensor:
        if (weight := l1_weight(penalty)) is None:
            return super().proximal_gain(point, gradient, penalty)
        low, high = (end.to(point) for end in self._ends(point))
        weight = weight.to(point)
        kink = torch.zeros_like(point).clamp(low, high)
        best = torch.where(gradient > weight, low, torch.where(gradient < -weight, high, kink))
        gains = gradient * (point - best) + weight * (point.abs() - best.abs())
        return gains.clamp_min(0).sum(self.axes)

    def _constraints(self) -> Constraints:
        return Constraints.around(Box.start(self), self.low, self.high, batch=self._agent_axis)

    def tangent(self, vector: Tensor) -> Tensor:
        return vector * (self.low < self.high).to(vector)

    def extent(self) -> Tensor:
        low, high = self._ends()
        sides = high - low
        longest = sides.amax(self.axes, keepdim=True)
        return sides.where(sides > 0, longest.where(longest > 0, 1))

    def start(self) -> Tensor:
        # A half-line starts off its end, where a logarithm or a root would have no gradient.
        near_zero = torch.zeros_like(self.low).clamp(self.low + 1, self.high - 1)
        middle = (self.low + self.high) / 2
        return middle.where(middle.isfinite(), near_zero)


def _shape(kind: str, dim: int | tuple[int, ...]) -> list[int]:
    sizes = dim if isinstance(dim, tuple | list) and dim else (dim,)
    shape = [arguments.count(f"the dim of {kind}", size) for size in sizes]
    arguments.fits_in_memory(f"{kind}({dim})", 32 * math.prod(shape))
    return shape


class Reals(Box):
    """All vectors of `dim` numbers, or all arrays if `dim` is a shape.

    >>> Reals(2).start().tolist(), Reals(2).bounded
    ([0.0, 0.0], False)
    """

    def __init__(self, dim: int | tuple[int, ...]) -> None:
        super().__init__(torch.full(_shape("Reals", dim), -math.inf), math.inf)


class Orthant(Box):
    """{x ≥ 0}, where prices and the multipliers of inequalities live.

    >>> Orthant(2).project(torch.tensor([-1.0, 3.0]))
    tensor([0., 3.])
    """

    def __init__(self, dim: int | tuple[int, ...]) -> None:
        super().__init__(torch.zeros(_shape("Orthant", dim)), math.inf)
