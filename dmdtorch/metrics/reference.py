"""Equilibria from a centralised solver that shares no update rule with the agents."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dmdtorch import arguments
from dmdtorch.errors import NumericalError
from dmdtorch.geometry import Simplex
from dmdtorch.graphs.links import column
from dmdtorch.metrics import linear_program
from dmdtorch.metrics.gap import central, certificate
from dmdtorch.problem.game import Game
from dmdtorch.problem.placed import PlacedGame

_STARTS = 4


@dataclass(frozen=True)
class Equilibrium:
    """A certified equilibrium.

    `unique` says of x and of y whether it is the only one: decided by linear programs for a
    matrix game, and otherwise by whether solves from several random starts end at one point.
    """

    x: Tensor
    y: Tensor
    value: float
    gap: float
    unique: tuple[bool, bool]


def _by_linear_program(placed: PlacedGame) -> tuple[Tensor, Tensor, tuple[bool, bool], float]:
    x_corners, y_corners = (g.total * torch.eye(g.size).to(placed.like) for g in placed.sets)  # type: ignore[attr-defined]
    # U is affine in x, so its value and gradient at one point give its value at every corner.
    x = placed.sets[0].start().to(placed.like)
    value, slope = placed.mean(x.expand(len(y_corners), -1), y_corners, wrt=[0])
    costs = (placed.signs[0] * (value + (x_corners - x) @ slope.T)).numpy()
    rows, columns = linear_program.minimax(costs)
    unique = (
        linear_program.is_only_optimum(costs, rows),
        linear_program.is_only_optimum(-costs.T, columns),
    )
    size = float(abs(costs).max())
    return torch.as_tensor(rows) @ x_corners, torch.as_tensor(columns) @ y_corners, unique, size


def _by_extragradient(
    placed: PlacedGame, tol: float, steps: int
) -> tuple[Tensor, Tensor, tuple[bool, bool], float]:
    """Korpelevich's method with a backtracked step, from several starts at once."""
    sets = placed.sets

    def field(points: list[Tensor]) -> list[Tensor]:
        return [sign * g for sign, g in zip(placed.signs, placed.mean(*points)[1:], strict=True)]

    def moved(points: list[Tensor], along: list[Tensor]) -> list[Tensor]:
        return [
            s.project(p - column(step, p) * g) for s, p, g in zip(sets, points, along, strict=True)
        ]

    def distance(left: list[Tensor], right: list[Tensor]) -> Tensor:
        return torch.cat([(a - b).flatten(1) for a, b in zip(left, right, strict=True)], 1).norm(
            dim=1
        )

    def gaps(points: list[Tensor], slopes: list[Tensor]) -> Tensor:
        return sets[0].linear_gain(points[0], slopes[0]) + sets[1].linear_gain(points[1], slopes[1])

    generator = torch.Generator().manual_seed(0)
    points = [placed.sample(team, _STARTS, generator) for team in (0, 1)]
    slopes = field(points)
    size = float(gaps(points, slopes).max())
    reach = max(float(geometry.extent().max()) for geometry in sets)
    step = torch.full((_STARTS,), reach**2 / (size or 1.0), dtype=torch.float64)
    for _ in range(steps):
        if not gaps(points, slopes).max() > tol * size:
            break
        ahead = moved(points, slopes)
        slopes_ahead = field(ahead)
        safe = step * distance(slopes_ahead, slopes) <= 0.8 * distance(ahead, points)
        points = [
            torch.where(column(safe, p), new, p)
            for p, new in zip(points, moved(points, slopes_ahead), strict=True)
        ]
        step = torch.where(safe, 1.05 * step, step / 2).clamp_max(1e6 * reach**2 / size)
        slopes = field(points)
    settled = bool(gaps(points, slopes).max() <= tol * size)
    x_unique, y_unique = (settled and bool((p - p[0]).abs().max() < 1e-6 * reach) for p in points)
    best = gaps(points, slopes).nan_to_num(torch.inf).argmin()
    return points[0][best], points[1][best], (x_unique, y_unique), size


def equilibrium(game: Game, *, tol: float = 1e-10, steps: int = 20_000) -> Equilibrium:
    """Solve `game` in one place: by HiGHS if it is a matrix game, otherwise by extragradient.

    Args:
        game: a convex-concave game.
        tol: the gap to certify, as a share of the payoffs' size.
        steps: the most extragradient iterations.

    Raises:
        NumericalError: if that gap is not reached.

    >>> from dmdtorch.games import matrix
    >>> equilibrium(matrix([[1, 2], [3, 1]], maximize=False)).x.tolist()  # doctest: +ELLIPSIS
    [0.666..., 0.333...]
    """
    tol, placed = arguments.positive("tol", tol), central(game)
    if all(isinstance(geometry, Simplex) for geometry in placed.sets) and all(placed.linear):
        x, y, unique, size = _by_linear_program(placed)
    else:
        x, y, unique, size = _by_extragradient(placed, tol, arguments.count("steps", steps))
    value, gap = map(float, certificate(placed, x[None], y[None]))
    if not gap + 0 * value <= tol * size:
        raise NumericalError(
            f"the reference solve failed: its gap is {gap:.3g}, above {tol * size:.3g}."
        )
    return Equilibrium(x, y, value, gap, unique)
