"""A batch of games as the equilibrium layer computes with it: centrally, in float64, on the CPU.

A point is `[games, size]`, with both teams' actions in one flat row.
"""

import contextlib
import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from dmdtorch.errors import InputError
from dmdtorch.geometry import Geometry, Penalised
from dmdtorch.nn.prox import euclidean
from dmdtorch.problem import adapters
from dmdtorch.problem.costs import rows_of
from dmdtorch.problem.data import Data, leaves, map_data
from dmdtorch.problem.game import Objective

LIKE = torch.empty(0, dtype=torch.float64)
TINY = 1e-150
"""A point within this share of a set's width from its end is on it. Its square is a number."""


class Actions:
    """Both teams' sets, with their penalties and with Euclidean steps.

    Attributes:
        signs: for each coordinate, what turns U into its team's cost.
        middle: a point well inside.
        extent: a length for each coordinate.
        ends: `[3, size]`: 0, and the values at which the sets end both ways.
        coarse: whether the set's steps round a coordinate next to 0 as they do the largest.
    """

    def __init__(self, sets: Sequence[Geometry], maximize: bool) -> None:
        self.sets = [euclidean(own) for own in sets]
        self.middle = torch.cat([own.start().flatten() for own in self.sets])
        self.extent = torch.cat([own.extent().flatten() for own in self.sets])
        self.size, self.signs = len(self.middle), torch.ones_like(self.middle)
        self.split(self.signs[None])[0 if maximize else 1].neg_()
        # No two entries are alike, so that both minimisers are corners.
        way = torch.arange(2, self.size + 2).to(LIKE).sqrt()
        ends = self.each(lambda own, piece: own.linear_minimizer(piece), torch.stack([way, -way]))
        self.ends, tiny = torch.cat([0 * way[None], ends]), TINY * self.middle * (ends == 0)
        lost = (self.projected(ends + tiny, tiny.abs().where(tiny != 0, 1)) == 0) & (tiny != 0)
        self.coarse = self.team_max(lost.to(ends)).any(0)

    def split(self, points: Tensor) -> list[Tensor]:
        pieces = zip(points.split([own.size for own in self.sets], 1), self.sets, strict=True)
        return [piece.reshape(len(points), *own.shape) for piece, own in pieces]

    def each(self, function: Callable[..., Tensor], *points: Tensor) -> Tensor:
        """`function(set, *pieces)` for both teams, joined."""
        teams = zip(self.sets, *map(self.split, points), strict=True)
        return torch.cat([function(own, *p).expand_as(p[0]).flatten(1) for own, *p in teams], 1)

    def team_max(self, vectors: Tensor) -> Tensor:
        return self.each(lambda own, piece: piece.abs().amax(own.axes, keepdim=True), vectors)

    def projected(self, points: Tensor, steps: Tensor) -> Tensor:
        """The nearest points, where a coordinate with a short step is moved the less."""

        def project(own: Geometry, piece: Tensor, lengths: Tensor) -> Tensor:
            plain = own.plain if isinstance(own, Penalised) else own
            return plain.scaled_step(piece, torch.zeros_like(piece), plain.fit_steps(lengths))

        return self.each(project, points, steps)

    def sample(self, count: int) -> Tensor:
        generator = torch.Generator().manual_seed(0)
        return torch.cat([own.sample(count, generator).flatten(1) for own in self.sets], 1)


def _widened(objective: Objective) -> Objective:
    """A module as the agents play it, in float64 and evaluation mode, on its live parameters."""
    if not isinstance(objective, nn.Module):
        return objective
    twin: Any = adapters.frozen(objective, LIKE)
    weights = {name: weight.to(LIKE) for name, weight in objective.named_parameters()}
    return lambda *inputs: torch.func.functional_call(twin, weights, inputs)


class Mean:
    """U without the penalties, with autograd's graph to the data and to all else that it uses.

    Args:
        data: `[games, agents, …]`.
    """

    def __init__(self, objective: Any, data: Data | None, actions: Actions) -> None:
        self.actions, self._listed = actions, isinstance(objective, tuple)
        functions = [_widened(own) for own in (objective if self._listed else [objective])]
        try:
            self._prepare(functions, data, integers_too=False)
        except InputError:  # Whole-number payoffs arrive as integers, which matrix products refuse.
            self._prepare(functions, data, integers_too=True)

    def _prepare(self, functions: list[Objective], data: Data | None, integers_too: bool) -> None:
        def widen(leaf: Tensor) -> Tensor:
            return leaf.to(LIKE) if integers_too or leaf.is_floating_point() else leaf.cpu()

        self._data = [] if data is None else [map_data(widen, data)]
        example = [part[0] for part in self.actions.split(self.actions.sample(1))]
        first = rows_of(self._data, 0)
        self._functions = [
            adapters.scalar(function, (*example, *rows_of(first, agent)), "the objective")
            for agent, function in enumerate(functions)
        ]

    def of(self, games: Sequence[int]) -> "Mean":
        """The same for some of the games."""
        if not self._data or len(games) == len(leaves(self._data[0])[0]):
            return self
        part = copy.copy(self)
        with torch.enable_grad():
            part._data = rows_of(self._data, list(games))
        return part

    def _one(self, x: Tensor, y: Tensor, *data: Data) -> Tensor:
        agents = len(leaves(data[0])[0]) if data else 1
        if agents > 1 and not self._listed:
            with contextlib.suppress(RuntimeError):
                return torch.vmap(functools.partial(self._functions[0], x, y))(*data).mean()
        each = enumerate(self._functions if self._listed else self._functions * agents)
        return torch.stack([own(x, y, *rows_of(data, agent)) for agent, own in each]).mean()

    def __call__(self, points: Tensor) -> Tensor:
        """The sum over the games, whose gradient in each row is that game's own."""
        x, y = self.actions.split(points)
        if len(points) > 1:
            with contextlib.suppress(RuntimeError):
                return torch.vmap(self._one)(x, y, *self._data).sum()
        games = range(len(points))
        return torch.stack([self._one(x[g], y[g], *rows_of(self._data, g)) for g in games]).sum()


class Derivatives:
    """A function's gradient at `points`, as `slope`, with the graph to differentiate it again."""

    @torch.enable_grad()
    def __init__(self, function: Callable[[Tensor], Tensor], points: Tensor) -> None:
        self._points = points.clone().requires_grad_()
        # The second term keeps a graph to the points even where the function is linear.
        value = function(self._points) + 0 * self._points.square().sum()
        (self.slope,) = torch.autograd.grad(value, self._points, create_graph=True)

    def hessian(self, vectors: Tensor) -> Tensor:
        """The Hessian's product with one vector for each game."""
        return torch.autograd.grad(self.slope, self._points, vectors, retain_graph=True)[0]


def matrices(product: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """`[games, size, size]`, from their products with vectors of the shape of `like`."""
    units = torch.eye(like.shape[1]).to(like)
    return torch.stack([product(unit.expand_as(like)) for unit in units], 2)
