"""Telling a game with no saddle point from one whose saddle point is far away.

Growth alone proves nothing: a price may have a long way to climb. So the direction in which a team
travels is followed far beyond where it has got to. If its cost never turns up there, and the rival
has no reply, then no finite action is optimal.
"""

import torch
from torch import Tensor

from dmdtorch.problem.probing import TeamCost
from dmdtorch.problem.witness import dot

_FAR = 1e12
_SINGLE_COORDINATES = 4
# A slope that has shrunk this much, and is not 0, is fading and has not met a flat floor.
_FADED = 1e-9
# The share of a rival's slope that may be left over where its terms ought to cancel.
_CANCELLED = 1e-3


def endless(cost: TeamCost, point: Tensor, direction: Tensor) -> Tensor:
    """Which coordinates the set lets go on for ever, when all move as `direction` says."""
    if cost.geometry.bounded:
        return torch.zeros_like(point, dtype=torch.bool)
    reach = cost.reach(point)
    longest = (direction.abs() / reach).max().clamp_min(1e-300)
    far = point + _FAR * (direction / longest + 1e-2 * reach * direction.sign())
    return (cost.project(far) - point).abs() > 1e-3 * _FAR * reach


def _has_reply(cost: TeamCost, far: Tensor, point: Tensor, rival: Tensor, slack: float) -> bool:
    """Whether the rival can take back what the team gains by going from `point` to `far`."""
    other = cost.prober.teams[1 - cost.team]
    ends = torch.stack([point, far])
    values, slopes = other(rival.expand(2, -1), ends)
    costs, gains = cost.penalty(ends) - values, other.gain(rival, slopes)
    fall, slack = costs[0] - costs[1], slack + 2 * float(gains[0]) + 1e-13 * float(costs[0].abs())
    if not gains[1] <= fall + slack:
        return True
    if other.geometry.bounded:
        return False
    # That gain was local. Any slope towards infinity is a reply, unless it is what remains of
    # terms that cancel, which shows in how much it changes when the two teams are nudged.
    reach = other.reach(rival)
    step = 1e-3 / (slopes[1].abs() / reach).max().clamp_min(1e-300)
    pull = (other.project(rival - step * slopes[1]) - rival) / step
    nudged = cost.project(far + 0.5 * (far - point) * cost.noise(4))
    changes = other(rival + other.inward(rival.expand(4, -1)), nudged)[1] - slopes[1]
    allowed = _CANCELLED * changes.abs().amax(0) + (1e-9 * fall.abs() + slack) / reach
    return bool((endless(other, rival, pull) & ~(pull.abs() <= allowed)).any())


def _falls_for_ever(
    cost: TeamCost, point: Tensor, rival: Tensor, direction: Tensor, tol: float
) -> bool:
    """Whether the team's cost falls all along a ray through `point`, and has no floor on it."""
    rungs = 128 if cost.prober.budget > 256 else 48
    # Most rays turn up at once, which three points show.
    for multiples in (point.new_tensor([1.7, 30, 1e3]), _FAR ** torch.linspace(-0.16, 1, rungs)):
        multiples = multiples.to(point)[:, None]
        here, beyond = (cost.project(point + (s * multiples - 1) * direction) for s in (1, 1.01))
        values, slopes = cost(here, rival)
        moves = (beyond - here) / (0.01 * multiples)
        rates = dot(slopes, moves) + (cost.penalty(beyond) - cost.penalty(here)) / (
            0.01 * multiples[:, 0]
        )
        if (rates > 1e-13 * dot(slopes.abs(), moves.abs())).any():
            return False
    seen = (values + rates).isfinite() & moves.any(1)
    if not (seen & (multiples[:, 0] > 2)).any():
        return False
    falls = -rates[seen]
    fading = ((falls > 0) & (falls < _FADED * falls.max())).any() or 0 < falls[-1] < falls[0] / 1e3
    steady = seen[-1] and falls[-1] > tol * (direction.abs() / cost.reach(point)).max()
    return bool(fading or steady) and not _has_reply(cost, here[seen][-1], point, rival, tol)


def escaping(
    cost: TeamCost, point: Tensor, rival: Tensor, travels: list[Tensor], tol: float
) -> Tensor | None:
    """The coordinates that gain for ever by going on as in one of `travels`, if some do."""
    # A weight that multiplicative steps have all but erased would leave a fading slope of its own.
    other = cost.prober.teams[1 - cost.team]
    if other.geometry.entropic_simplices:
        rival = other.project(torch.where(rival.abs() < 1e-9 * rival.abs().max(), 0, rival))
    rays = [travel * endless(cost, point, travel) for travel in travels]
    for coordinate in rays[-1].abs().topk(min(cost.size, _SINGLE_COORDINATES)).indices:
        rays.append(rays[len(travels) - 1] * (torch.arange(cost.size).to(coordinate) == coordinate))
    for ray in rays:
        if ray.any() and _falls_for_ever(cost, point, rival, ray, tol):
            return ray.abs() > 1e-3 * ray.abs().max()
    return None
