"""Several sets side by side."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from dmdtorch.errors import InputError
from dmdtorch.geometry.base import Geometry, Penalised
from dmdtorch.geometry.batches import Batches
from dmdtorch.geometry.penalties import Penalty
from dmdtorch.interior import Constraints


class Product(Geometry):
    """X₁ × X₂ × …, with ψ the sum of the parts' mirror maps. A point is one flat vector.

    Many parts of one built-in kind and shape are batched, wherever they stand.

    >>> from dmdtorch import Box, Simplex
    >>> both = Product(Simplex(2), Box(0, 4))
    >>> both.split(both.start().float())
    (tensor([0.5000, 0.5000]), tensor([2.]))
    """

    _batches: Batches | None = None  # An earlier release's pickle has none.

    def __init__(self, *parts: Geometry) -> None:
        if not parts or not all(isinstance(part, Geometry) for part in parts):
            raise InputError(
                "Product takes one or more sets, as in Product(Simplex(3), Box(0, 1))."
            )
        if any(isinstance(part, Penalised) for part in parts):
            raise InputError(
                "a part of a Product cannot have a penalty of its own. Penalise the whole "
                "product, with a weight of 0 on the other parts' coordinates."
            )
        self.parts = parts
        self.bounded = all(part.bounded for part in parts)
        self._sparse = any(part._sparse for part in parts)
        self._terms: dict[int, tuple[Penalty, list[Penalty]]] = {}
        self.shape = (sum(part.size for part in parts),)
        self._agent_axis = max(part._agent_axis for part in parts)
        self._batches = Batches.of(self._innermost())

    def _innermost(self) -> list[Geometry]:
        """The parts, with those of plain products in their place."""
        nested = (part._innermost() if type(part) is Product else [part] for part in self.parts)
        return [part for own in nested for part in own]

    def _with(self, parts: Sequence[Geometry]) -> Geometry:
        return Product(*parts)

    def _for_each_agent(self, point: Tensor) -> Tensor:
        """A single point stands for the same in all agents' sets."""
        if self._agent_axis and point.ndim == len(self.shape):
            return point.expand(*self._agent_axis, *self.shape)
        return point

    def split(self, point: Tensor) -> tuple[Tensor, ...]:
        """The point's parts, each in its own set's shape."""
        pieces = self._for_each_agent(point).split([part.size for part in self.parts], -1)
        return tuple(
            piece.reshape(*piece.shape[:-1], *part.shape)
            for part, piece in zip(self.parts, pieces, strict=True)
        )

    def _pieces(self, *points: Tensor) -> list[tuple[Any, ...]]:
        """Each part, or each batch of like parts, with its piece of each point."""
        if (batches := self._batches) is None:
            return list(zip(self.parts, *map(self.split, points), strict=True))
        pieces = (batches.split(self._for_each_agent(point)) for point in points)
        return list(zip(batches.sets, *pieces, strict=True))

    def _each(self, method: str, *points: Tensor) -> list[Tensor]:
        return [getattr(part, method)(*pieces) for part, *pieces in self._pieces(*points)]

    def _join(self, pieces: list[Tensor]) -> Tensor:
        if batches := self._batches:
            flat = batches.flat(pieces)
        else:
            pairs = zip(self.parts, pieces, strict=True)
            flat = [piece.flatten(-len(part.shape)) for part, piece in pairs]
        if self._agent_axis:
            batch = torch.broadcast_shapes(*(piece.shape[:-1] for piece in flat))
            flat = [piece.expand(*batch, piece.shape[-1]) for piece in flat]
        return batches.restored(torch.cat(flat, -1)) if batches else torch.cat(flat, -1)

    def _numbers(self, results: list[Tensor]) -> Tensor:
        """The parts' numbers for each point, along the first axis."""
        return self._batches.numbers(results) if self._batches else torch.stack(results)

    def _by_part(self, function: Callable[..., Tensor], *points: Tensor) -> Tensor:
        """The point that `function(part, *pieces)` gives, which must take any batch of them."""
        return self._join([function(*own) for own in self._pieces(*points)])

    def project(self, point: Tensor) -> Tensor:
        return self._join(self._each("project", point))

    def retract(self, point: Tensor) -> Tensor:
        return self._join(self._each("retract", point))

    def linear_minimizer(self, direction: Tensor) -> Tensor:
        return self._join(self._each("linear_minimizer", direction))

    def step(self, point: Tensor, gradient: Tensor, lr: float | Tensor) -> Tensor:
        # Folding lr into the gradient spares reshaping it for each part.
        return self._by_part(lambda part, *own: part.step(*own, 1.0), point, lr * gradient)

    def fit_steps(self, steps: Tensor) -> Tensor:
        return self._join(self._each("fit_steps", steps))

    def scaled_step(self, point: Tensor, gradient: Tensor, steps: Tensor) -> Tensor:
        return self._join(self._each("scaled_step", point, gradient, steps))

    def linear_gain(self, point: Tensor, gradient: Tensor) -> Tensor:
        return self._numbers(self._each("linear_gain", point, gradient)).sum(0)

    def _each_penalised(self, method: str, penalty: Penalty, *points: Tensor) -> list[Tensor]:
        # The parts' penalties are kept, since a compiled round refers to them after this call.
        if id(penalty) not in self._terms or self._terms[id(penalty)][0] is not penalty:
            batches = self._batches
            whole = batches.reordered(penalty) if batches else penalty
            shapes = batches.shapes if batches else [tuple(part.shape) for part in self.parts]
            starts = itertools.accumulate(map(math.prod, shapes), initial=0)
            terms = [whole._part(*own, self.size) for own in zip(starts, shapes, strict=False)]
            self._terms[id(penalty)] = penalty, terms
        groups = zip(self._pieces(*points), self._terms[id(penalty)][1], strict=True)
        return [getattr(part, method)(*pieces, term) for (part, *pieces), term in groups]

    def proximal_step(
        self, point: Tensor, gradient: Tensor, steps: Tensor, penalty: Penalty
    ) -> Tensor:
        if not penalty.separable:
            return super().proximal_step(point, gradient, steps, penalty)
        return self._join(self._each_penalised("proximal_step", penalty, point, gradient, steps))

    def proximal_gain(self, point: Tensor, gradient: Tensor, penalty: Penalty) -> Tensor:
        return self._numbers(self._each_penalised("proximal_gain", penalty, point, gradient)).sum(0)

    def _constraints(self) -> Constraints | None:
        return Constraints.joined(part._constraints() for part in self.parts)

    def mirror_gradient(self, point: Tensor) -> Tensor:
        return self._join(self._each("mirror_gradient", point))

    def divergence(self, target: Tensor, point: Tensor) -> Tensor:
        return self._numbers(self._each("divergence", target, point)).sum(0)

    @property
    def modulus(self) -> float:
        return min(part.modulus for part in self.parts)

    def norm(self, vector: Tensor) -> Tensor:
        return self._numbers(self._each("norm", vector)).norm(dim=0)

    def dual_norm(self, vector: Tensor) -> Tensor:
        return self._numbers(self._each("dual_norm", vector)).norm(dim=0)

    def tangent(self, vector: Tensor) -> Tensor:
        return self._join(self._each("tangent", vector))

    def contains(self, point: Tensor) -> Tensor:
        return self._numbers(self._each("contains", point)).all(0)

    def extent(self) -> Tensor:
        return self._join(self._each("extent"))

    def start(self) -> Tensor:
        return self._join(self._each("start"))

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        if batches := self._batches:
            samples, shapes = batches.samples(count, generator), batches.shapes
        else:
            samples = [part.sample(count, generator) for part in self.parts]
            shapes = [tuple(part.shape) for part in self.parts]
        # A part that is the same for all agents lacks their axis.
        axes = [1 + len(self._agent_axis) + len(shape) for shape in shapes]
        pairs = zip(samples, axes, strict=True)
        return self._join([own if own.ndim == wanted else own[:, None] for own, wanted in pairs])

    @property
    def entropic_simplices(self) -> int:
        return sum(part.entropic_simplices for part in self.parts)

    def with_mirror(self, mirror: str, *, force: bool = False) -> Geometry:
        return self._with([part.with_mirror(mirror, force=force) for part in self.parts])

    def _of_agents(self, agents: slice) -> Geometry:
        if not self._agent_axis:
            return self
        return self._with([part._of_agents(agents) for part in self.parts])

    def __repr__(self) -> str:
        return f"Product({', '.join(map(repr, self.parts))})"
