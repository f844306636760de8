"""The certificate that comes with every answer."""

from typing import Any

import torch
from torch import Tensor

from dmdtorch import arguments
from dmdtorch.errors import InputError
from dmdtorch.geometry import Geometry
from dmdtorch.problem.game import Game
from dmdtorch.problem.placed import PlacedGame


def linear_gain(geometry: Geometry, point: Tensor, gradient: Tensor) -> Tensor:
    """max over x′ of ⟨gradient, point − x′⟩: no convex cost with this gradient can fall further."""
    return geometry.linear_gain(point, gradient)


def feasible(geometry: Geometry, points: Tensor, like: Tensor) -> Tensor:
    """Widened points that were computed in `like`'s dtype, less the rounding that left the set."""
    if points.dtype == like.dtype:
        return points
    # Staying a hair inside keeps a logarithm finite wherever it was before.
    return geometry.project(points).lerp(geometry.start().to(points), 1e-15)


def penalised(placed: PlacedGame, objective: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """U, from the mean objective at these points: a penalty is a cost to its own team."""
    first, second = placed.sets
    return objective + placed.signs[0] * (first.penalty(x) - second.penalty(y))


def listed_gap(placed: PlacedGame, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """U and the gap at each of a batch of points, within the sets as they stand."""
    value, *gradients = placed.mean(x, y)
    sides = zip(placed.sets, (x, y), placed.signs, gradients, strict=True)
    gains = [geometry.linear_gain(point, sign * slope) for geometry, point, sign, slope in sides]
    return penalised(placed, value, x, y), gains[0] + gains[1]


def certificate(placed: PlacedGame, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """U, and a bound on its duality gap if it is convex-concave, at a batch of points."""
    value, gap = listed_gap(placed, x, y)
    return value, gap + gap.new_tensor([placed.game.unlisted_gain(point) for point in y])


def central(game: Game) -> PlacedGame:
    """The whole game in one place, in float64."""
    n1, n2 = (size or 1 for size in game.agents)
    return PlacedGame(game, (n1, n2), (game.x, game.y), torch.empty(0, dtype=torch.float64))


def member(name: str, given: Any, geometry: Geometry) -> Tensor:
    """`given` as a float64 point of the set; outside it a gap would mean nothing."""
    point = torch.atleast_1d(arguments.finite_tensor(name, given))
    if point.shape != tuple(geometry.shape) or not geometry.contains(point):
        raise InputError(f"{name} is not a point of {geometry!r}.")
    return point


def evaluate(game: Game, x: Any, y: Any) -> tuple[float, float]:
    """The value U(x, y) and the gap of any pair of actions.

    The gap is max over x′, y′ of ⟨∇ₓU, x − x′⟩ − ⟨∇ᵧU, y − y′⟩, with x minimising. It bounds the
    duality gap of a convex-concave U from above, and equals it if U is bilinear.

    >>> from dmdtorch.games import matrix
    >>> evaluate(matrix([[1, -1], [-1, 1]]), x=[1, 0], y=[0.5, 0.5])
    (0.0, 1.0)
    """
    points = member("x", x, game.x)[None], member("y", y, game.y)[None]
    value, gap = certificate(central(game), *points)
    return float(value), float(gap)
