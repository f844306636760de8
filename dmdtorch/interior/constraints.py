"""A convex set, and an ℓ₁ cost on it, in the form that the solver takes."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

_ROUNDING = 64 * torch.finfo(torch.float64).eps


class Sphere(NamedTuple):
    """‖z[start : start + len(centre)] − centre‖ ≤ radius."""

    start: int
    centre: Tensor
    radius: float


@dataclass(frozen=True)
class Constraints:
    """Flat float64 points z with low ≤ z ≤ high, A_eq·z = b_eq and A_ub·z ≤ b_ub.

    Attributes:
        inside: a point that meets every inequality strictly. Only a coordinate whose two bounds
            are equal may lie on them.
        l1: the weights of a cost Σ l1·|z|.
        spheres: balls that blocks of z lie in.
        matrices: (start, n) for each block of n² coordinates that is a semidefinite matrix. The
            equations must make it symmetric.
    """

    inside: Tensor
    low: Tensor
    high: Tensor
    A_eq: Tensor
    b_eq: Tensor
    A_ub: Tensor
    b_ub: Tensor
    l1: Tensor
    spheres: tuple[Sphere, ...] = ()
    matrices: tuple[tuple[int, int], ...] = ()

    @classmethod
    def around(
        cls,
        inside: Tensor,
        low: Tensor | float = -math.inf,
        high: Tensor | float = math.inf,
        *,
        equations: tuple[Tensor, Tensor] | None = None,
        inequalities: tuple[Tensor, Tensor] | None = None,
        spheres: tuple[Sphere, ...] = (),
        matrices: tuple[tuple[int, int], ...] = (),
    ) -> Self:
        """The constraints that are given, and no others. Points and bounds may have any shape."""
        zeros = torch.zeros_like(inside.flatten())
        low, high = (
            end.flatten() if isinstance(end, Tensor) else zeros + end for end in (low, high)
        )
        none = zeros.new_zeros(0, len(zeros)), zeros[:0]
        rows = (*(equations or none), *(inequalities or none))
        return cls(inside.flatten(), low, high, *rows, zeros, spheres, matrices)

    @classmethod
    def shares(cls, count: int, total: float, cap: float = math.inf) -> Self:
        """`count` numbers from 0 to `cap` that add up to `total`."""
        ones = torch.ones(1, count, dtype=torch.float64)
        even = ones[0] * (total / count)
        if count == 1:
            return cls.around(even, total, total)
        return cls.around(even, 0.0, cap, equations=(ones, total * ones[:, 0]))

    @classmethod
    def joined(cls, given: Iterable[Self | None]) -> Self | None:
        """The product of the sets; None if one of them has no such form."""
        parts = []
        for part in given:
            if part is None:
                return None
            parts.append(part)
        starts = itertools.accumulate((len(part.inside) for part in parts), initial=0)
        placed = list(zip(starts, parts, strict=False))
        vectors = ("inside", "low", "high", "b_eq", "b_ub", "l1")
        return cls(
            **{name: torch.cat([getattr(part, name) for part in parts]) for name in vectors},
            A_eq=torch.block_diag(*(part.A_eq for part in parts)),
            A_ub=torch.block_diag(*(part.A_ub for part in parts)),
            spheres=tuple(s._replace(start=at + s.start) for at, p in placed for s in p.spheres),
            matrices=tuple((at + start, n) for at, p in placed for start, n in p.matrices),
        )

    def to(self, device: torch.device) -> Self:
        if device == self.inside.device:
            return self
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        return type(self)(**tree_map_only(Tensor, lambda part: part.to(device), parts))

    def hold(self, points: Tensor) -> bool:
        """Whether all these points meet the rows and lie in the balls, up to rounding."""
        rows, rounding, rights = self._rows
        return bool((points.mm(rows) <= rights.addmm(points.abs(), rounding)).all()) and all(
            ((points[:, at : at + len(centre)] - centre).norm(dim=1) <= radius).all()
            for at, centre, radius in self.spheres
        )

    @cached_property
    def _rows(self) -> tuple[Tensor, Tensor, Tensor]:
        rows = torch.cat([self.A_eq, -self.A_eq, self.A_ub]).T
        return rows, _ROUNDING * rows.abs(), torch.cat([self.b_eq, -self.b_eq, self.b_ub])

    @property
    def unknowns(self) -> int:
        """The size of Newton's system: the coordinates, and a multiplier for each constraint."""
        single = int((self.low == self.high).sum() + self.l1.count_nonzero())
        return len(self.inside) + len(self.b_eq) + len(self.b_ub) + len(self.spheres) + single
