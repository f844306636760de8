"""Euclidean balls."""

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from dmdtorch import arguments
from dmdtorch.errors import InputError
from dmdtorch.geometry import operators, roots, sources
from dmdtorch.geometry.base import Geometry, placed_like
from dmdtorch.geometry.penalties import Penalty
from dmdtorch.interior import Constraints, Sphere

_MOST_NEWTON_STEPS = 100


def _multiplier(offset: Tensor, steps: Tensor) -> Tensor:
    """The least λ ≥ 0 with ‖offset / (1 + λ·steps)‖ ≤ 1.

    The reciprocal of that norm is concave in λ, so Newton's method rises to the root from below.
    """
    level = ((offset.abs() - 1) / steps).amax(-1, keepdim=True).clamp_min(0)
    for _ in range(_MOST_NEWTON_STEPS):
        shrink = 1 + level * steps
        squares = (offset / shrink).square()
        total = squares.sum(-1, keepdim=True)
        excess = total.sqrt() - 1
        outside = excess > 2 * torch.finfo(offset.dtype).eps
        if not outside.any():
            break
        fall = (squares * steps / shrink).sum(-1, keepdim=True)
        level = torch.where(outside, level + excess * total / fall, level)
    return level


def _penalised_multiplier(target: Tensor, steps: Tensor, ball: int, penalty: int) -> Tensor:
    """The least λ ≥ 0 that pulls the proximal point into the ball."""
    geometry, term = operators.owner(ball), operators.owner(penalty)

    def excess(level: Tensor) -> Tensor:
        room = geometry._room(geometry._pulled(target, steps, level, term))
        return torch.where(level > 0, -room, (-room).clamp_min(0))

    return roots.falling_root(excess, 1 / steps.amax(geometry.axes, keepdim=True))


_MULTIPLIER = operators.define(
    "ball_multiplier(Tensor offset, Tensor steps) -> Tensor", _multiplier
)
_PENALISED_MULTIPLIER = operators.define(
    "penalised_multiplier(Tensor target, Tensor steps, int ball, int penalty) -> Tensor",
    _penalised_multiplier,
)


class Ball(Geometry):
    """{x : ‖x − center‖₂ ≤ radius}, with the shape of `center`.

    >>> Ball([0, 0], radius=1).project(torch.tensor([3.0, 4.0]))
    tensor([0.6000, 0.8000])
    """

    _stacked = ("center", "radius")

    def __init__(self, center: ArrayLike | Tensor, radius: float | Tensor) -> None:
        self._built_from = sources.of(center=center, radius=radius)
        self.center = torch.atleast_1d(arguments.finite_tensor("a ball's center", center))
        self.radius = arguments.positive("a ball's radius", sources.number(radius))
        if self.center.numel() == 0:
            raise InputError("a ball needs at least one coordinate.")
        self.shape = tuple(self.center.shape)

    def _polar(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """Length and direction, scaled first so that the squares neither overflow nor vanish."""
        tiny = torch.finfo(vector.dtype).tiny
        scale = vector.detach().abs().amax(self.axes, keepdim=True).clamp_min(tiny)
        scaled = vector / scale
        # The floor is met only at 0, where the root would have no derivative.
        length = (scaled * scaled).sum(self.axes, keepdim=True).clamp_min(1).sqrt()
        return scale * length, scaled / length

    def project(self, point: Tensor) -> Tensor:
        center, radius = self.center.to(point), placed_like(self.radius, point)
        length, direction = self._polar(point - center)
        return torch.where(length <= radius, point, center + radius * direction)

    def linear_minimizer(self, direction: Tensor) -> Tensor:
        radius = placed_like(self.radius, direction)
        return self.center.to(direction) - radius * self._polar(direction)[1]

    def fit_steps(self, steps: Tensor) -> Tensor:
        return steps

    def scaled_step(self, point: Tensor, gradient: Tensor, steps: Tensor) -> Tensor:
        target, steps = torch.broadcast_tensors(point - steps * gradient, steps)
        center, radius = self.center.to(target), placed_like(self.radius, target)
        offset = ((target - center) / radius).flatten(-len(self.shape))
        steps = steps.flatten(-len(self.shape))
        steps = steps / steps.detach().amax(-1, keepdim=True)
        level = _MULTIPLIER(offset.detach(), steps.detach())
        outside = level > 0
        if operators.differentiated(offset):
            squares = (offset / (1 + level * steps)).square().where(outside, 0)
            fall = 2 * (squares * steps / (1 + level * steps)).sum(-1, keepdim=True)
            level = operators.implicit(level, squares.sum(-1, keepdim=True), fall)
        moved = center + radius * (offset / (1 + level * steps)).reshape(target.shape)
        return moved.where(outside.reshape(*outside.shape, *[1] * (len(self.shape) - 1)), target)

    def _pulled(self, target: Tensor, steps: Tensor, level: Tensor, penalty: Penalty) -> Tensor:
        """The proximal point when level·‖x − center‖²/2 takes the constraint's place."""
        shrink = 1 + level * steps
        center = self.center.to(target) * (level * steps / shrink)
        return penalty.prox(target / shrink + center, steps / shrink)

    def _room(self, point: Tensor) -> Tensor:
        """radius/distance − 1, which is nearly linear in the multiplier; at most 1."""
        distance = self._polar(point - self.center.to(point))[0]
        radius = placed_like(self.radius, point)
        return radius / distance.clamp_min(radius / 2) - 1

    def proximal_step(
        self, point: Tensor, gradient: Tensor, steps: Tensor, penalty: Penalty
    ) -> Tensor:
        target = point - steps * gradient
        handles = operators.handle(self), operators.handle(penalty)
        level = _PENALISED_MULTIPLIER(target.detach(), steps.detach(), *handles)
        if operators.differentiated(target):
            level = roots.with_derivative(
                level, lambda at: -self._room(self._pulled(target, steps, at, penalty))
            ).where(level > 0, 0)
        return self._pulled(target, steps, level, penalty)

    def _constraints(self) -> Constraints:
        radius = torch.as_tensor(self.radius, dtype=torch.float64).view(*self._agent_axis, 1)
        sphere = Sphere(0, self.center.flatten(-len(self.shape)), radius)
        return Constraints.around(self.center, spheres=(sphere,), batch=self._agent_axis)

    def start(self) -> Tensor:
        return self.center.clone()
