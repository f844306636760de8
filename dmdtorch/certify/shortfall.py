"""Why a run cannot meet its tolerance, however long it goes on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dmdtorch.certify import runaway
from dmdtorch.certify.probing import Prober
from dmdtorch.certify.progress import Progress
from dmdtorch.certify.witness import dot

_NAMED = 6
# No choice of units puts an answer this far off, and U has not overflowed yet.
_ASTRONOMICAL = {torch.float32: 1e18, torch.float64: 1e60}
# Rounding errors pile up in the agents' sums, to this many times one round's.
_PILED_UP = 1e3

Means = tuple[list[float], list[float]]
"""Both teams' mean estimates in one round."""


@dataclass(frozen=True)
class Shortfall:
    """A reason in whole sentences, and whether it is sure enough to end the run."""

    reason: str
    certain: bool


def _names(prober: Prober, chosen: Tensor, point: Tensor) -> str:
    """The chosen coordinates of the joined point, the largest first, each with its value."""
    game, sets = prober.placed.game, prober.placed.sets
    order = torch.where(chosen, point.abs(), -1).argsort(descending=True, stable=True)
    shown = []
    for joined in order[: min(_NAMED, int(chosen.sum()))].tolist():
        team = int(joined >= sets[0].size)
        index, names = joined - team * sets[0].size, (game.x_names, game.y_names)[team]
        place = np.unravel_index(index, sets[team].shape)
        if prober.placed.sharing[team]:
            shown_as = prober.placed.shown(team, torch.arange(sets[team].size))
            place = tuple((shown_as == index).nonzero()[0].tolist())
            index = int(np.ravel_multi_index(place[1:], shown_as.shape[1:]))
        name = f"{'xy'[team]}[{', '.join(str(int(axis)) for axis in place)}]"
        shown.append(f"{name}{f' ({names[index]})' if names else ''} = {point[joined]:.3g}")
    more = int(chosen.sum()) - len(shown)
    return ", ".join(shown) + f" and {more:,} more" * (more > 0)


def running_away(
    prober: Prober,
    progress: Progress,
    k: int,
    point: Tensor,
    gap: float,
    tol: float,
    dtype: torch.dtype,
    *,
    located: bool,
) -> Shortfall | None:
    """Name the coordinates of `point`, which is x and y joined, that head for infinity.

    Once an equilibrium has been `located`, growth is no cause for suspicion.
    """
    assert progress.origin is not None
    sizes, like = [cost.size for cost in prober.teams], prober.placed.like
    points, travels, recent, growing = (
        part.to(like.device).split(sizes)
        for part in (
            point,
            point - progress.origin,
            point - progress.point_at(k / 2),
            progress.growing(k, point) & (not located),
        )
    )
    proven, suspected = ([torch.zeros_like(part) for part in growing] for _ in range(2))
    for team, cost in enumerate(prober.teams):
        suspected[team] = growing[team] & runaway.endless(cost, points[team], travels[team])
        if not cost.geometry.bounded and (gap <= tol or suspected[team].any()):
            rays = [suspected[team] * recent[team], suspected[team] * travels[team], travels[team]]
            found = runaway.escaping(cost, points[team], points[1 - team], rays, tol)
            proven[team] = proven[team] if found is None else found
    chosen, moving = torch.cat(proven).cpu(), torch.cat(suspected).cpu()
    if not chosen.any():
        # An equilibrium nearby would have brought them to rest long before the gap got so small.
        faded = k >= 100 and gap <= min(1e-3 * tol, 1e-9 * progress.plain[0])
        # One long stride between two measurements does not show that they are still moving.
        faded = faded and progress.trail[-1][0] >= k / 2
        far = _ASTRONOMICAL[dtype] * progress.origin.abs().clamp_min(1)
        chosen = moving & (faded | (point.abs() > far))
    if chosen.any():
        return Shortfall(
            f"The game seems to have no saddle point, as these coordinates run away: "
            f"{_names(prober, chosen, point)}. If they are multipliers, their constraints cannot "
            "be met; otherwise bound them, or add a penalty that grows with them.",
            certain=True,
        )
    if moving.any():
        return Shortfall(
            f"These coordinates were still growing, and may be running away: "
            f"{_names(prober, moving, point)}. The saddle point is far off, or there is none.",
            certain=False,
        )
    return None


def _resolution(prober: Prober, answer: Sequence[Tensor], eps: float) -> float:
    """About how much the gap changes when the answer's last digits do."""
    points = [p.to(prober.placed.like).flatten() for p in answer]
    # A longer nudge than one digit, scaled back afterwards, is not itself lost to rounding.
    nudge = 1e3 * torch.finfo(prober.placed.like.dtype).eps
    x, y = (
        torch.cat([p[None], p + nudge * p.abs() * cost.noise(4)])
        for cost, p in zip(prober.teams, points, strict=True)
    )
    total = 0.0
    for cost, point, slopes in zip(
        prober.teams, points, prober.mean(x, y, (0, 1))[1:], strict=True
    ):
        # A coordinate that rests at 0 adds no error, however steep the cost is along it.
        changes = (slopes[1:] - slopes[0]) * (point != 0) / nudge
        moved = cost.geometry.linear_gain(
            *map(cost.shaped, torch.broadcast_tensors(point, changes.nan_to_num(0, 0, 0)))
        )
        total += float(moved.amin() + dot(slopes[0].abs(), point.abs()))
    return eps * total


def _at_rest(means: Sequence[Means], eps: float) -> bool:
    """Whether the teams' mean estimates have moved by no more than their rounding."""
    if len({(len(x), len(y)) for x, y in means}) > 1:
        return False
    teams = (torch.tensor(team, dtype=torch.float64) for team in zip(*means, strict=True))
    return all((t - t[-1]).abs().max() <= _PILED_UP * eps * t.abs().max() for t in teams)


def rounding(
    prober: Prober,
    answer: Sequence[Tensor],
    gap: float,
    late: Sequence[Means],
    tol: float,
    dtype: torch.dtype,
) -> Shortfall | None:
    """Say so if a gap that has stopped falling is as small as the arithmetic can make it."""
    eps = torch.finfo(dtype).eps
    resolution = _resolution(prober, answer, eps)
    if not gap <= resolution * (_PILED_UP if _at_rest(late, eps) else 4):
        return None
    name = str(dtype).removeprefix("torch.")
    advice = "use float64" if dtype == torch.float32 else "scale the objective down"
    return Shortfall(
        f"Rounding in {name} keeps this game's gap at about {gap:.1g}, so tol={tol:g} "
        f"cannot be met. Ask for a larger tol, or {advice}.",
        certain=True,
    )
