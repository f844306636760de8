"""The many like parts of a product, gathered so that one call serves each kind."""

from collections.abc import Hashable, Sequence
from typing import Self

import torch
from torch import Tensor

from dmdtorch.geometry.base import Geometry
from dmdtorch.geometry.penalties import Penalty
from dmdtorch.geometry.stacking import likeness, stacked

# Gathering fewer parts than this costs more than their separate calls.
_FEWEST = 5


class Batches:
    """A product's coordinates in another order, in which like parts stand side by side.

    Attributes:
        sets: one for each batch, and one for each part that is like too few others.
        shapes: of their points. A batch's has the axis of its parts first.
    """

    def __init__(self, parts: Sequence[Geometry], groups: Sequence[list[int]]) -> None:
        self.sets = [stacked([parts[at] for at in group]) for group in groups]
        self.shapes = [
            (len(group),) * (len(group) > 1) + tuple(own.shape)
            for own, group in zip(self.sets, groups, strict=True)
        ]
        places = torch.arange(sum(part.size for part in parts)).split([part.size for part in parts])
        self._order = torch.cat([places[at] for group in groups for at in group])
        self._back, self._in_order = self._order.argsort(), bool((self._order.diff() == 1).all())

    @classmethod
    def of(cls, parts: Sequence[Geometry]) -> Self | None:
        """None if no kind has enough parts."""
        kinds: dict[Hashable, list[int]] = {}
        for at, part in enumerate(parts):
            kinds.setdefault(("alone", at) if part._agent_axis else likeness(part), []).append(at)
        groups = [
            group
            for own in kinds.values()
            for group in ([own] if len(own) >= _FEWEST else [[at] for at in own])
        ]
        return cls(parts, sorted(groups)) if len(groups) < len(parts) else None

    def _moved(self, point: Tensor, order: Tensor) -> Tensor:
        return point if self._in_order else point.index_select(-1, order.to(point.device))

    def split(self, point: Tensor) -> tuple[Tensor, ...]:
        sizes = [torch.Size(shape).numel() for shape in self.shapes]
        pieces = zip(self._moved(point, self._order).split(sizes, -1), self.shapes, strict=True)
        return tuple(piece.unflatten(-1, shape) for piece, shape in pieces)

    def flat(self, pieces: Sequence[Tensor]) -> list[Tensor]:
        """One point of a set that is a batch's every part stands for all of them."""
        return [
            piece.expand(*piece.shape[: -len(shape)], *shape).flatten(-len(shape))
            for piece, shape in zip(pieces, self.shapes, strict=True)
        ]

    def restored(self, joined: Tensor) -> Tensor:
        return self._moved(joined, self._back)

    def numbers(self, results: Sequence[Tensor]) -> Tensor:
        pairs = zip(results, self.sets, self.shapes, strict=True)
        return torch.cat(
            [
                n.movedim(-1, 0) if len(shape) > len(own.shape) else n[None]
                for n, own, shape in pairs
            ]
        )

    def samples(self, count: int, generator: torch.Generator) -> list[Tensor]:
        found = []
        for own, shape in zip(self.sets, self.shapes, strict=True):
            copies = shape[0] if len(shape) > len(own.shape) and not own._agent_axis else 1
            points = own.sample(count * copies, generator)
            found.append(points.reshape(count, *shape) if copies > 1 else points)
        return found

    def reordered(self, penalty: Penalty) -> Penalty:
        return penalty if self._in_order else penalty._reordered(self._order)
