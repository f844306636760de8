"""The step and the number of exchanges that tracking agrees on at set-up.

Three scalars decide them: the largest curvature of any agent's cost, how unlike the agents are,
and how fast the graphs mix. Each is a maximum or a mean over agents, as gossip could compute it.
"""

import math

import torch
from torch import Tensor

from dmdtorch.algorithms.agreement import Agreement
from dmdtorch.draws import Draws
from dmdtorch.geometry import Geometry
from dmdtorch.graphs.communication import Communication
from dmdtorch.problem.placed import PlacedGame

# step × curvature that a lone agent tolerates; optimistic steps are stable below 1/2.
_CENTRAL = 0.4
# step × curvature ≤ _NETWORK × (1 − rate) / (rate × heterogeneity).
_NETWORK = 1.5
_HEADROOM = 32
# Exchanges are added until they shrink disagreement by this share a round.
_LEAST_GAP = 0.2
_MOST_EXCHANGES = 32
_POWER_ITERATIONS = 20
_MOST_PROBES = 400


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
    extent = torch.cat([geometry.extent().flatten() for geometry in sets]).to(like)
    extent = extent if by_extent else torch.ones_like(extent)
    base = torch.cat([_near_centre(geometry).flatten() for geometry in sets]).to(like)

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


def _mixing_rate(placed: PlacedGame, communication: Communication, team: int) -> tuple[float, int]:
    """The factor by which one exchange shrinks a random disagreement, and the exchanges used."""
    columns = torch.arange(8, device=placed.like.device)
    rows = (
        Draws.seeded(0).fold(communication.agents[team][:, None], columns).normal(placed.like.dtype)
    )
    rows = rows - placed.team_mean(team, rows)
    sizes = [float(placed.ranks.sum(rows.square().sum()).sqrt())]
    while len(sizes) <= _MOST_PROBES and sizes[-1] > 1e-5 * sizes[0]:
        try:
            gossip = communication.gossip(team, len(sizes) - 1)
        except LookupError:  # A function of k that covers only a short run.
            break
        rows = gossip.mix(rows, 1, exact=True)
        sizes.append(float(placed.ranks.sum(rows.square().sum()).sqrt()))
    used = len(sizes) - 1
    rate = (sizes[used] / sizes[used // 2]) ** (1 / (used - used // 2)) if used else 0.0
    return min(rate, 1 - 1e-6), used


def _rounded(value: float) -> float:
    """Three digits, so that the order of a sum over ranks does not change the run."""
    return float(f"{value:.3g}")


def agree(placed: PlacedGame, communication: Communication, exchanges: int | None) -> Agreement:
    """The first step, the largest step and, unless given, the exchanges per round."""
    teams = (0,) if placed.shares_split else (0, 1)
    curvature, heterogeneity = map(
        max, zip(*(_curvature(placed, team, True) for team in teams), strict=True)
    )
    rate, probes = map(
        max, zip(*(_mixing_rate(placed, communication, t) for t in (0, 1)), strict=True)
    )
    if exchanges is None:
        slow = heterogeneity > 1e-6 and rate > 1 - _LEAST_GAP
        needed = math.ceil(math.log(1 - _LEAST_GAP) / math.log(rate)) if slow else 1
        exchanges = min(needed, _MOST_EXCHANGES)
    rate **= exchanges
    largest = min(_HEADROOM * _CENTRAL, _NETWORK * (1 - rate) / max(rate * heterogeneity, 1e-12))
    unit = max(float(geometry.extent().max()) for geometry in placed.sets)
    scale = unit**2 / (curvature or 1.0)
    return Agreement(
        lr=_rounded(min(_CENTRAL, largest) * scale),
        exchanges=int(exchanges),
        largest_lr=_rounded(largest * scale),
        unit=unit,
        gradient_calls=_POWER_ITERATIONS + 1,
        probes=probes,
    )


def one_step(
    placed: PlacedGame, communication: Communication, alone: float, together: float
) -> Agreement:
    teams = (0,) if placed.shares_split else (0, 1)
    curvature, heterogeneity = map(
        max, zip(*(_curvature(placed, team, False) for team in teams), strict=True)
    )
    rate, probes = map(
        max, zip(*(_mixing_rate(placed, communication, t) for t in (0, 1)), strict=True)
    )
    share = min(alone, together * (1 - rate) / max(rate * heterogeneity, 1e-12))
    return Agreement(
        lr=_rounded(share / (curvature or 1.0)), gradient_calls=_POWER_ITERATIONS + 1, probes=probes
    )
