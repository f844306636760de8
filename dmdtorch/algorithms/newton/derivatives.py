"""Each agent's first and second derivatives of its own cost, at the point that it holds."""

from collections.abc import Sequence

import torch
from torch import Tensor

from dmdtorch.problem.placed import PlacedGame

# One batch of backward passes may touch this many numbers.
_BATCH = 2**23


def curved_in(placed: PlacedGame, team: int) -> tuple[int, ...]:
    """The teams in whose coordinates this one differentiates its gradient.

    The block between the teams is symmetric, so it is left to the team with fewer rows to take.
    """
    smaller = int(placed.sets[1].size < placed.sets[0].size)
    return (team, 1 - team) if team == smaller else (team,)


def _spread(placed: PlacedGame, team: int, point: Sequence[Tensor]) -> list[Tensor]:
    return [
        part.expand(len(placed.rows[team]), *own.shape)
        for part, own in zip(point, placed.sets, strict=True)
    ]


def gradients(placed: PlacedGame, point: Sequence[Tensor]) -> list[Tensor]:
    """For each team `[agents, size]`, which is NaN where an agent's cost is not defined."""
    (x, heard_y), (heard_x, y) = (_spread(placed, team, point) for team in (0, 1))
    try:
        values, slopes = placed.local_gradients([x, y], [heard_y, heard_x], None, 0)
    except Exception:  # A trial step may leave the objective's domain, and is then shortened.
        return [torch.full_like(own, torch.nan).flatten(1) for own in (x, y)]
    rows = [slope.flatten(1) for slope in slopes]
    # Outside its domain a logarithm still has a gradient, which is no slope of the cost.
    for team, value in enumerate(values):
        rows[team] = rows[team] + 0 * value.detach()[:, None]
    return rows


@torch.enable_grad()
def curvatures(
    placed: PlacedGame, team: int, point: Sequence[Tensor], weights: Tensor | None = None
) -> list[Tensor | None]:
    """`[agents, size, that team's size]` for each team of `curved_in`; None where it is all 0.

    With `weights`, `[count, size]`, only those `count` weighted sums of the rows.
    """
    costs, sides, size = placed.costs[team], curved_in(placed, team), placed.sets[team].size
    if not costs.agents:
        return [None] * len(sides)
    units = (torch.eye(size) if weights is None else weights).to(placed.like)
    units = units[:, None].expand(-1, costs.agents, -1)
    if costs.bilinear:
        product = costs.bilinear.times_y if team else costs.bilinear.x_times
        across = (product(units, *costs.arguments).transpose(0, 1) for _ in sides[1:])
        return [None, *(placed.signs[team] * block for block in across)]
    spread = [part.clone().requires_grad_() for part in _spread(placed, team, point)]
    cost = placed.signs[team] * costs.each(spread[0], spread[1]).sum()
    if not cost.requires_grad:
        return [None] * len(sides)
    (slope,) = torch.autograd.grad(cost, spread[team], create_graph=True, allow_unused=True)
    if slope is None or not slope.requires_grad:
        return [None] * len(sides)

    def rows(unit: Tensor, inputs: Sequence[int]) -> tuple[Tensor, ...]:
        leaves, shaped = [spread[side] for side in inputs], unit.view(slope.shape)
        return torch.autograd.grad(slope, leaves, shaped, retain_graph=True, allow_unused=True)

    used = [side for side, row in zip(sides, rows(units[0], sides), strict=True) if row is not None]
    if not used:
        return [None] * len(sides)
    try:
        chunk = max(1, _BATCH // (costs.agents * placed.work[team]))
        blocks = torch.vmap(lambda unit: rows(unit, used), chunk_size=chunk)(units)
    except RuntimeError:  # A backward pass that vmap cannot follow.
        blocks = tuple(map(torch.stack, zip(*(rows(u, used) for u in units), strict=True)))
    found = {
        side: block.flatten(2).transpose(0, 1) for side, block in zip(used, blocks, strict=True)
    }
    return [found.get(side) for side in sides]
