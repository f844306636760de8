"""Several sets side by side."""

import torch
from torch import Tensor

from dmdtorch.errors import InputError
from dmdtorch.geometry.base import Geometry


class Product(Geometry):
    """X₁ × X₂ × …, with ψ the sum of the parts' mirror maps. A point is one flat vector.

    >>> from dmdtorch import Box, Simplex
    >>> both = Product(Simplex(2), Box(0, 4))
    >>> [part.tolist() for part in both.split(both.start())]
    [[0.5, 0.5], [2.0]]
    """

    def __init__(self, *parts: Geometry) -> None:
        if not parts or not all(isinstance(part, Geometry) for part in parts):
            raise InputError(
                "Product takes one or more sets, as in Product(Simplex(3), Box(0, 1))."
            )
        self.parts = parts
        self.shape = (sum(part.size for part in parts),)

    def split(self, point: Tensor) -> tuple[Tensor, ...]:
        """The point's parts, each in its own set's shape."""
        pieces = point.split([part.size for part in self.parts], -1)
        return tuple(
            piece.reshape(*piece.shape[:-1], *part.shape)
            for part, piece in zip(self.parts, pieces, strict=True)
        )

    def _each(self, method: str, *points: Tensor) -> list[Tensor]:
        groups = zip(self.parts, *map(self.split, points), strict=True)
        return [getattr(part, method)(*pieces) for part, *pieces in groups]

    def _join(self, pieces: list[Tensor]) -> Tensor:
        pairs = zip(self.parts, pieces, strict=True)
        return torch.cat([piece.flatten(-len(part.shape)) for part, piece in pairs], -1)

    def project(self, point: Tensor) -> Tensor:
        return self._join(self._each("project", point))

    def linear_minimizer(self, direction: Tensor) -> Tensor:
        return self._join(self._each("linear_minimizer", direction))

    def step(self, point: Tensor, gradient: Tensor, lr: float | Tensor) -> Tensor:
        # Folding lr into the gradient spares reshaping it for each part.
        groups = zip(self.parts, self.split(point), self.split(lr * gradient), strict=True)
        return self._join([part.step(piece, move, 1.0) for part, piece, move in groups])

    def mirror_gradient(self, point: Tensor) -> Tensor:
        return self._join(self._each("mirror_gradient", point))

    def divergence(self, target: Tensor, point: Tensor) -> Tensor:
        return torch.stack(self._each("divergence", target, point)).sum(0)

    @property
    def modulus(self) -> float:
        return min(part.modulus for part in self.parts)

    def norm(self, vector: Tensor) -> Tensor:
        return torch.stack(self._each("norm", vector)).norm(dim=0)

    def dual_norm(self, vector: Tensor) -> Tensor:
        return torch.stack(self._each("dual_norm", vector)).norm(dim=0)

    def tangent(self, vector: Tensor) -> Tensor:
        return self._join(self._each("tangent", vector))

    def contains(self, point: Tensor) -> Tensor:
        return torch.stack(self._each("contains", point)).all(0)

    def extent(self) -> Tensor:
        return self._join([part.extent() for part in self.parts])

    def start(self) -> Tensor:
        return self._join([part.start() for part in self.parts])

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        return self._join([part.sample(count, generator) for part in self.parts])

    @property
    def entropic_simplices(self) -> int:
        return sum(part.entropic_simplices for part in self.parts)

    def with_mirror(self, mirror: str, *, force: bool = False) -> Geometry:
        return Product(*(part.with_mirror(mirror, force=force) for part in self.parts))

    def __repr__(self) -> str:
        return f"Product({', '.join(map(repr, self.parts))})"
