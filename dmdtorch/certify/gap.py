"""The certificate that comes with every answer."""

import functools
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from dmdtorch import arguments
from dmdtorch.certify import bundle, convexity, tangents
from dmdtorch.certify.probing import Prober
from dmdtorch.errors import InputError
from dmdtorch.geometry import Geometry
from dmdtorch.geometry.base import Penalised
from dmdtorch.problem.game import Game
from dmdtorch.problem.placed import PlacedGame

TIGHT = 1.25
"""A tightened gap aims to be within this factor of the duality gap."""


@dataclass
class Gaps:
    """U and the gap within the actions listed so far, at each of a batch of points.

    Attributes:
        unchecked: what the gaps would be if autograd's gradients were taken on trust.
    """

    values: list[float]
    gaps: list[float]
    unchecked: list[float]


def feasible(geometry: Geometry, points: Tensor, like: Tensor) -> Tensor:
    """Widened points that were computed in `like`'s dtype, less the rounding that left the set."""
    if points.dtype == like.dtype:
        return points
    # Staying a hair inside keeps a logarithm finite wherever it was before.
    return geometry.project(points).lerp(geometry.start().to(points), 1e-15)


def value(placed: PlacedGame, x: Tensor, y: Tensor) -> Tensor:
    """U at a batch of points, penalties included."""
    return placed.whole.mean(x, y, wrt=())[0] + placed.whole.penalties(x, y)


class Certifier:
    """Bounds the duality gap of a game that is placed in float64. All ranks call it together.

    Its points are whole actions.
    """

    def __init__(self, placed: PlacedGame) -> None:
        self.placed = placed.whole
        self.constructed = placed.game.convex_by_construction

    @functools.cached_property
    def prober(self) -> Prober:
        return Prober(self.placed)

    def agreed(self, decision: bool) -> bool:
        """Rank 0's decision, since all must take the same branch whatever their rounding."""
        return self.placed.ranks.lead(lambda: decision)

    def measure(self, x: Tensor, y: Tensor) -> Gaps:
        """The bound from one tangent for each team."""
        placed = self.placed
        objective, *gradients = placed.mean(x, y)
        slopes = [g if sign > 0 else -g for sign, g in zip(placed.signs, gradients, strict=True)]
        gains = [s.linear_gain(p, g) for s, p, g in zip(placed.sets, (x, y), slopes, strict=True)]
        gaps = unchecked = (gains[0] + gains[1]).tolist()

        def check() -> list[float]:
            points, flat = ([part.flatten(1) for part in pair] for pair in ((x, y), slopes))
            first, second = tangents.holding(self.prober, points, flat)
            return (first.gains + second.gains).tolist()

        if not (self.constructed or (placed.smooth[0] and self.agreed(sum(gaps) < torch.inf))):
            gaps = self.prober.run(check)
        if any(isinstance(geometry, Penalised) for geometry in placed.sets):
            objective = objective + placed.penalties(x, y)
        return Gaps(objective.tolist(), gaps, unchecked)

    def _tangents(self, points: list[Tensor]) -> list[tangents.Tangents]:
        """Both teams' tangents at one flat pair, as a batch of one."""
        teams, (x, y) = self.prober.teams, (point[None] for point in points)
        gradients = self.prober.mean(x, y, (0, 1))[1:]
        slopes = [cost.sign * g for cost, g in zip(teams, gradients, strict=True)]
        return tangents.holding(self.prober, [x, y], slopes)

    def tighten(
        self, x: Tensor, y: Tensor, *, enough: float = 0.0, ratio: float = TIGHT
    ) -> bundle.Bracket | None:
        """The gap of one pair from many tangents; None if no kink keeps one from being enough."""
        points = [x.flatten(), y.flatten()]

        def search() -> bundle.Bracket | None:
            found = self._tangents(points)
            # No combination of tangents can see below the rounding of the values.
            size = float(self.prober.teams[0](*points)[0].abs())
            goal = max(enough, 64 * torch.finfo(x.dtype).eps * size)
            gains = [float(side.gains) for side in found]
            sides = [
                (cost, points[cost.team], points[1 - cost.team], side.slopes[0], gain)
                for cost, side, gain in zip(self.prober.teams, found, gains, strict=True)
            ]
            order = sorted((0, 1), key=lambda team: -gains[team])
            if not goal < sum(gains) < torch.inf or not any(
                found[team].tied or bundle.kinked(*sides[team])
                for team in order
                if gains[team] > sum(gains) / 10
            ):
                return None
            total = bundle.Bracket(0.0, 0.0)
            # The first team leaves the second what it needs, up to half.
            share = max(goal / 2, goal - gains[order[1]])
            for team in order:
                own = bundle.Bracket(0.0, gains[team])
                if own.upper > share:
                    own = bundle.tighten(*sides[team], enough=share, ratio=ratio)
                total = bundle.Bracket(
                    total.lower + own.lower,
                    total.upper + own.upper,
                    total.violation or own.violation,
                )
                share = goal - own.upper if own.upper < goal else (ratio - 1) * own.upper / 2
            return total

        return self.prober.run(search)

    def violation(self, x: Tensor, y: Tensor, *, thorough: bool) -> str | None:
        """Test the tangents at an answer against U's values, and if `thorough` U's curvature."""
        points = [x.flatten(), y.flatten()]

        def search() -> str | None:
            for cost, side in zip(self.prober.teams, self._tangents(points), strict=True):
                pair = points[cost.team], points[1 - cost.team]
                found = convexity.check_tangent(cost, *pair, side.slopes[0], float(side.errors))
                if thorough and not found:
                    found = convexity.violation_near(cost, *pair)
                if found:
                    return found
            return None

        return self.prober.run(search)


def certificate(placed: PlacedGame, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """U, and a bound on its duality gap if it is convex-concave, at a batch of points."""
    certifier = Certifier(placed)
    found = certifier.measure(x, y)
    for row in range(len(x)):
        if not certifier.constructed and placed.game.convex is not False:
            tight = certifier.tighten(x[row], y[row])
            if tight and not tight.violation:
                found.gaps[row] = min(found.gaps[row], tight.upper)
        found.gaps[row] += placed.game.unlisted_gain(y[row])
    return x.new_tensor(found.values), x.new_tensor(found.gaps)


def central(game: Game, agents: int = 1) -> PlacedGame:
    """The whole game in one place, in float64, with teams of `agents` if any size will do."""
    n1, n2 = (size or agents for size in game.agents)
    return PlacedGame(game, (n1, n2), (game.x, game.y), torch.empty(0, dtype=torch.float64))


def member(name: str, given: Any, geometry: Geometry) -> Tensor:
    """`given` as a float64 point of the set; outside it a gap would mean nothing."""
    point = torch.atleast_1d(arguments.finite_tensor(name, given))
    if point.shape != tuple(geometry.shape) or not geometry.contains(point):
        raise InputError(f"{name} is not a point of {geometry!r}.")
    return point


def whole_action(placed: PlacedGame, team: int, given: Any) -> Tensor:
    """`member` for a team's action as users write it, which may have a row for each agent."""
    name, sharing, geometry = "xy"[team], placed.sharing[team], placed.whole.sets[team]
    if sharing is None:
        return member(name, given, geometry)
    rows = arguments.finite_tensor(name, given)
    if rows.shape != (shape := (placed.agents[team], *sharing.shape)):
        raise InputError(
            f"{name} has shape {tuple(rows.shape)}. With Private variables it has a row for each "
            f"agent, and shape {shape}."
        )
    if not torch.allclose(shared := sharing.shared(rows), shared[:1], 1e-6, 0):
        raise InputError(f"the rows of {name} differ in their shared coordinates.")
    return member(name, sharing.joined(rows), geometry)


def evaluate(game: Game, x: Any, y: Any) -> tuple[float, float]:
    """The value U(x, y) and the gap of any pair of actions.

    With x minimising, the gap is max over x′, y′ of ⟨∇ₓU, x − x′⟩ − ⟨∇ᵧU, y − y′⟩, and on a kink
    the smaller bound that a combination of tangents gives. It is at least the duality gap if U is
    convex-concave, which this function does not test, and equals it if U is bilinear.

    >>> from dmdtorch.games import matrix
    >>> evaluate(matrix([[1, -1], [-1, 1]]), x=[1, 0], y=[0.5, 0.5])
    (0.0, 1.0)
    """
    teams = zip("xy", (x, y), game.team_sharing, strict=True)
    rows = (torch.atleast_1d(arguments.finite_tensor(name, own)) for name, own, has in teams if has)
    placed = central(game, max(map(len, rows), default=1))
    found, gap = certificate(
        placed, *(whole_action(placed, *own)[None] for own in enumerate((x, y)))
    )
    return float(found), float(gap)
