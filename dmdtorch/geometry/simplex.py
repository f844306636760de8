"""Mixed strategies and budgets."""

import copy
import functools
import math

import torch
from torch import Tensor

from dmdtorch import arguments
from dmdtorch.errors import InputError
from dmdtorch.geometry import sources, threshold
from dmdtorch.geometry.base import Geometry, placed_like
from dmdtorch.geometry.penalties import Penalty, l1_weight
from dmdtorch.interior import Constraints

MIRRORS = ("entropy", "euclidean")


@functools.cache
def _floors(dtype: torch.dtype) -> tuple[float, float]:
    floor = torch.finfo(dtype).tiny ** (1 / 3)
    return floor, 2 * math.log(floor)


class Simplex(Geometry):
    """{x ≥ 0 : Σx = total}, with ψ(x) = Σ x log x or ‖x‖²/2.

    Args:
        dim: the number of actions.
        total: the budget.
        mirror: "entropy" or "euclidean". By default the algorithm chooses: entropy for mirror
            descent, Euclidean for tracking.

    >>> Simplex(2).step(torch.tensor([0.5, 0.5]), torch.tensor([0.0, math.log(3)]), lr=1.0)
    tensor([0.7500, 0.2500])
    """

    nonnegative = True
    _stacked = ("total",)
    _built_from: sources.Sources | None = None  # An earlier release's pickle has none.

    def __init__(self, dim: int, total: float | Tensor = 1.0, *, mirror: str | None = None) -> None:
        self._built_from = sources.of(dim=dim, total=total, mirror=mirror)
        self.dim = arguments.count("a simplex's dim", dim)
        self.total = arguments.positive("a simplex's total", sources.number(total))
        self.mirror = None if mirror is None else arguments.choice("geometry", mirror, MIRRORS)
        self.shape = (self.dim,)

    @property
    def entropic(self) -> bool:
        return self.mirror != "euclidean"

    @property
    def entropic_simplices(self) -> int:
        return int(self.mirror == "entropy")

    def project(self, point: Tensor) -> Tensor:
        return threshold.project(point, placed_like(self.total, point))

    def linear_minimizer(self, direction: Tensor) -> Tensor:
        best = direction.argmin(-1, keepdim=True)
        return torch.zeros_like(direction).scatter(-1, best, 1.0) * placed_like(
            self.total, direction
        )

    def step(self, point: Tensor, gradient: Tensor, lr: float | Tensor) -> Tensor:
        if not self.entropic:
            return super().step(point, gradient, lr)
        # The exponent is at most 0, so nothing overflows. The two floors, far below rounding,
        # keep each product a normal number: a coordinate can always grow back.
        floor, least_exponent = _floors(point.dtype)
        exponent = (gradient.amin(-1, keepdim=True) - gradient) * lr
        growth = exponent.clamp_min_(least_exponent).exp_()
        total = placed_like(self.total, point)
        weights = point.clamp_min(floor * total) * growth
        mass = weights.sum(-1, keepdim=True)
        return weights.div_(mass if not self._agent_axis and total == 1 else mass / total)

    def fit_steps(self, steps: Tensor) -> Tensor:
        return super().fit_steps(steps) if self.entropic else steps

    def scaled_step(self, point: Tensor, gradient: Tensor, steps: Tensor) -> Tensor:
        if self.entropic:
            return super().scaled_step(point, gradient, steps)
        return threshold.scaled_step(point, gradient, steps, placed_like(self.total, point))

    def linear_gain(self, point: Tensor, gradient: Tensor) -> Tensor:
        return self.inner(point, gradient - gradient.amin(-1, keepdim=True)).clamp_min(0)

    def proximal_step(
        self, point: Tensor, gradient: Tensor, steps: Tensor, penalty: Penalty
    ) -> Tensor:
        if l1_weight(penalty) is not None or not penalty.separable:
            return super().proximal_step(point, gradient, steps, penalty)
        if self.mirror == "entropy":
            raise InputError(
                f"the entropy step on {self!r} has no exact form with {penalty!r}. "
                'Use geometry="euclidean".'
            )
        return threshold.proximal_step(
            point, gradient, steps, penalty, placed_like(self.total, point)
        )

    def _constraints(self) -> Constraints:
        return Constraints.shares(self.dim, self.total)

    def mirror_gradient(self, point: Tensor) -> Tensor:
        return point.log() + 1 if self.entropic else point

    def divergence(self, target: Tensor, point: Tensor) -> Tensor:
        if not self.entropic:
            return super().divergence(target, point)
        return (torch.xlogy(target, target) - torch.xlogy(target, point)).sum(-1)

    @property
    def modulus(self) -> float:
        return 1 / self.total if self.entropic else 1.0

    def norm(self, vector: Tensor) -> Tensor:
        return torch.linalg.vector_norm(vector, 1 if self.entropic else 2, dim=-1)

    def dual_norm(self, vector: Tensor) -> Tensor:
        return torch.linalg.vector_norm(vector, math.inf if self.entropic else 2, dim=-1)

    def tangent(self, vector: Tensor) -> Tensor:
        return vector - vector.mean(-1, keepdim=True)

    def start(self) -> Tensor:
        return torch.ones(self.shape, dtype=torch.float64) * (self.total / self.dim)

    def with_mirror(self, mirror: str, *, force: bool = False) -> Geometry:
        # A subclass brings a mirror map of its own.
        if type(self) is Simplex and (force or self.mirror is None):
            chosen = copy.copy(self)
            chosen.mirror = arguments.choice("geometry", mirror, MIRRORS)
            if self._built_from:
                chosen._built_from = sources.of(**self._built_from.arguments | {"mirror": mirror})
            return chosen
        return self

    def __repr__(self) -> str:
        total = "each agent's own" if self._agent_axis else self.total
        return f"{type(self).__name__}({self.dim}, total={total}, mirror={self.mirror!r})"
