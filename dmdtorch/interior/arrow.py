"""The linear systems of a problem in parts, which meet only in the unknowns that they share.

Each part eliminates its own unknowns, and the Schur complements are averaged. Like a matrix's
shared rows, the shared entries of a product or a right side count by their mean over the parts.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from dmdtorch.interior.coupling import Coupled
from dmdtorch.interior.linear import REGULARISATION, Dense, refined, ruiz, times

# A part's own block may be singular where the whole is not, as for a free variable with a linear
# cost. Its pivots are then the regularisation, and its complement is exact only to eps over that.
# Such a part takes √eps instead, which refinement makes up for.
_LARGER_SHIFT = 1.5e-8


@dataclass(frozen=True)
class Arrow:
    """What `linear.Matrix` is to a batch of problems, in four blocks.

    Attributes:
        corner: `[1, shared, shared]`, the parts' mean.
        above: `[parts, shared, own]`.
        below: `[parts, own, shared]`.
        own: `[parts, own, own]`.
    """

    parts: Coupled
    corner: Tensor
    above: Tensor
    below: Tensor
    own: Tensor

    def split(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        return vector.index_select(1, self.parts.shared), vector.index_select(1, self.parts.own)

    def join(self, shared: Tensor, own: Tensor) -> Tensor:
        joined = own.new_empty(len(own), len(self.parts.mask))
        joined[:, self.parts.shared], joined[:, self.parts.own] = shared, own
        return joined

    def times(self, vector: Tensor) -> Tensor:
        shared, own = self.split(vector)
        return self.join(
            times(self.corner, shared[:1]) + times(self.above, own),
            times(self.below, shared) + times(self.own, own),
        )

    def agreed_times(self, vector: Tensor) -> Tensor:
        """`times`, with the mean taken."""
        return self.parts.agreed(self.times(vector))

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return type(self)(
            self.parts, *map(function, (self.corner, self.above, self.below, self.own))
        )

    @cached_property
    def sizes(self) -> Self:
        return self.map(torch.abs)

    def padded(self, parts: Coupled, corner: Tensor, own: Tensor) -> Self:
        """With further unknowns at the end, each of which meets only those of its own kind."""
        shared, more = corner.shape[1] - self.corner.shape[1], own.shape[1] - self.own.shape[1]
        above, below = pad(self.above, (0, more, 0, shared)), pad(self.below, (0, shared, 0, more))
        return type(self)(parts, corner, above, below, own)

    def bordered(self, border: Tensor) -> Self:
        (shared, own), corner = self.split(border), pad(self.corner, (0, 1, 0, 1))
        corner[:, -1, :-1] = corner[:, :-1, -1] = shared[:1]
        parts = Coupled(pad(self.parts.mask, (0, 1), value=True), self.parts.over)
        above, below = (
            torch.cat([self.above, own[:, None]], 1),
            torch.cat([self.below, own[..., None]], 2),
        )
        return type(self)(parts, corner, above, below, self.own)

    def plus(self, blocks: Sequence[tuple[int, Tensor]]) -> Self:
        corner, own = self.corner.clone(), self.own.clone()
        for start, block in blocks:
            kind = self.parts.mask[start]
            at, target = int((self.parts.mask[:start] == kind).sum()), corner if kind else own
            span = slice(at, at + block.shape[1])
            target[:, span, span] += block[: len(target)]
        return replace(self, corner=corner, own=own)

    def system(self, diagonal: Tensor, shift: Tensor | float = REGULARISATION) -> "ArrowSystem":
        return ArrowSystem(self, diagonal, shift)

    def solve_once(self, diagonal: Tensor, right: Tensor) -> Tensor:
        return self.system(diagonal).solve(right)

    def solve_on(self, free: Tensor, right: Tensor) -> Tensor:
        shared, own = self.split(free)
        sides = [(shared[:1], shared[:1]), (shared, own), (own, shared), (own, own)]
        blocks = zip((self.corner, self.above, self.below, self.own), sides, strict=True)
        kept = (block * rows[..., None] * columns[:, None] for block, (rows, columns) in blocks)
        return type(self)(self.parts, *kept).solve_once(1 - free, free * right)


def _largest(block: Tensor, scale: Tensor) -> Tensor:
    scaled = block * scale[:, None]
    return scaled.amax(2) if scaled.shape[2] else scaled.sum(2)


class ArrowSystem:
    """One factorisation, for any number of right sides."""

    def __init__(self, matrix: Arrow, diagonal: Tensor, shift: Tensor | float) -> None:
        shared, own = matrix.split(diagonal)
        corner, own = shared[:1].diag_embed().add_(matrix.corner), own.diag_embed().add_(matrix.own)
        self._matrix = matrix = replace(matrix, corner=corner, own=own)
        units, self._scale = matrix.split(self._equilibration())
        self._factorise(shift)
        growth = _largest(self._response.abs() / self._scale[..., None], units)
        if not (stable := growth.amax(1, keepdim=True) < 1 / _LARGER_SHIFT).all():
            self._factorise(
                shift * torch.where(stable, 1, _LARGER_SHIFT / REGULARISATION).to(growth)
            )
        # One product adds up the parts' complements, which together could fill the memory.
        added = torch.einsum("psi,pit->st", matrix.above, self._response)
        complement = corner - matrix.parts.mean(added[None])
        self._shared = Dense(complement, shift) if complement.numel() else torch.clone

    def _factorise(self, shift: Tensor | float) -> None:
        block = (self._matrix.own * self._scale[:, None]).mul_(self._scale[..., None])
        block.diagonal(0, 1, 2).add_(shift)
        self._factors = torch.linalg.lu_factor_ex(block)[:2]
        self._response = self._local(self._matrix.below)

    def _equilibration(self) -> Tensor:
        """A whole row shows an unknown's units, where its own block may be 0."""
        sizes = self._matrix.sizes

        def largest(scale: Tensor) -> Tensor:
            shared, own = sizes.split(scale)
            above = sizes.parts.largest(_largest(sizes.above, own))
            return sizes.join(
                _largest(sizes.corner, shared[:1]).maximum(above),
                _largest(sizes.own, own).maximum(_largest(sizes.below, shared)),
            )

        diagonal = sizes.join(sizes.corner.diagonal(0, 1, 2), sizes.own.diagonal(0, 1, 2))
        return ruiz(diagonal, largest)

    def _local(self, rights: Tensor) -> Tensor:
        scale = self._scale[..., None]
        return scale * torch.linalg.lu_solve(*self._factors, scale * rights)

    def roughly(self, right: Tensor) -> Tensor:
        matrix = self._matrix
        shared, own = matrix.split(right)
        own = self._local(own[..., None])[..., 0]
        shared = self._shared(matrix.parts.mean(shared - times(matrix.above, own)))
        return matrix.join(shared, own - times(self._response, shared))

    def solve(self, right: Tensor) -> Tensor:
        return refined(self.roughly, self._matrix.times, right)
