"""Weights that must be spread out."""

import math

import torch
from torch import Tensor

from dmdtorch import arguments
from dmdtorch.errors import InputError
from dmdtorch.geometry import sources, threshold
from dmdtorch.geometry.base import Geometry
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

    def _exact(self, shares: Tensor) -> Tensor:
        """If the caps alone can make the total, one entry would be left holding its rounding."""
        if not self._whole:
            return shares
        crumb = 4 * torch.finfo(shares.dtype).eps * self.total
        return shares.masked_fill(shares <= crumb, 0).masked_fill(
            shares >= self.cap - crumb, self.cap
        )

    def project(self, point: Tensor) -> Tensor:
        problem = torch.zeros_like(point), -point, torch.ones_like(point)
        return self._exact(threshold.scaled_step(*problem, self.total, self.cap))

    def retract(self, point: Tensor) -> Tensor:
        # Each entry makes up the total in proportion to its room, which takes no search.
        point = point.clamp(0, self.cap)
        lacking = self.total - point.sum(-1, keepdim=True)
        room = torch.where(lacking > 0, self.cap - point, point)
        share = (lacking / room.sum(-1, keepdim=True)).nan_to_num(0, 0, 0).clamp(-1, 1)
        return point + share * room

    def linear_minimizer(self, direction: Tensor) -> Tensor:
        shares = torch.zeros(self.dim, dtype=torch.float64)
        shares[: self._full] = self.cap
        if not self._whole:
            shares[self._full] = self.total - self._full * self.cap
        order = direction.argsort(dim=-1, stable=True)
        return torch.zeros_like(direction).scatter(-1, order, shares.to(direction).expand_as(order))

    def fit_steps(self, steps: Tensor) -> Tensor:
        return steps

    def scaled_step(self, point: Tensor, gradient: Tensor, steps: Tensor) -> Tensor:
        return self._exact(threshold.scaled_step(point, gradient, steps, self.total, self.cap))

    def linear_gain(self, point: Tensor, gradient: Tensor) -> Tensor:
        # Measured from the last entry that gets a share, no term is negative and none cancels.
        excess = gradient - gradient.kthvalue(self._full + (not self._whole), -1, True).values
        return self.inner(excess, torch.where(excess > 0, point, point - self.cap)).clamp_min(0)

    def proximal_step(
        self, point: Tensor, gradient: Tensor, steps: Tensor, penalty: Penalty
    ) -> Tensor:
        if l1_weight(penalty) is not None or not penalty.separable:
            return super().proximal_step(point, gradient, steps, penalty)
        moved = threshold.proximal_step(point, gradient, steps, penalty, self.total, self.cap)
        return self._exact(moved)

    def _constraints(self) -> Constraints:
        if self._full == self.dim:
            return Constraints.around(point := CappedSimplex.start(self), point, point)
        return Constraints.shares(self.dim, self.total, self.cap)

    def tangent(self, vector: Tensor) -> Tensor:
        return (vector - vector.mean(-1, keepdim=True)) * (self._full < self.dim)

    def start(self) -> Tensor:
        return torch.full(self.shape, min(self.total / self.dim, self.cap), dtype=torch.float64)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.dim}, cap={self.cap}, total={self.total})"
