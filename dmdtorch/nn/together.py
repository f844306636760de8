"""Many small games in one run of the interior point solver, which is central."""

import contextlib

import torch
from torch import Tensor

from dmdtorch.interior import Constraints, Solver, Status
from dmdtorch.nn.flat_games import Derivatives, Mean, matrices

# A smooth game takes half as many. One that is still running is not worth keeping all others for.
_MOST_STEPS = 50
# The share of the way to a random point by which the start avoids 0, where norms have a kink.
_NUDGE = 1e-3
# Convexity is tested at these distances from the answer, in widths of the set or in the answer's
# size, and at as many points anywhere.
_DISTANCES = (0.0, 0.1, 0.3, 1.0, 10.0, 1e3)
# Those points are moved this share of the way to the middle, off poles and guards at the boundary.
_MARGIN = 1e-3
# A cost that bends the wrong way by less than this share of its terms shows only rounding.
_VISIBLE = 1e-9


class _Field:
    """The gradient of each team's cost in its own action."""

    affine = False

    def __init__(self, mean: Mean) -> None:
        self._mean, self._signs = mean, mean.actions.signs

    def __call__(self, points: Tensor) -> Tensor:
        # A trial step may leave the objective's domain, and is then shortened.
        with contextlib.suppress(Exception):
            return self._signs * Derivatives(self._mean, points).slope.detach()
        return torch.full_like(points, torch.nan)

    def jacobian(self, points: Tensor) -> Tensor:
        with contextlib.suppress(Exception):
            return self._signs[:, None] * matrices(Derivatives(self._mean, points).hessian, points)
        return torch.full_like(points, torch.nan).diag_embed()


def solved(mean: Mean, form: Constraints, games: int, steps: int | None) -> tuple[Tensor, Tensor]:
    """A point for each game, and whether the solver had no further use for steps there."""
    solver, start = Solver(_Field(mean), form), form.inside.lerp(mean.actions.sample(1), _NUDGE)
    iterate, done = solver.start(start.expand(games, -1)), torch.zeros(games, 1, dtype=torch.bool)
    points = solver.point(iterate)
    for _ in range(min(steps or _MOST_STEPS, _MOST_STEPS)):
        iterate = solver.step(iterate)
        points = points.where(done, solver.point(iterate))
        done |= (iterate.quiet > 0) | (iterate.status != Status.RUNNING)
        if done.all():
            break
    done &= points.isfinite().all(1, keepdim=True)
    return points.where(done, start), done[:, 0]


def _bends_down(curvatures: Tensor) -> Tensor:
    # A unit diagonal keeps the eigenvalues' signs, and takes out the coordinates' units.
    sizes = curvatures.diagonal(0, 1, 2).abs()
    sizes = sizes.where(sizes > 0, curvatures.abs().amax(2))
    weights = sizes.rsqrt().nan_to_num(0, 0)
    scaled = (weights[:, None] * curvatures * weights[..., None]).nan_to_num(0, 0, 0)
    return torch.linalg.eigvalsh(scaled)[:, 0] < -_VISIBLE


def suspect(mean: Mean, answers: Tensor) -> Tensor:
    """Whether a game may not be convex-concave: its curvature is negative, or a slope falls."""
    actions, field = mean.actions, _Field(mean)
    samples, anywhere = actions.sample(2 * len(_DISTANCES)).chunk(2)
    moves = (samples - actions.middle)[:, None] * (answers.abs() / actions.extent).clamp_min(1)
    around = (answers + distance * move for distance, move in zip(_DISTANCES, moves, strict=True))
    points = [actions.each(lambda own, piece: own.retract(piece), point) for point in around]
    points = [p.lerp(actions.middle, _MARGIN).expand_as(answers) for p in (*points, *anywhere)]
    hull = actions.each(lambda own, piece: own.tangent(piece), torch.eye(actions.size).to(answers))
    found = torch.zeros(len(answers), dtype=torch.bool)
    for point, other in zip(points, points[-1:] + points[:-1], strict=True):
        slope, jacobian = field(point), field.jacobian(point)
        for team in (actions.signs > 0, actions.signs < 0):
            found |= _bends_down(hull[team] @ jacobian @ hull[team].T)
            there, move = field(other.where(team, point)), (other - point) * team
            rounding = _VISIBLE * ((there.abs() + slope.abs()) * move.abs()).sum(1)
            found |= ((there - slope) * move).sum(1) < -rounding
    return found
