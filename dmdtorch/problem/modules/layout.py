"""The set of a module's weights, laid end to end as one row."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from dmdtorch.errors import InputError
from dmdtorch.geometry import Geometry, Product
from dmdtorch.geometry.private import Sharing
from dmdtorch.problem.modules.weights import Weights


class _Free(Geometry):
    """Plain weights. Unlike `Reals` it keeps no bounds, which would be twice the module's size."""

    bounded = False

    def __init__(self, size: int) -> None:
        self.shape = (size,)

    def project(self, point: Tensor) -> Tensor:
        return point

    def linear_minimizer(self, direction: Tensor) -> Tensor:
        return -direction.sign()

    def fit_steps(self, steps: Tensor) -> Tensor:
        return steps

    def scaled_step(self, point: Tensor, gradient: Tensor, steps: Tensor) -> Tensor:
        return self.step(point, gradient, steps)

    def extent(self) -> Tensor:
        return torch.full(self.shape, 2.0, dtype=torch.float64)


class _Carried(_Free):
    """Buffers, which are mixed like the rest, and which no gradient moves, however noisy."""

    def step(self, point: Tensor, gradient: Tensor, lr: float | Tensor) -> Tensor:
        return point

    def tangent(self, vector: Tensor) -> Tensor:
        return torch.zeros_like(vector)

    fit_steps, scaled_step = _Free.fit_steps, _Free.scaled_step


class _Several(Geometry):
    """A parameter that holds several points of one set."""

    def __init__(self, geometry: Geometry, shape: Sequence[int]) -> None:
        if Sharing.of(geometry):
            raise InputError(
                f"a parameter of shape {tuple(shape)} holds several points of {geometry!r}. Give "
                "a private set the parameter's whole shape."
            )
        self.geometry, self.shape, self.bounded = geometry, tuple(shape), geometry.bounded

    def project(self, point: Tensor) -> Tensor:
        return self.geometry.project(point)

    def linear_minimizer(self, direction: Tensor) -> Tensor:
        return self.geometry.linear_minimizer(direction)

    def step(self, point: Tensor, gradient: Tensor, lr: float | Tensor) -> Tensor:
        return self.geometry.step(point, gradient, lr)

    def fit_steps(self, steps: Tensor) -> Tensor:
        return self.geometry.fit_steps(steps)

    def scaled_step(self, point: Tensor, gradient: Tensor, steps: Tensor) -> Tensor:
        return self.geometry.scaled_step(point, gradient, steps)

    def tangent(self, vector: Tensor) -> Tensor:
        return self.geometry.tangent(vector)

    def extent(self) -> Tensor:
        return self.geometry.extent().expand(self.shape)

    @property
    def entropic_simplices(self) -> int:
        return self.geometry.entropic_simplices

    def with_mirror(self, mirror: str, *, force: bool = False) -> Geometry:
        return _Several(self.geometry.with_mirror(mirror, force=force), self.shape)


def _set_of(stack: Tensor) -> Geometry:
    shape, geometry = stack.shape[1:], getattr(stack, "geometry", None)
    if geometry is not None and (stack.requires_grad or Sharing.of(geometry)):
        return geometry if shape == tuple(geometry.shape) else _Several(geometry, shape)
    return (_Free if stack.requires_grad else _Carried)(math.prod(shape))


class Layout(Product):
    """A product whose parts are a module's weights, each of which may have its own penalty."""

    def __init__(self, *parts: Geometry) -> None:
        super().__init__(*(getattr(part, "plain", part) for part in parts))
        self.parts = parts

    @classmethod
    def of(cls, stacks: Weights) -> "Layout":
        """The set of the rows that `flattened` makes of these weights."""
        parts: list[Geometry] = []
        for own in map(_set_of, stacks.values()):
            if isinstance(own, _Free) and parts and type(parts[-1]) is type(own):
                own = type(own)(parts.pop().size + own.size)
            parts.append(own)
        return cls(*parts or [_Carried(1)])

    def _with(self, parts: Sequence[Geometry]) -> Geometry:
        return Layout(*parts)

    def step(self, point: Tensor, gradient: Tensor, lr: float | Tensor) -> Tensor:
        varies = isinstance(lr, Tensor) and lr.ndim
        sizes = self.split(lr + torch.zeros_like(point)) if varies else [lr] * len(self.parts)
        groups = zip(self.parts, self.split(point), self.split(gradient), sizes, strict=True)
        return self._join([part.step(own, slope, size) for part, own, slope, size in groups])

    fit_steps, scaled_step = Product.fit_steps, Product.scaled_step
