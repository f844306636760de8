"""The search for proof that a team's cost is not convex.

Random chords alone miss one concave direction among many, and a dent that is small beside the
set. So this looks along the axes of curvature too, and at all distances. Whatever it finds is
only a suspect until `witness` has confirmed it.
"""

import math

import torch
from torch import Tensor

from dmdtorch.certify import curvature, witness
from dmdtorch.certify.probing import TeamCost
from dmdtorch.certify.witness import dot

_MOST_BASES, _SUSPECTS, _CHORDS, _ZOOMS = 24, 6, 12, 4
# Tangents are taken this share of a long move inside the set. A guard such as clamp_min(1e-8)
# bends the cost the wrong way only closer to the boundary than that.
_MARGIN = 1e-3
# An unbounded set is searched to this many long moves from the point.
_FARTHEST = 1e3


def _span(cost: TeamCost, point: Tensor) -> float:
    """The width of the set, in long moves from `point`."""
    widest = float((cost.extent / cost.reach(point)).max())
    return widest if cost.geometry.bounded else max(widest, _FARTHEST)


def _scattered(cost: TeamCost, anchor: Tensor, count: int) -> Tensor:
    """Points inside the set: one beside `anchor`, then in turn anywhere and at any distance."""
    points = cost.sample(count)
    near = len(points[2::2])
    distances = torch.logspace(-2, math.log10(_span(cost, anchor)), near).to(anchor)
    points[2::2] = cost.shift(anchor, distances[:, None] * cost.reach(anchor) * cost.noise(near))
    points[0] = anchor
    return points + 0.01 * cost.inward(points)


def _rivals(rival: TeamCost, anchor: Tensor, count: int) -> Tensor:
    """Like `_scattered`, but with some next to corners, where one term of a mixture rules."""
    points = _scattered(rival, anchor, count)
    corners = rival.geometry.linear_minimizer(rival.shaped(rival.noise(len(points[3::3]))))
    points[3::3] = corners.reshape(-1, rival.size).lerp(points[3::3], _MARGIN)
    return points


def _distances(cost: TeamCost, point: Tensor, shortest: float, count: int) -> Tensor:
    ladder = torch.logspace(math.log10(shortest), math.log10(2 * _span(cost, point)), count)
    return torch.cat([-ladder.flip(0), ladder]).to(point)


def _lines(cost: TeamCost, bases: Tensor, directions: Tensor, distances: Tensor) -> Tensor:
    """`[lines, distances, size]`: points of the set along each direction, in long moves."""
    longest = (directions.abs() / cost.reach(bases)).amax(-1, keepdim=True).clamp_min(1e-300)
    return cost.shift(bases[:, None], distances[:, None] * (directions / longest)[:, None])


def _suspects(cost: TeamCost, scores: Tensor) -> tuple[Tensor, Tensor]:
    """The lines with the highest positive scores, and where in its row each has that score."""
    best, where = scores.nan_to_num(0, 0, 0).max(1)
    top = best.topk(min(len(best), _SUSPECTS if cost.ample else 1)).indices
    top = top[best[top] > 0]
    return top, where[top]


def _falling(cost: TeamCost, points: Tensor, slopes: Tensor, rivals: Tensor) -> str | None:
    """Look for two points of one line between which the slope falls."""
    offsets = points - points[:, points.shape[1] // 2, None]

    def around(products: Tensor, sign: int) -> Tensor:
        own = products.diagonal(dim1=1, dim2=2)
        return products + products.mT + sign * (own[:, None] + own[..., None])

    falls, swings = around(slopes @ offsets.mT, -1), around(slopes.abs() @ offsets.abs().mT, 1)
    lines, where = _suspects(cost, (falls / swings - 1e-12).flatten(1))
    if not len(lines):
        return None
    count = points.shape[1]
    ends = torch.stack([points[lines, where // count], points[lines, where % count]])
    return witness.falling_slope(cost, ends, rivals[lines])


def _zoom(cost: TeamCost, ends: Tensor, rivals: Tensor) -> str | None:
    """Close in on the part of each chord where the slope rises least, as at a concave kink."""
    shares = torch.linspace(0, 1, 17).to(ends)[:, None]
    rows, levels = torch.arange(len(rivals)), []
    for _ in range(_ZOOMS):
        points = ends[0, :, None].lerp(ends[1, :, None], shares)
        slopes = cost(points, rivals[:, None])[1]
        levels.append((points, slopes))
        rises = dot(slopes.diff(dim=1), points.diff(dim=1))
        padded = torch.cat([rises[:, 1:2], rises, rises[:, -2:-1]], 1)
        dips = rises - padded[:, 2:].minimum(padded[:, :-2])
        least = dips.nan_to_num(torch.inf).argmin(1)
        ends = torch.stack([points[rows, least], points[rows, least + 1]])
    points, slopes = (torch.cat(parts) for parts in zip(*levels, strict=True))
    return _falling(cost, points, slopes, rivals.repeat(_ZOOMS, 1))


def check_tangent(
    cost: TeamCost, point: Tensor, rival: Tensor, slope: Tensor, error: float = 0.0
) -> str | None:
    """Compare a tangent with the cost's values, from 1e-9 of a long move to across the set.

    The tangent has this slope, and lies `error` below the cost at `point`.
    """
    budget = cost.budget
    distances = _distances(cost, point, 1e-9, 10 if cost.ample else 4)
    if cost.ample:
        distances = torch.cat([distances, _distances(cost, point, 0.03, 12)])
    count = max(1, min(budget // 4 // len(distances), cost.size + 4))
    directions = torch.cat([(cost.reach(point) ** 2 * slope)[None], cost.noise(count - 1)])
    directions[1:] *= cost.reach(point)
    directions[4:] *= _some_axes(cost, len(directions[4:]))
    points = _lines(cost, point.expand_as(directions), directions, distances)
    values = cost(torch.cat([point[None], points.flatten(0, 1)]), rival)[0]
    rises, offsets = (values[1:] - values[0]).view(points.shape[:2]), points - point
    # Functions such as softplus are pieced together, with steps far below their general size.
    general = rises[:, distances.abs() > 0.01].abs().nan_to_num(torch.inf).median()
    swings = offsets.abs() @ slope.abs() + rises.abs() + general
    excess = offsets @ slope - error - rises - 1e-6 * swings - 1e-13 * values[0].abs()
    lines, where = _suspects(cost, excess)
    if not len(lines):
        return None
    ends = torch.stack([point.expand(len(lines), -1), points[lines, where]])
    return witness.failing_tangent(cost, ends, rival.expand(len(lines), -1), excess[lines, where])


def _some_axes(cost: TeamCost, count: int) -> Tensor:
    """Unit vectors of `count` coordinates at most, drawn without replacement."""
    chosen = torch.randperm(cost.size, generator=cost.generator)[:count]
    return torch.nn.functional.one_hot(chosen, cost.size).to(cost.like)


def _inside(cost: TeamCost, points: Tensor, bases: Tensor) -> Tensor:
    return points.lerp((bases + cost.inward(bases))[:, None], _MARGIN)


def _flattest(points: Tensor, slopes: Tensor, count: int) -> Tensor:
    """The ends of the stretches where `count` lines bend least, compared with the rest of each."""
    moves = points.diff(dim=1)
    bends = dot(slopes.diff(dim=1), moves) / dot(moves, moves)
    shares = (bends / bends.nanmedian(1, keepdim=True).values).nan_to_num(1, 1, 1)
    least, where = shares.min(1)
    lines = least.topk(min(count, len(least)), largest=False).indices
    ends = (where[lines] + torch.tensor([[-1], [2]]).to(where)).clamp(0, moves.shape[1])
    return points[lines, ends]


def _search(cost: TeamCost, bases: Tensor, rivals: Tensor) -> str | None:
    budget, anchor = cost.budget, bases[0]
    if cost.size == 1 and not cost.geometry.tangent(cost.shaped(torch.ones_like(anchor))).any():
        return None  # The set is one point, as the rival's is in a plain minimisation.
    axes = curvature.axes(cost, bases, rivals, cost(bases, rivals)[1])
    distances = _distances(cost, anchor, 1e-3, 8 if cost.ample else 3)
    points = _inside(cost, _lines(cost, bases, axes[:, 0], distances), bases)
    found = _falling(cost, points, cost(points, rivals[:, None])[1], rivals)
    distances = _distances(cost, anchor, 1e-2, 8 + 2 * int(math.log2(2 * _span(cost, anchor))))
    if found or not (count := budget // 2 // len(distances)):
        return found

    # A second well is not seen from the first, but tends to lie along an axis of either kind.
    directions = torch.cat([_some_axes(cost, count), axes[0, -1:], axes[0, : min(count, 4)]])
    same, rival = (point.expand(len(directions), -1) for point in (anchor, rivals[0]))
    points = _inside(cost, _lines(cost, same, directions, distances), same)
    slopes = cost(points, rivals[0])[1]
    found = _falling(cost, points, slopes, rival)
    if found or not (count := min(_CHORDS, budget // 4 // (17 * _ZOOMS))):
        return found

    rows, dips = torch.arange(count) % len(bases), _flattest(points, slopes, (count + 1) // 2)
    ends = torch.cat([torch.stack([bases[rows], cost.sample(count)]), dips], 1)
    return _zoom(cost, ends, torch.cat([rivals[rows], rival[: dips.shape[1]]]))


def _bases(cost: TeamCost) -> int:
    products = curvature.products_needed(cost)
    return max(2, min(_MOST_BASES, cost.budget // 4 // products))


def violation_near(cost: TeamCost, point: Tensor, rival: Tensor) -> str | None:
    """Search around a point, at all distances, with the rival fixed."""
    count = _bases(cost)
    return _search(cost, _scattered(cost, point, count), rival.expand(count, -1))


def violation_anywhere(cost: TeamCost, starts: list[Tensor]) -> str | None:
    """Search from the teams' starts outwards, against many rivals."""
    count, other = _bases(cost), 1 - cost.team
    bases = _scattered(cost, starts[cost.team], count)
    rivals = _rivals(cost.prober.teams[other], starts[other], count)
    if found := _search(cost, bases, rivals):
        return found
    # Slopes can be in perfect order and still not be the cost's, as behind a detach().
    return check_tangent(cost, bases[0], rivals[0], cost(bases[0], rivals[0])[1])
