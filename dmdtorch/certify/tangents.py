"""Tangents that hold, even where autograd's gradient is not a subgradient.

At a tie inside relu, abs, max or where, autograd picks a derivative for each operation alone, and
their sum can be the slope of no tangent. At generic points it is right, and a limit of right
gradients is a subgradient. So the gradient at a point is trusted if the gradients at two generic
points beside it lead up to it. If they do not, the tangent at one of those points is used.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from dmdtorch.certify.probing import Prober, TeamCost
from dmdtorch.certify.witness import dot

# How far the generic points lie, in long moves. Rounding may swallow a short offset and leave the
# tie in place, so what the shorter ones give must first stand a test against the cost's values.
_OFFSETS = (1e-6, 1e-9, 1e-12)
_TEST_DISTANCES = (1e-8, 1e-6, 1e-4, 1e-2, 1.0)


@dataclass
class Tangents:
    """One team's tangents at a batch of flat points, each with its rival fixed.

    Attributes:
        errors: how far each lies below the cost at its point.
        gains: the most that the team could gain, by that tangent.
        tied: where autograd's own gradient was not trusted.
    """

    slopes: Tensor
    errors: Tensor
    gains: Tensor
    tied: Tensor


def _moves(cost: TeamCost, points: Tensor) -> Tensor:
    """Offsets to the nearest generic points, long enough to show in the points' own digits."""
    digits = 1e-11 * (points.abs() / cost.reach(points)).amax(-1, keepdim=True)
    return digits.clamp(_OFFSETS[0], 0.5) * cost.inward(points)


def _lead_up(slopes: Tensor, near: Tensor, far: Tensor) -> Tensor:
    """Whether the gradients one and two offsets away extrapolate to `slopes`."""
    change = (far - near).abs()
    rounding = (1e-7 * change + 1e-13 * near.abs()).amax(-1, keepdim=True)
    return ((slopes + far - 2 * near).abs() - 1e-3 * change - rounding <= 0).all(-1)


def _hold(cost: TeamCost, points: Tensor, rivals: Tensor, slopes: Tensor, errors: Tensor) -> Tensor:
    """Whether the tangents stay below the cost, both ways along the first one's slope."""
    reach = cost.reach(points)
    downhill = reach * torch.nn.functional.normalize(reach * slopes[0], dim=-1, eps=1e-300)
    distances = points.new_tensor([0, *_TEST_DISTANCES, *(-d for d in _TEST_DISTANCES)])
    others = cost.shift(points, -distances.view(-1, 1, 1) * downhill)
    others[0] = points
    values, offsets = cost(others, rivals)[0], (others - points)[:, None]
    rises = (values - values[0])[:, None]
    rounding = 1e-6 * dot(slopes.abs(), offsets.abs()) + 1e-13 * values[0].abs()
    return ~(dot(slopes, offsets) - errors - rises > rounding).any(0)


def _beside(cost: TeamCost, points: Tensor, rivals: Tensor, own: Tensor) -> Tangents:
    """The best tangents that hold at points where the gradients `own` are in doubt."""
    shares = points.new_tensor([[1, 2]]).T * points.new_tensor(_OFFSETS) / _OFFSETS[0]
    others = points + shares[..., None, None] * _moves(cost, points)
    values, slopes = cost(torch.cat([points[None], others.flatten(0, 1)]), rivals)
    near, far = slopes[1:].view_as(others)
    trusted = _lead_up(own, near, far)
    errors = values[0] - values[1 : 1 + len(near)] + dot(near, others[0] - points)
    errors = torch.where(trusted, 0, errors.clamp_min(0))
    slopes = torch.where(trusted[..., None], own, near)
    usable = slopes.isfinite().all(-1)
    gains = errors + cost.gain(points, slopes.nan_to_num(0, 0, 0))
    gains = torch.where(usable, gains.nan_to_num(torch.inf, torch.inf), torch.inf)
    if (gains[1:] < gains[0]).any():
        holding = _hold(cost, points, rivals, slopes.nan_to_num(0, 0, 0), errors)
        gains[1:] = torch.where(holding[1:], gains[1:], torch.inf)
    best = gains.argmin(0), torch.arange(len(points))
    return Tangents(slopes[best], errors[best], gains[best], ~trusted[best])


def trusting(cost: TeamCost, points: Tensor, slopes: Tensor) -> Tangents:
    """Tangents with these slopes, for a cost that is known to have no ties."""
    errors = points.new_zeros(len(points))
    return Tangents(slopes, errors, cost.gain(points, slopes), errors.bool())


def holding(prober: Prober, points: list[Tensor], slopes: list[Tensor]) -> list[Tangents]:
    """Both teams' tangents at pairs of points, from autograd's gradients of their costs there."""
    moves = [_moves(*pair) for pair in zip(prober.teams, points, strict=True)]
    # Moving both teams at once serves the usual case, with no tie, in a single batch.
    x, y = (torch.cat([p + move, p + 2 * move]) for p, move in zip(points, moves, strict=True))
    found = []
    for cost, nearby in zip(prober.teams, prober.mean(x, y, (0, 1))[1:], strict=True):
        own, rivals, given = points[cost.team], points[1 - cost.team], slopes[cost.team]
        doubtful = ~_lead_up(given, *(cost.sign * nearby).chunk(2))
        tangents = trusting(cost, own, given.nan_to_num(0, 0, 0))
        if doubtful.any():
            better = _beside(cost, own[doubtful], rivals[doubtful], given[doubtful])
            for name, rows in vars(better).items():
                getattr(tangents, name)[doubtful] = rows
        found.append(tangents)
    return found
