"""Weights that must be spread out."""

import math
from typing import Any

import torch
from torch import Tensor

from dmdtorch import arguments
from dmdtorch.errors import InputError
from dmdtorch.geometry import sources, threshold
from dmdtorch.geometry.base import Geometry, placed_like
from dmdtorch.geometry.penalties import Penalty, l1_weight
from dmdtorch.interior import Constraints

# A cap such as 1/49, times 49, misses 1 by about this much.
_ROUNDING = 4 * torch.finfo(torch.float64).eps


class CappedSimplex(Geometry):
    """{0 ≤ x ≤ cap : Σx = total}, with ψ(x) = ‖x‖²/2.

    With cap = 1/(α·dim), the largest ⟨x, losses⟩ is the mean of the worst share α of the losses,
    their conditional value at risk.

    >>> CappedSimplex(3, cap=0.5).project(torch.tensor([4.0, 0.25, 0.0]))
    tensor([0.5000, 0.3750, 0.1250])
    """

    nonnegative = True
    _stacked = ("cap", "total", "_whole", "_full")

    def __init__(self, dim: int, cap: float | Tensor, total: float | Tensor = 1.0) -> None:
        self._built_from = sources.of(dim=dim, cap=cap, total=total)
        cap, total = sources.number(cap), sources.number(total)
        self.dim = arguments.count("a capped simplex's dim", dim)
        self.total = arguments.positive("a capped simplex's total", total)
        self.cap = min(arguments.positive("a capped simplex's cap", cap), self.total)
        self.shape = (self.dim,)
        places = self.total / self.cap
        if places > self.dim * (1 + _ROUNDING):
            raise InputError(
                f"the capped simplex is empty: {self.dim} entries of at most {cap} cannot sum to "
                f"{total}. The cap must be at least total/dim = {self.total / self.dim}."
            )
        self._whole = math.isclose(places, round(places), rel_tol=_ROUNDING)
        self._full = round(places) if self._whole else math.floor(places)

    def _limits(self, like: Tensor) -> tuple[Any, Any]:
        return placed_like(self.total, like), placed_like(self.cap, like)

    def _exact(self, shares: Tensor) -> Tensor:
        """If the caps alone can make the total, one entry would be left holding its rounding."""
        if not (self._agent_axis or self._whole):
            return shares
        total, cap = self._limits(shares)
        crumb = 4 * torch.finfo(shares.dtype).eps * total * placed_like(self._whole, shares)
        return torch.where(shares >= cap - crumb, cap, shares.masked_fill(shares <= crumb, 0))

    def project(self, point: Tensor) -> Tensor:
        problem = torch.zeros_like(point), -point, torch.ones_like(point)
        return self._exact(threshold.scaled_step(*problem, *self._limits(point)))

    def retract(self, point: Tensor) -> Tensor:
        # Each entry makes up the total in proportion to its room, which takes no search.
        total, cap = self._limits(point)
        point = threshold.within(point, cap)
        lacking = total - point.sum(-1, keepdim=True)
        room = torch.where(lacking > 0, cap - point, point)
        share = (lacking / room.sum(-1, keepdim=True)).nan_to_num(0, 0, 0).clamp(-1, 1)
        return point + share * room

    def linear_minimizer(self, direction: Tensor) -> Tensor:
        places = torch.arange(self.dim, dtype=torch.float64)
        rest = (self.total - self._full * self.cap) * (1 - self._whole)
        shares = (places < self._full).double() * self.cap + (places == self._full).double() * rest
        order = direction.argsort(dim=-1, stable=True)
        return torch.zeros_like(direction).scatter(-1, order, shares.to(direction).expand_as(order))

    def fit_steps(self, steps: Tensor) -> Tensor:
        return steps

    def scaled_step(self, point: Tensor, gradient: Tensor, steps: Tensor) -> Tensor:
        return self._exact(threshold.scaled_step(point, gradient, steps, *self._limits(point)))

    def linear_gain(self, point: Tensor, gradient: Tensor) -> Tensor:
        # Measured from the last entry that gets a share, no term is negative and none cancels.
        count: Any = self._full + 1 - self._whole
        if self._agent_axis:
            place = (count - 1).to(gradient.device, torch.int64).expand_as(gradient[..., :1])
            excess = gradient - gradient.sort(-1).values.gather(-1, place)
        else:
            excess = gradient - gradient.kthvalue(count, -1, True).values
        room = torch.where(excess > 0, point, point - placed_like(self.cap, point))
        return self.inner(excess, room).clamp_min(0)

    def proximal_step(
        self, point: Tensor, gradient: Tensor, steps: Tensor, penalty: Penalty
    ) -> Tensor:
        if l1_weight(penalty) is not None or not penalty.separable:
            return super().proximal_step(point, gradient, steps, penalty)
        moved = threshold.proximal_step(point, gradient, steps, penalty, *self._limits(point))
        return self._exact(moved)

    def _constraints(self) -> Constraints:
        return Constraints.shares(self.dim, self.total, self.cap, full=self._full == self.dim)

    def tangent(self, vector: Tensor) -> Tensor:
        return (vector - vector.mean(-1, keepdim=True)) * placed_like(self._full < self.dim, vector)

    def start(self) -> Tensor:
        even = torch.ones(self.shape, dtype=torch.float64) * (self.total / self.dim)
        return threshold.within(even, self.cap)

    def __repr__(self) -> str:
        limits = "each agent's own" if self._agent_axis else f"cap={self.cap}, total={self.total}"
        return f"{type(self).__name__}({self.dim}, {limits})"
