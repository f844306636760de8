"""Telling a game with no saddle point from one whose saddle point is far away.

Growth alone proves nothing: a price may have a long way to climb. So the direction in which a team
travels is followed far beyond where it has got to. If its cost never turns up there, and the rival
has no reply, then no finite action is optimal.
"""

import torch
from torch import Tensor

from dmdtorch.certify.probing import TeamCost
from dmdtorch.certify.witness import dot

_FAR = 1e12
_SINGLE_COORDINATES, _MOST_RAYS = 4, 5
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


def _follow(
    cost: TeamCost, point: Tensor, rival: Tensor, rays: Tensor, multiples: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Points `[rays, multiples, size]`, how fast the cost falls there, and if it never rises.

    A ray's multiple 1 is `point`. Where the cost is not finite, the rate is NaN.
    """
    multiples = multiples.to(point)
    here, beyond = (
        cost.project(point + (share * multiples[:, None] - 1) * rays[:, None])
        for share in (1, 1.01)
    )
    (values, slopes), moves = cost(here, rival), beyond - here
    falls = cost.penalty(here) - cost.penalty(beyond) - dot(slopes, moves) + 0 * values
    # Along a face of answers that has no end, the cost is level but for rounding.
    falls = falls * (falls.abs() > 1e-13 * dot(slopes.abs(), moves.abs()))
    return here, falls / (0.01 * multiples), ~(falls < 0).any(1)


def _falls_for_ever(cost: TeamCost, point: Tensor, rival: Tensor, ray: Tensor, tol: float) -> bool:
    """Whether the team's cost falls all along a ray through `point`, and has no floor on it."""
    multiples = _FAR ** torch.linspace(-0.16, 1, 128 if cost.ample else 48)
    (points,), (falls,), (falling,) = _follow(cost, point, rival, ray[None], multiples)
    seen = falls.isfinite()
    if not (falling and seen[multiples > 2].any()):
        return False
    falls = falls[seen]
    fading = ((falls > 0) & (falls < _FADED * falls.max())).any() or 0 < falls[-1] < falls[0] / 1e3
    steady = seen[-1] and falls[-1] > tol * (ray.abs() / cost.reach(point)).max()
    return bool(fading or steady) and not _has_reply(cost, points[seen][-1], point, rival, tol)


def _balanced(cost: TeamCost, point: Tensor, rival: Tensor, ray: Tensor) -> Tensor:
    """The ray, adjusted a little if the rival's slopes towards infinity then cancel far along it.

    The multipliers of constraints that contradict each other grow in just such a proportion, but
    a run only sways about it.
    """
    other = cost.prober.teams[1 - cost.team]
    if other.geometry.bounded or not ray.any():
        return ray
    moving = ray.abs().topk(min(int(ray.count_nonzero()), cost.budget // 4)).indices
    parts = ray * torch.nn.functional.one_hot(moving, cost.size)
    rays = torch.cat([ray[None], ray + 1e-3 * parts])
    slopes = other(rival.expand(len(rays), -1), cost.project(point + _FAR * rays))[1]
    slopes = other.geometry.tangent(other.shaped(slopes)).reshape(slopes.shape)
    slopes = slopes[:, endless(other, rival, -slopes[0])].nan_to_num(0, 0, 0).cpu()
    shares = torch.linalg.pinv((slopes[0] - slopes[1:]).T / 1e-3, rtol=1e-6) @ slopes[0]
    return ray + shares.to(ray) @ parts if shares.abs().max() < 0.5 else ray


def _rays(cost: TeamCost, point: Tensor, rival: Tensor, travels: list[Tensor]) -> Tensor:
    """Ways to infinity: on as before, downhill, and along single coordinates of those."""
    slope, reach = cost(point, rival)[1].nan_to_num(0, 0, 0), cost.reach(point)
    pulls = (slope * reach).abs()
    outward = point - cost.geometry.start().to(point).flatten()
    downhill = -reach * slope * reach / pulls.max().clamp_min(1e-300)
    rays = [ray * endless(cost, point, ray) for ray in (*travels, outward, downhill)]
    rays.insert(0, _balanced(cost, point, rival, rays[0]))
    count = min(cost.size, _SINGLE_COORDINATES)
    farthest = rays[-2].abs().topk(count).indices
    faintest = torch.where(rays[-1] != 0, pulls, torch.inf).topk(count, largest=False).indices
    for chosen, ray in ((farthest, rays[-2]), (faintest, reach * rays[-1].sign())):
        rays.extend(ray * torch.nn.functional.one_hot(chosen, cost.size))
    stacked = torch.stack(rays)
    return stacked[stacked.any(1)]


def escaping(
    cost: TeamCost, point: Tensor, rival: Tensor, travels: list[Tensor], tol: float
) -> Tensor | None:
    """The coordinates that gain for ever on some way out, such as one of `travels`, if any do."""
    # A weight that multiplicative steps have all but erased would leave a fading slope of its own.
    other = cost.prober.teams[1 - cost.team]
    if other.geometry.entropic_simplices:
        rival = other.project(torch.where(rival.abs() < 1e-9 * rival.abs().max(), 0, rival))
    if not len(rays := _rays(cost, point, rival, travels)):
        return None
    # Most rays turn up at once, or are level, which a few points show.
    _, falls, falling = _follow(cost, point, rival, rays, torch.tensor([0.01, 0.9, 1.7, 30, 1e3]))
    for ray in rays[falling & (falls > 0).any(1)][:_MOST_RAYS]:
        if _falls_for_ever(cost, point, rival, ray, tol):
            return ray.abs() > 1e-3 * ray.abs().max()
    return None
