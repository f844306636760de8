"""The certificate that comes with every answer."""

from typing import Any

import torch
from torch import Tensor

from dmdtorch import arguments
from dmdtorch.errors import InputError
from dmdtorch.games.game import Game, GrowingGame
from dmdtorch.games.match import Match
from dmdtorch.geometry import Geometry


def linear_gain(geometry: Geometry, point: Tensor, gradient: Tensor) -> Tensor:
    """max over x′ of ⟨gradient, point − x′⟩: no convex cost with this gradient can fall further."""
    return geometry.inner(gradient, point - geometry.linear_minimizer(gradient)).clamp_min(0)


def feasible(geometry: Geometry, points: Tensor, like: Tensor) -> Tensor:
    """Widened points that were computed in `like`'s dtype, less the rounding that left the set."""
    if points.dtype == like.dtype:
        return points
    # Staying a hair inside keeps a logarithm finite wherever it was before.
    return geometry.project(points).lerp(geometry.start().to(points), 1e-15)


def listed_gap(match: Match, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """U and the gap at each of a batch of points, within the sets as they stand."""
    value, *gradients = match.mean(x, y)
    sides = zip(match.sets, (x, y), match.signs, gradients, strict=True)
    gains = [linear_gain(geometry, point, sign * slope) for geometry, point, sign, slope in sides]
    return value, gains[0] + gains[1]


def unlisted_gain(match: Match, y: Tensor) -> float:
    """What team 1 could gain against y, beyond its best listed action, by one not yet listed."""
    game = match.game
    if not isinstance(game, GrowingGame) or game.complete:
        return 0.0
    listed = match.mean(game.x.start().to(y)[None], y[None], wrt=[0])[1].min()
    return max(0.0, float(listed) - game.best_reply_value(y))


def certificate(match: Match, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """U, and a bound on its duality gap if it is convex-concave, at a batch of points."""
    value, gap = listed_gap(match, x, y)
    return value, gap + gap.new_tensor([unlisted_gain(match, point) for point in y])


def central(game: Game) -> Match:
    """The whole game in one place, in float64."""
    n1, n2 = (size or 1 for size in game.agents)
    return Match(game, (n1, n2), (game.x, game.y), torch.empty(0, dtype=torch.float64))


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
