"""Pairs of points that prove a cost is not convex, by more than rounding could explain."""

import math

import torch
from torch import Tensor

from dmdtorch.certify.probing import TeamCost

# A violation must stand this far above the noise that is measured at its two points.
_MARGIN = 30
# A matrix that was semidefinite before it was rounded to float32 keeps negative eigenvalues of
# about this share of its diagonal, times the root of its size.
_SINGLE = 2e-7
# The jitters' sizes: of the pair's distance, then of a long move for slopes, and for values.
_ALONG, _FINE, _COARSE = 1e-3, 1e-6, 1e-3
_JITTERS = 5
# A nudge of the last digits may itself be lost to rounding, so a longer one is scaled back.
_LONG_NUDGE = 1e3
# The share of its terms by which a slope may be off, where autograd loses digits.
_SLIGHT = 1e-6


def show(point: Tensor) -> str:
    entries = [f"{value:.4g}" for value in point.flatten()[:8].tolist()]
    return f"({', '.join(entries)}{', …' if point.numel() > 8 else ''})"


def dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1)


def _slack(cost: TeamCost, ends: Tensor, rivals: Tensor) -> tuple[Tensor, Tensor]:
    """How far rounding may move the slopes along each chord `ends[:, pair]`, and the values.

    Cancellation inside an objective cannot be seen in its results. So each point is jittered both
    ways, and what is left once the smooth change is taken out counts as noise.
    """
    chords, reach = ends[1] - ends[0], cost.reach(ends)
    sizes = torch.stack([_ALONG * chords.abs().expand_as(ends), _FINE * reach, _COARSE * reach])
    jitters = cost.shift(ends, sizes * cost.noise(_JITTERS, 1, *ends.shape[:2])) - ends
    # The centre lies one jitter inside, so that both of its neighbours are in the set.
    values, slopes = cost(torch.stack([ends + share * jitters for share in (0.5, 1, 0)]), rivals)
    (centre, ahead, behind), (middle, front, back) = values, slopes
    bends = dot(front - back, jitters)
    rough_slopes = dot((front + back - 2 * middle).abs(), chords.abs())[:, :2].median(0).values
    rough_values = (ahead + behind - 2 * centre - bends / 4).abs().amax((0, 1, 2))
    single = (
        _SINGLE * math.sqrt(cost.size) * bends[:, 0].abs().mean(0).amin(0) / (_ALONG * 0.75) ** 2
    )
    # A term that is linear here can cancel within the rival's part, which no jitter here disturbs.
    signs = cost.prober.teams[1 - cost.team].noise(_JITTERS, 1, len(rivals))
    nudged = rivals * (1 + _LONG_NUDGE * 4 * torch.finfo(ends.dtype).eps * signs)
    shifts = cost(ends.expand(_JITTERS, *ends.shape), nudged)[1] - cost(ends, rivals)[1]
    shifts = shifts.abs().amax(0).amin(0) / _LONG_NUDGE
    floor = single + _MARGIN * dot(shifts, chords.abs()).nan_to_num(0, 0)
    return _MARGIN * rough_slopes.amax((0, 1)) + floor, _MARGIN * rough_values + floor


def _sentence(cost: TeamCost, ends: Tensor, rival: Tensor, by: float) -> str:
    point, other = ends
    name, rival_name = "xy"[cost.team], "yx"[cost.team]
    return (
        f"the objective is not {'convex' if cost.sign > 0 else 'concave'} in {name}, or autograd "
        f"does not see all of it: at {rival_name} = {show(rival)}, its tangent at {name} = "
        f"{show(point)} is on the wrong side by {by:.3g} at {name} = {show(other)}"
    )


def falling_slope(cost: TeamCost, ends: Tensor, rivals: Tensor) -> str | None:
    """Describe a chord, of `ends[0]` to `ends[1]`, along which the slope falls, if there is one.

    This needs no values, and so a large constant in the cost hides nothing.
    """
    chords = ends[1] - ends[0]
    values, slopes = cost(torch.cat([ends, ends.mean(0, keepdim=True)]), rivals)
    falls, swings = dot(slopes[0] - slopes[1], chords), dot(slopes[:2].abs().sum(0), chords.abs())
    slack, value_slack = _slack(cost, ends, rivals)
    # Far out, a backward pass such as logcumsumexp's rounds in steps that no jitter shows. So a
    # slight fall counts only if the value in the middle bulges too.
    bulging = values[2] - values[:2].mean(0) > value_slack + 1e-15 * values.abs().amax(0)
    least = torch.where(bulging, 1e-12, _SLIGHT) * swings
    proven = falls.isfinite() & (falls > slack + least)
    for pair in proven.nonzero().flatten().tolist():
        # The two tangents together are wrong by the fall.
        return _sentence(cost, ends[:, pair], rivals[pair], float(falls[pair]) / 2)
    return None


def failing_tangent(cost: TeamCost, ends: Tensor, rivals: Tensor, excess: Tensor) -> str | None:
    """Describe a tangent at `ends[0]` whose `excess` over the cost at `ends[1]` is no rounding."""
    slack = _slack(cost, ends, rivals)[1]
    for pair in (excess.isfinite() & (excess > slack)).nonzero().flatten().tolist():
        return _sentence(cost, ends[:, pair], rivals[pair], float(excess[pair]))
    return None
