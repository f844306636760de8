"""A team's whole action as one flat point: the shared coordinates and every agent's block.

In it, a game with private variables is an ordinary game, which the observer certifies like any.
"""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from dmdtorch.geometry.base import Geometry, Penalised
from dmdtorch.geometry.penalties import Penalty
from dmdtorch.geometry.private import Private, Sharing, leaves
from dmdtorch.geometry.product import Product
from dmdtorch.interior import Constraints

# Written out for all agents, a larger set's constraints would be a dense matrix of no use.
_LARGEST_DENSE = 4000


class _Blocks(Product):
    """All agents' blocks of one private set. A penalty counts by its mean over them."""

    def __init__(self, block: Geometry, agents: int) -> None:
        super().__init__(block)
        self.shape, self.agents, self._agent_axis = (agents * block.size,), agents, ()

    def _innermost(self) -> list[Geometry]:
        return []

    def split(self, point: Tensor) -> tuple[Tensor, ...]:
        return (point.unflatten(-1, (self.agents, *self.parts[0].shape)),)

    def _join(self, pieces: list[Tensor]) -> Tensor:
        shape = (self.agents, *self.parts[0].shape)
        return pieces[0].expand(*pieces[0].shape[: -len(shape)], *shape).flatten(-len(shape))

    def _numbers(self, results: list[Tensor]) -> Tensor:
        return results[0].movedim(-1, 0)

    def proximal_step(
        self, point: Tensor, gradient: Tensor, steps: Tensor, penalty: Penalty
    ) -> Tensor:
        given = point, gradient * self.agents, steps / self.agents
        (point,), (gradient,), (steps,) = map(self.split, given)
        return self._join([self.parts[0].proximal_step(point, gradient, steps, penalty)])

    def proximal_gain(self, point: Tensor, gradient: Tensor, penalty: Penalty) -> Tensor:
        (point,), (gradient,) = self.split(point), self.split(gradient * self.agents)
        return self.parts[0].proximal_gain(point, gradient, penalty).mean(-1)

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        block = self.parts[0]
        points = block.sample(count * (1 if block._agent_axis else self.agents), generator)
        return points.reshape(count, self.size)

    def _constraints(self) -> Constraints | None:
        own = self.parts[0]._constraints() if self.size <= _LARGEST_DENSE else None
        return own and Constraints.joined(own.of_problem(agent) for agent in range(self.agents))

    def _with(self, parts: Sequence[Geometry]) -> Geometry:
        return _Blocks(parts[0], self.agents)

    def __repr__(self) -> str:
        return f"Private({self.parts[0]!r})"


class _Whole(Product):
    """Its parts take their terms of a penalty whether or not that is separable within them."""

    def _innermost(self) -> list[Geometry]:
        return []  # Each part batches its own.

    def proximal_step(
        self, point: Tensor, gradient: Tensor, steps: Tensor, penalty: Penalty
    ) -> Tensor:
        return self._join(self._each_penalised("proximal_step", penalty, point, gradient, steps))

    def _with(self, parts: Sequence[Geometry]) -> Geometry:
        return _Whole(*parts)


class _MeanPenalty(Penalty):
    """The agents' mean of a penalty on their rows."""

    def __init__(self, term: Penalty, row: Geometry, whole: _Whole, agents: int) -> None:
        sharing = Sharing.of(row)
        assert sharing is not None
        self._term, self._sharing, self._agents = term, sharing, agents
        self.separable, self._weights = term.separable, sharing.weights(agents)
        parts = leaves(row)
        within, starts = (
            itertools.accumulate((part.size for part in listed), initial=0)
            for listed in (parts, whole.parts)
        )
        self._parts = {
            start: term if part is row else term._part(at, tuple(part.shape), row.size)
            for part, at, start in zip(parts, within, starts, strict=False)
        }

    def value(self, point: Tensor) -> Tensor:
        values = self._term.value(self._sharing.rows(point, self._agents))
        if not self.separable:
            return values.mean(-1)
        return self._sharing.joined(values) * self._weights.to(point)

    def prox(self, point: Tensor, steps: Tensor) -> Tensor:
        steps = steps * self._weights.to(point)
        point, steps = (self._sharing.rows(given, self._agents) for given in (point, steps))
        return self._sharing.joined(self._term.prox(point, steps))

    def _part(self, start: int, shape: tuple[int, ...], size: int) -> Penalty:
        return self._parts[start]

    def __repr__(self) -> str:
        return repr(self._term)


def whole_set(row: Geometry, agents: int) -> Geometry:
    """The set of a team's whole actions, laid out as `Sharing` says, from that of its rows."""
    if not Sharing.of(row):
        return row
    whole = _Whole(
        *(_Blocks(own.parts[0], agents) if isinstance(own, Private) else own for own in leaves(row))
    )
    if isinstance(row, Penalised):
        return whole.penalised(_MeanPenalty(row.term, row.plain, whole, agents))
    return whole
