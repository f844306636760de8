"""A list of sets, one for each agent, as a single set whose points are `[..., agents, *shape]`."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from dmdtorch import control
from dmdtorch.geometry.ball import Ball
from dmdtorch.geometry.base import Geometry
from dmdtorch.geometry.box import Box, Orthant, Reals
from dmdtorch.geometry.capped_simplex import CappedSimplex
from dmdtorch.geometry.penalties import Penalty
from dmdtorch.geometry.product import Product
from dmdtorch.geometry.simplex import Simplex
from dmdtorch.geometry.spectrahedron import Spectrahedron
from dmdtorch.interior import Constraints

# The kinds whose methods broadcast over their `_stacked`. A subclass's methods may not.
_KINDS: dict[type, type[Geometry]] = {
    **dict.fromkeys((Box, Reals, Orthant), Box),
    **{kind: kind for kind in (Simplex, CappedSimplex, Ball, Spectrahedron)},
}


def stacked(sets: Sequence[Geometry]) -> Geometry:
    """Sets of one shape as one set, which is the first of them if they are all the same."""
    first, kind = sets[0], _KINDS.get(type(sets[0]))
    if all(own is first for own in sets):
        return first
    products = [own for own in sets if type(own) is Product]
    if len(products) == len(sets):
        if len({tuple(tuple(part.shape) for part in own.parts) for own in products}) == 1:
            return Product(*map(stacked, zip(*(own.parts for own in products), strict=True)))
    elif kind and len({(_KINDS.get(type(own)), vars(own).get("mirror")) for own in sets}) == 1:
        joined = object.__new__(kind)
        vars(joined).update(vars(first), _built_from=None, _agent_axis=(len(sets),))
        for name in kind._stacked:
            setattr(joined, name, _rows([getattr(own, name) for own in sets], len(first.shape)))
        vars(joined).pop("_everything", None)  # The first box's cache.
        joined.bounded = all(own.bounded for own in sets)
        return joined
    return OneByOne(sets)


def _rows(values: list[Any], axes: int) -> Tensor:
    if isinstance(values[0], Tensor):
        return torch.stack(values)
    return torch.tensor(values, dtype=torch.float64).view(-1, *[1] * axes)


def boxes(low: Tensor, high: Tensor) -> Box:
    """`stacked` boxes, straight from their bounds `[agents, …]`."""
    joined = Box(low, high)
    joined._agent_axis, joined.shape = joined.shape[:1], joined.shape[1:]
    return joined


class OneByOne(Geometry):
    """Sets of unlike kinds, polytopes and users' own sets, each of which serves its own agent."""

    def __init__(self, sets: Sequence[Geometry]) -> None:
        self.sets, self.shape, self._agent_axis = list(sets), tuple(sets[0].shape), (len(sets),)
        self.bounded = all(own.bounded for own in sets)

    def _each(self, method: str, *points: Tensor, more: Sequence[Any] = ()) -> Tensor:
        """A method that gives a point. A compiled round calls it back, and so does not grow."""
        lead = points[0].new_empty(*self._agent_axis, *self.shape)
        points = torch.broadcast_tensors(*points, lead)[:-1]

        def results(given: Sequence[Tensor]) -> Tensor:
            return self._results(method, given, more, -1 - len(self.shape))

        def fill(given: Sequence[Tensor], blanks: Sequence[Tensor]) -> None:
            blanks[0].copy_(results(given))

        if control.TRACER.get():
            return control.outside(fill, points, [points[0].new_empty(points[0].shape)])[0]
        return results(points)

    def _results(
        self, method: str, points: Sequence[Tensor], more: Sequence[Any] = (), axis: int = -1
    ) -> Tensor:
        """Each set's result at its own rows of `points`, with the agents along `axis`."""
        if not self.sets:
            return points[0].sum(self.axes) if axis == -1 else points[0]
        rows = (point.unbind(-1 - len(self.shape)) for point in torch.broadcast_tensors(*points))
        calls = zip(self.sets, *rows, strict=True)
        return torch.stack([getattr(own, method)(*given, *more) for own, *given in calls], axis)

    def project(self, point: Tensor) -> Tensor:
        return self._each("project", point)

    def retract(self, point: Tensor) -> Tensor:
        return self._each("retract", point)

    def linear_minimizer(self, direction: Tensor) -> Tensor:
        return self._each("linear_minimizer", direction)

    def step(self, point: Tensor, gradient: Tensor, lr: float | Tensor) -> Tensor:
        return self._each("step", point, lr * gradient, more=[1.0])

    def fit_steps(self, steps: Tensor) -> Tensor:
        return self._each("fit_steps", steps)

    def scaled_step(self, point: Tensor, gradient: Tensor, steps: Tensor) -> Tensor:
        return self._each("scaled_step", point, gradient, steps)

    def proximal_step(
        self, point: Tensor, gradient: Tensor, steps: Tensor, penalty: Penalty
    ) -> Tensor:
        return self._each("proximal_step", point, gradient, steps, more=[penalty])

    def tangent(self, vector: Tensor) -> Tensor:
        return self._each("tangent", vector)

    def linear_gain(self, point: Tensor, gradient: Tensor) -> Tensor:
        return self._results("linear_gain", (point, gradient))

    def proximal_gain(self, point: Tensor, gradient: Tensor, penalty: Penalty) -> Tensor:
        return self._results("proximal_gain", (point, gradient), [penalty])

    def _listed(self, method: str) -> Tensor:
        rows = [getattr(own, method)() for own in self.sets]
        return torch.stack(rows) if rows else torch.zeros(0, *self.shape, dtype=torch.float64)

    def extent(self) -> Tensor:
        return self._listed("extent")

    def start(self) -> Tensor:
        return self._listed("start")

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        if not self.sets:
            return super().sample(count, generator)
        return torch.stack([own.sample(count, generator) for own in self.sets], 1)

    def _constraints(self) -> Constraints | None:
        return Constraints.stacked(own._constraints() for own in self.sets)

    @property
    def entropic_simplices(self) -> int:
        return max((own.entropic_simplices for own in self.sets), default=0)

    def _with(self, sets: list[Geometry]) -> Geometry:
        other = copy.copy(self)
        other.sets, other._agent_axis = sets, (len(sets),)
        return other

    def with_mirror(self, mirror: str, *, force: bool = False) -> Geometry:
        return self._with([own.with_mirror(mirror, force=force) for own in self.sets])

    def _of_agents(self, agents: slice) -> Geometry:
        return self._with(self.sets[agents])

    def __repr__(self) -> str:
        return " or ".join(sorted({type(own).__name__ for own in self.sets}))
