"""A set together with a penalty, so that algorithms need to know of neither."""

import torch
from torch import Tensor

from dmdtorch.errors import InputError
from dmdtorch.geometry.base import Geometry
from dmdtorch.geometry.penalties import Penalty


class Penalised(Geometry):
    """What `Geometry.penalised` returns. Its steps are proximal and its gain counts the penalty.

    Attributes:
        plain: the set without the penalty.
        term: the penalty.
    """

    def __init__(self, plain: Geometry, term: Penalty) -> None:
        if not isinstance(term, Penalty):
            raise InputError(
                f"a penalty must be L1(weight) or an instance of your own Penalty, not {term!r}."
            )
        if isinstance(plain, Penalised):
            raise InputError(f"{plain!r} has a penalty already. Write the sum as one Penalty.")
        self.shape, self.bounded = tuple(plain.shape), plain.bounded
        self.plain, self.term = plain, term._fitted(self.shape)
        self._try_once()

    def _try_once(self) -> None:
        """A set refuses a penalty when it is asked for a step, which should not be mid-run."""
        points = self.start().expand(2, 3, *self.shape)
        ones, value_shape = torch.ones_like(points), points.shape if self.term.separable else (2, 3)
        for name, found, wanted in (
            ("value", self.term.value(points), value_shape),
            ("prox", self.term.prox(points, ones), points.shape),
        ):
            if not isinstance(found, Tensor) or found.shape != wanted:
                raise InputError(
                    f"{self.term!r}.{name} must return shape {tuple(wanted)} for a batch of points "
                    f"of shape {tuple(points.shape)}, not {tuple(getattr(found, 'shape', ()))}. "
                    "A separable penalty's value has a term for each coordinate, and any other's "
                    "has one number for each point."
                )
        self.scaled_step(points[0, 0], ones[0, 0], ones[0, 0])

    def step(self, point: Tensor, gradient: Tensor, lr: float | Tensor) -> Tensor:
        # A schedule may reach 0, and the sets divide by their steps.
        steps = (lr * torch.ones_like(point)).clamp_min(torch.finfo(point.dtype).tiny ** 0.5)
        return self.scaled_step(point, gradient, steps)

    def fit_steps(self, steps: Tensor) -> Tensor:
        return self.plain.fit_steps(steps) if self.term.separable else super().fit_steps(steps)

    def scaled_step(self, point: Tensor, gradient: Tensor, steps: Tensor) -> Tensor:
        return self.plain.proximal_step(*torch.broadcast_tensors(point, gradient, steps), self.term)

    def linear_gain(self, point: Tensor, gradient: Tensor) -> Tensor:
        return self.plain.proximal_gain(*torch.broadcast_tensors(point, gradient), self.term)

    def penalty(self, point: Tensor) -> Tensor:
        value = self.term.value(point)
        return value.sum(self.axes) if self.term.separable else value

    def project(self, point: Tensor) -> Tensor:
        return self.plain.project(point)

    def linear_minimizer(self, direction: Tensor) -> Tensor:
        return self.plain.linear_minimizer(direction)

    def mirror_gradient(self, point: Tensor) -> Tensor:
        return self.plain.mirror_gradient(point)

    def divergence(self, target: Tensor, point: Tensor) -> Tensor:
        return self.plain.divergence(target, point)

    @property
    def modulus(self) -> float:
        return self.plain.modulus

    def norm(self, vector: Tensor) -> Tensor:
        return self.plain.norm(vector)

    def dual_norm(self, vector: Tensor) -> Tensor:
        return self.plain.dual_norm(vector)

    def tangent(self, vector: Tensor) -> Tensor:
        return self.plain.tangent(vector)

    def extent(self) -> Tensor:
        return self.plain.extent()

    def contains(self, point: Tensor) -> Tensor:
        return self.plain.contains(point)

    def start(self) -> Tensor:
        return self.plain.start()

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        return self.plain.sample(count, generator)

    @property
    def entropic_simplices(self) -> int:
        return self.plain.entropic_simplices

    def with_mirror(self, mirror: str, *, force: bool = False) -> Geometry:
        plain = self.plain.with_mirror(mirror, force=force)
        return self if plain is self.plain else Penalised(plain, self.term)

    def __repr__(self) -> str:
        return f"{self.plain!r}.penalised({self.term!r})"
