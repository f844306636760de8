"""A convex set, and an ℓ₁ cost on it, in the form that the solver takes."""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import pad
from torch.utils._pytree import tree_map, tree_map_only

from dmdtorch import arguments
from dmdtorch.interior.linear import times

_ROUNDING = 64 * torch.finfo(torch.float64).eps
# A large system is solved less exactly, and projecting on it takes as long as solving the game.
_SPARSE_ROUNDING = 1e-12


class Sphere(NamedTuple):
    """‖z[start : start + len(centre)] − centre‖ ≤ radius, which has one entry."""

    start: int
    centre: Tensor
    radius: Tensor

    @property
    def block(self) -> slice:
        return slice(self.start, self.start + self.centre.shape[-1])


@dataclass(frozen=True)
class Constraints:
    """Flat float64 points z with low ≤ z ≤ high, A_eq·z = b_eq and A_ub·z ≤ b_ub.

    Where each problem of a batch has a set of its own, every tensor has that axis first. A single
    set's A_eq and A_ub may both be SciPy's CSR arrays, and its field must then give a `Sparse`.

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
    A_eq: Any
    b_eq: Tensor
    A_ub: Any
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
        equations: tuple[Any, Tensor] | None = None,
        inequalities: tuple[Any, Tensor] | None = None,
        spheres: tuple[Sphere, ...] = (),
        matrices: tuple[tuple[int, int], ...] = (),
        batch: tuple[int, ...] = (),
    ) -> Self:
        """The constraints that are given, and no others. Points and bounds may have any shape."""
        zeros = torch.zeros_like(inside)
        inside, low, high, zeros = (
            part.flatten(len(batch)) for part in (inside, zeros + low, zeros + high, zeros)
        )
        none = zeros.new_zeros(0, zeros.shape[-1]), zeros[..., :0]
        (A_eq, b_eq), (A_ub, b_ub) = equations or none, inequalities or none
        if batch:
            A_eq, A_ub = A_eq.expand(*batch, -1, -1), A_ub.expand(*batch, -1, -1)
        return cls(inside, low, high, A_eq, b_eq, A_ub, b_ub, zeros, spheres, matrices)

    @classmethod
    def shares(cls, count: int, total: Any, cap: Any = math.inf, *, full: Any = False) -> Self:
        """`count` numbers from 0 to `cap` that add up to `total`, and are fixed if `full`.

        Each of the three is a number, or `[problems, 1]`.
        """
        ones = torch.ones(count, dtype=torch.float64)
        even = (ones * (total / count)).minimum(ones * cap)
        batch, fixed = even.shape[:-1], torch.as_tensor(full) | (count == 1)
        if fixed.all():
            return cls.around(even, even, even, batch=batch)
        free = (~fixed).double()
        row = (ones * free).unsqueeze(-2), ones[:1] * free * total
        return cls.around(even, even * fixed, even.where(fixed, cap), equations=row, batch=batch)

    @classmethod
    def joined(cls, given: Iterable[Self | None]) -> Self | None:
        """The product of the sets; None if one of them has no such form."""
        if not (parts := _unless_lacking(given)):
            return None
        if batch := max(part.batch for part in parts):
            parts = [
                p if p.batch else p.dense()._mapped(lambda t: t.expand(*batch, *t.shape))
                for p in parts
            ]
        *starts, size = itertools.accumulate((part.size for part in parts), initial=0)
        placed = list(zip(starts, parts, strict=True))
        vectors = ("inside", "low", "high", "b_eq", "b_ub", "l1")

        def rows(name: str) -> Any:
            if any(part.is_sparse for part in parts):
                return sparse.block_diag([sparse.csr_array(getattr(p, name)) for p in parts], "csr")
            blocks = [pad(getattr(p, name), (at, size - at - p.size)) for at, p in placed]
            return torch.cat(blocks, -2)

        return cls(
            **{name: torch.cat([getattr(part, name) for part in parts], -1) for name in vectors},
            A_eq=rows("A_eq"),
            A_ub=rows("A_ub"),
            spheres=tuple(s._replace(start=at + s.start) for at, p in placed for s in p.spheres),
            matrices=tuple((at + start, n) for at, p in placed for start, n in p.matrices),
        )

    @classmethod
    def stacked(cls, given: Iterable[Self | None]) -> Self | None:
        """A batch of sets of one size; None unless they have balls and matrices in like places.

        A set with fewer rows than another gets rows that always hold.
        """
        parts = _unless_lacking(given)
        if (
            len({(tuple(s.block.indices(p.size) for s in p.spheres), p.matrices) for p in parts})
            != 1
        ):
            return None
        entries = [part.dense()._entries() for part in parts]
        for kind, right in (("eq", 0.0), ("ub", 1.0)):
            most = max(len(own[f"b_{kind}"]) for own in entries)
            for own in entries:
                more = most - len(own[f"b_{kind}"])
                own[f"A_{kind}"] = pad(own[f"A_{kind}"], (0, 0, 0, more))
                own[f"b_{kind}"] = pad(own[f"b_{kind}"], (0, more), value=right)
        return cls(
            **tree_map(
                lambda *own: torch.stack(own) if torch.is_tensor(own[0]) else own[0], *entries
            )
        )

    @property
    def size(self) -> int:
        return self.inside.shape[-1]

    @property
    def batch(self) -> tuple[int, ...]:
        return tuple(self.inside.shape[:-1])

    @property
    def is_sparse(self) -> bool:
        return not isinstance(self.A_eq, Tensor)

    def dense(self) -> Self:
        """The same, for a batch of problems or a dense Jacobian."""
        if not self.is_sparse:
            return self
        what = f"a dense copy of the constraints on {self.size:,} variables"
        arguments.fits_in_memory(what, 8 * self.size * (len(self.b_eq) + len(self.b_ub)))
        A_eq, A_ub = (torch.from_numpy(own.toarray()) for own in (self.A_eq, self.A_ub))
        return replace(self, A_eq=A_eq.to(self.inside), A_ub=A_ub.to(self.inside))

    def _entries(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _mapped(self, function: Callable[[Tensor], Tensor]) -> Self:
        return type(self)(**tree_map_only(Tensor, function, self._entries()))

    def of_problem(self, index: int | slice) -> Self:
        return self._mapped(lambda part: part[index]) if self.batch else self

    def to(self, device: torch.device) -> Self:
        return self if device == self.inside.device else self._mapped(lambda part: part.to(device))

    def hold(self, points: Tensor) -> bool:
        """Whether all these points meet the rows and lie in the balls, up to rounding."""
        rows, rounding, rights = self._rows
        return bool((times(rows, points) <= rights + times(rounding, points.abs())).all()) and all(
            ((points[:, ball.block] - ball.centre).norm(dim=1, keepdim=True) <= ball.radius).all()
            for ball in self.spheres
        )

    @cached_property
    def _rows(self) -> tuple[Any, Any, Tensor]:
        blocks = [self.A_eq, -self.A_eq, self.A_ub]
        rows = sparse.vstack(blocks) if self.is_sparse else torch.cat(blocks, -2)
        rounding = _SPARSE_ROUNDING if self.is_sparse else _ROUNDING
        return rows, rounding * abs(rows), torch.cat([self.b_eq, -self.b_eq, self.b_ub], -1)

    @property
    def unknowns(self) -> int:
        """The size of Newton's system: the coordinates, and a multiplier for each constraint."""
        singles = (own.view(-1, self.size).any(0) for own in (self.low == self.high, self.l1 != 0))
        rows = self.b_eq.shape[-1] + self.b_ub.shape[-1] + len(self.spheres)
        return self.size + rows + int(sum(own.sum() for own in singles))


def _unless_lacking(given: Iterable[Any]) -> list[Any]:
    """All of them, or none if one is None. Those after it are not worked out."""
    parts = []
    for part in given:
        if part is None:
            return []
        parts.append(part)
    return parts
