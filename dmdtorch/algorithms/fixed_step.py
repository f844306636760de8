"""A step that is chosen once, at set-up, for the methods that do not adapt theirs.

Three scalars decide it: L, the largest curvature of any agent's cost; ρ, how unlike the agents
are; and λ, how slowly the graphs mix. L and ρ are global reductions over the agents.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from dmdtorch.algorithms.agreement import Agreement
from dmdtorch.algorithms.survey import Survey, rounded
from dmdtorch.draws import Draws
from dmdtorch.geometry import Geometry
from dmdtorch.graphs.communication import Communication
from dmdtorch.problem.placed import PlacedGame

# Each costs a gradient, and the step leaves a margin for what they miss of the curvature.
_POWER_ITERATIONS = 20
# Where the choice is open, exchanges are added until they shrink disagreement by this factor.
_SLOWEST = 0.8
_MOST_EXCHANGES = 32


def _near_centre(geometry: Geometry) -> Tensor:
    """A point a little off the centre, which is where a norm or an absolute value has its kink."""
    direction = Draws.seeded(1).fold(torch.arange(geometry.size)).normal(torch.float64)
    return geometry.start().lerp(geometry.linear_minimizer(direction.view(geometry.shape)), 0.1)


def _curvature(placed: PlacedGame, team: int, by_extent: bool) -> tuple[float, float]:
    """A team's curvature and heterogeneity, if `by_extent` where each block has extent 1.

    Each agent runs a power iteration on its own Hessian, through differences of gradients. Its
    vectors are rows that hold an x and a y side by side.
    """
    sets, like, agents = placed.sets, placed.like, len(placed.rows[team])
    sizes = [geometry.size for geometry in sets]
    base = placed.flat_rows(_near_centre, team).to(like)
    extent = torch.ones_like(base)
    if by_extent:
        extent = placed.flat_rows(lambda geometry: geometry.extent(), team).to(like)

    def parts(rows: Tensor) -> list[tuple[Geometry, Tensor]]:
        pairs = zip(sets, rows.split(sizes, 1), strict=True)
        return [(geometry, part.reshape(agents, *geometry.shape)) for geometry, part in pairs]

    def tangent(rows: Tensor) -> Tensor:
        return torch.cat([geometry.tangent(part).flatten(1) for geometry, part in parts(rows)], 1)

    def field(offset: Tensor) -> Tensor:
        x, y = (geometry.project(part) for geometry, part in parts(base + extent * offset))
        slopes = torch.cat([slope.flatten(1) for slope in placed.agent_gradients(team, x, y)], 1)
        # A cost that is not finite here fails in the run, which can say where.
        return (extent * slopes).nan_to_num(0, 0, 0)

    def most(values: Tensor) -> float:
        return float(placed.ranks.max(torch.cat([values.flatten(), like.new_zeros(1)]).max()))

    def largest(rows: Tensor) -> float:
        return most(rows.norm(dim=1))

    def size(rows: Tensor) -> float:
        return float(placed.ranks.sum(rows.square().sum()).sqrt())

    probe = Draws.seeded(0).fold(torch.arange(sum(sizes), device=like.device)).normal(like.dtype)
    bent = tangent(probe.expand(agents, -1))
    gradient = field(0 * bent)
    # Working in units of the gradient keeps every square below in range.
    unit = most(gradient.abs()) or 1.0
    nudge = torch.finfo(like.dtype).eps ** 0.25
    first = None
    for _ in range(_POWER_ITERATIONS):
        direction = torch.nn.functional.normalize(bent, dim=1, eps=torch.finfo(like.dtype).tiny)
        bent = tangent(field(nudge * direction) - gradient) / (nudge * unit)
        first = bent if first is None else first
    assert first is not None
    slope = tangent(gradient) / unit
    # A cost with no curvature still needs a step that crosses the set in a sensible time.
    curvature = max(largest(bent), 0.1 * largest(slope), 1e-6 * largest(gradient / unit))
    if curvature == 0:
        return 0.0, 0.0
    spreads = [
        size(rows - placed.team_mean(team, rows)) / (size(rows) + 1e-3 * curvature)
        for rows in (first, slope)
    ]
    return curvature * unit, max(spreads)


def agree(
    placed: PlacedGame,
    communication: Communication,
    alone: float,
    together: float,
    *,
    exchanges: int | None = 1,
    by_extent: bool = False,
) -> Agreement:
    """The step min(`alone`, `together`·(1 − λ)/(λρ)) / L, and unless given the exchanges."""
    teams = (0,) if placed.shares_split else (0, 1)
    found = [_curvature(placed, team, by_extent) for team in teams]
    curvature, heterogeneity = map(max, zip(*found, strict=True))
    survey = Survey(placed, communication)
    rate = max(survey.rate(team) for team in (0, 1))
    if exchanges is None:
        slow = heterogeneity > 1e-6 and rate > _SLOWEST
        needed = math.ceil(math.log(_SLOWEST) / math.log(rate)) if slow else 1
        exchanges = min(needed, _MOST_EXCHANGES)
    rate **= exchanges
    share = min(alone, together * (1 - rate) / max(rate * heterogeneity, 1e-12))
    unit = max(float(own.extent().max()) for own in placed.whole.sets) if by_extent else 1.0
    return replace(
        survey.spent(),
        lr=rounded(share * (unit**2 / (curvature or 1.0))),
        exchanges=int(exchanges),
        unit=unit,
        gradient_calls=_POWER_ITERATIONS + 1,
    )
