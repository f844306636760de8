"""Set-up checks of a game, by sampling. Points where it is not finite are left to the run."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dmdtorch.certify import convexity
from dmdtorch.certify.probing import Prober
from dmdtorch.certify.witness import show
from dmdtorch.errors import InputError
from dmdtorch.problem.modules.placed import Placed
from dmdtorch.problem.placed import PlacedGame

# Single-precision data must pass, so agreement is asked to about six digits only.
_AGREEMENT = {torch.float64: 1e-6, torch.float32: 1e-4}
_BUDGET = 4e6


def _largest(values: Tensor) -> float:
    """The largest finite magnitude."""
    return float(values.nan_to_num(0, 0, 0).abs().max()) if values.numel() else 0.0


def _probes(placed: PlacedGame, most: int) -> int:
    return int(min(most, max(2, _BUDGET // max(placed.mean_work(0), placed.mean_work(1)))))


def agent_values(placed: PlacedGame, team: int, x: Tensor, y: Tensor) -> Tensor:
    """Every local agent's objective at one pair of whole actions."""
    with torch.no_grad():
        return placed.costs[team].each(placed.rows_of(0, x, team), placed.rows_of(1, y, team))


def _check_team(placed: PlacedGame, team: int, x: Tensor, y: Tensor) -> float:
    """Refuse what would make the metrics wrong; return the size of the agents' objectives."""
    values = agent_values(placed, team, x, y)
    who = f"team {team + 1}'s objective"
    if values.shape != (len(placed.rows[team]),):
        raise InputError(f"with batched=True, {who} must give one value for each agent.")
    size = _largest(values)
    slack = _AGREEMENT[x.dtype] * size
    if placed.slow and ((agent_values(placed, team, x, y) - values).abs() > slack).any():
        raise InputError(
            f"{who} gave two values at one point, so no gap could be certified. Put modules it "
            "uses in eval() mode, and get randomness from batch_size= or faults.Noise."
        )
    if placed.game.batched or placed.game.linear_in_data:
        total = placed.mean_share(team, x[None], y[None], ())[0][0] * placed.agents[team]
        if (total - values.sum()).abs() > slack * len(values):
            raise InputError(f"{who} does not do what batched=True or linear_in_data=True says.")
    return size


def check_objectives(placed: PlacedGame) -> None:
    """The objectives are functions of the point alone, and the two teams' means are one U."""
    placed, generator = placed.whole, torch.Generator().manual_seed(0)
    x, y = (placed.sample(team, _probes(placed, 8), generator) for team in (0, 1))
    teams = (0,) if placed.shares_split else (0, 1)
    size = placed.ranks.jointly(
        lambda: max(_check_team(placed, team, x[0], y[0]) for team in teams)
    )
    if placed.shares_split:
        return
    (first, *slopes), (second, *others) = (placed.mean(x, y, team=team) for team in teams)
    size = max(*placed.ranks.share(size), _largest(first))
    excess = (first - second).abs() - _AGREEMENT[x.dtype] * size
    # A large constant in U hides differences between values, but not between slopes.
    own = placed.agent_gradients(0, placed.rows_of(0, x[0]), placed.rows_of(1, y[0], 0))
    for geometry, ours, theirs, agents in zip(placed.sets, slopes, others, own, strict=True):
        # An agent's slope in its own block cancels against no other agent's.
        rows = torch.cat([ours, agents]) if agents.shape[1:] == ours.shape[1:] else ours
        slack = 10 * _AGREEMENT[x.dtype] * _largest(geometry.tangent(rows))
        slack += 1e3 * torch.finfo(x.dtype).eps * _largest(rows)
        apart = geometry.tangent(ours - theirs).abs().amax(geometry.axes)
        excess = excess.fmax(apart - max(placed.ranks.share(slack)))
    excess = excess.nan_to_num(0, 0, 0)
    if placed.ranks.max(excess.max()) > 0:
        worst = excess.argmax()
        raise InputError(
            f"the teams' mean objectives differ, so the game is not zero-sum: at x = "
            f"{show(x[worst])}, y = {show(y[worst])} team 1's is {first[worst]:.12g} and team "
            f"2's is {second[worst]:.12g}. Both must split the same U, in the same sign."
        )


def _starts(placed: PlacedGame) -> list[Tensor]:
    """Where each team starts, on average, as flat points."""
    pairs = zip(placed.starts, placed.sets, strict=True)
    return [start.to(placed.like).reshape(-1, geometry.size).mean(0) for start, geometry in pairs]


def convexity_violation(placed: PlacedGame) -> str | None:
    """Points at which a team's mean cost lies below one of its tangents, if a search finds any."""
    prober, points = Prober(placed), _starts(placed.whole)
    first, second = prober.teams
    return prober.run(
        lambda: (
            convexity.violation_anywhere(first, points)
            or convexity.violation_anywhere(second, points)
        )
    )


def no_certificate(violation: str) -> str:
    return f"{violation}. The gap measures stationarity and is no certificate."


class Findings(NamedTuple):
    """How convexity is known, and what the user should be told before the run.

    Attributes:
        convexity: "construction", "declared", "tested", or "violated" if the gap certifies nothing.
    """

    convexity: str
    notices: list[str]


def examine(placed: PlacedGame) -> Findings:
    """Run the checks that the game's author has not made needless."""
    game, notices = placed.game, []
    if not (game.convex_by_construction and placed.shares_split):
        check_objectives(placed.precise)
    if placed.slow:
        notices.append(f"the objective runs one agent at a time, which is slow: {placed.slow}.")
    if game.convex_by_construction:
        return Findings("construction", notices)
    if game.convex is not None:
        return Findings("declared" if game.convex else "violated", notices)
    if violation := convexity_violation(placed.precise):
        return Findings("violated", [*notices, no_certificate(violation)])
    return Findings("tested", notices)


def first_non_finite(k: int, placed: Placed, **quantities: Sequence[Tensor]) -> str | None:
    """Name the first agent with a NaN or an infinity in any of these pairs of per-team tensors."""
    advice = (
        "Check that the objective and its gradient are defined on the whole of both sets; a "
        "logarithm of a mixture needs geometry=entropy."
        if isinstance(placed, PlacedGame)
        else "Check its batch, or lower the step size."
    )
    for name, pair in quantities.items():
        for team, rows in enumerate(pair):
            if len(bad := (~rows.isfinite()).nonzero()):
                agent = placed.rows[team][int(bad[0, 0])]
                return (
                    f"round {k}: the {name} of team {team + 1}, agent {agent} is not finite "
                    f"({float(rows.detach()[tuple(bad[0])])}). {advice}"
                )
    return None
