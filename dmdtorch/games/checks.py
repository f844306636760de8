"""Set-up checks of a game, by sampling. Points where it is not finite are left to the run."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dmdtorch.errors import InputError
from dmdtorch.games.match import Match

# Single-precision data must pass, so agreement is asked to about six digits only.
_AGREEMENT = {torch.float64: 1e-6, torch.float32: 1e-4}
_BUDGET = 4e6


def _show(point: Tensor) -> str:
    entries = [f"{value:.4g}" for value in point.flatten()[:8].tolist()]
    return f"({', '.join(entries)}{', …' if point.numel() > 8 else ''})"


def _largest(values: Tensor) -> float:
    """The largest finite magnitude."""
    return float(values.nan_to_num(0, 0, 0).abs().max()) if values.numel() else 0.0


def _probes(match: Match, most: int) -> int:
    return int(min(most, max(2, _BUDGET // max(match.mean_work(0), match.mean_work(1)))))


def agent_values(match: Match, team: int, x: Tensor, y: Tensor) -> Tensor:
    """Every local agent's objective at one point."""
    agents = len(match.rows[team])
    with torch.no_grad():
        return match.costs[team].each(x.expand(agents, *x.shape), y.expand(agents, *y.shape))


def _check_team(match: Match, team: int, x: Tensor, y: Tensor) -> float:
    """Refuse what would make the metrics wrong; return the size of the agents' objectives."""
    values = agent_values(match, team, x, y)
    who = f"team {team + 1}'s objective"
    if values.shape != (len(match.rows[team]),):
        raise InputError(f"with batched=True, {who} must give one value for each agent.")
    size = _largest(values)
    slack = _AGREEMENT[x.dtype] * size
    if match.slow and ((agent_values(match, team, x, y) - values).abs() > slack).any():
        raise InputError(
            f"{who} gave two values at one point, so no gap could be certified. Put modules it "
            "uses in eval() mode, and get randomness from batch_size= or faults.noise."
        )
    if match.game.batched or match.game.linear_in_data:
        total = match.costs[team].total(x[None], y[None])[0]
        if (total - values.sum()).abs() > slack * len(values):
            raise InputError(f"{who} does not do what batched=True or linear_in_data=True says.")
    return size


def check_objectives(match: Match) -> None:
    """The objectives are functions of the point alone, and the two teams' means are one U."""
    generator = torch.Generator().manual_seed(0)
    x, y = (match.sample(team, _probes(match, 8), generator) for team in (0, 1))
    teams = (0,) if match.shares_split else (0, 1)
    size = match.ranks.agree(lambda: max(_check_team(match, team, x[0], y[0]) for team in teams))
    if match.shares_split:
        return
    (first, *slopes), (second, *others) = (match.mean(x, y, team=team) for team in teams)
    size = max(*match.ranks.share(size), _largest(first))
    excess = (first - second).abs() - _AGREEMENT[x.dtype] * size
    # A large constant in U hides differences between values, but not between slopes.
    own = match.agent_gradients(
        0, *(p[:1].expand(len(match.rows[0]), *p.shape[1:]) for p in (x, y))
    )
    for geometry, ours, theirs, agents in zip(match.sets, slopes, others, own, strict=True):
        rows = torch.cat([ours, agents])
        slack = 10 * _AGREEMENT[x.dtype] * _largest(geometry.tangent(rows))
        slack += 1e3 * torch.finfo(x.dtype).eps * _largest(rows)
        apart = geometry.tangent(ours - theirs).abs().amax(geometry.axes)
        excess = excess.fmax(apart - max(match.ranks.share(slack)))
    excess = excess.nan_to_num(0, 0, 0)
    if match.ranks.max(excess.max()) > 0:
        worst = excess.argmax()
        raise InputError(
            f"the teams' mean objectives differ, so the game is not zero-sum: at x = "
            f"{_show(x[worst])}, y = {_show(y[worst])} team 1's is {first[worst]:.12g} and team "
            f"2's is {second[worst]:.12g}. Both must split the same U, in the same sign."
        )


def convexity_violation(match: Match) -> str | None:
    """Points at which a team's mean cost lies below one of its tangents, if sampling finds any."""
    generator = torch.Generator().manual_seed(0)
    count = _probes(match, 128)
    for team, geometry in enumerate(match.sets):
        first, second = (match.sample(team, count, generator) for _ in range(2))
        rival = match.sample(1 - team, count, generator)
        # Half the pairs are close together, to catch a dent that a long chord would bridge.
        second[::2] = first[::2].lerp(second[::2], 0.05)
        own, others = torch.cat([first, second]), torch.cat([second, first])
        pair = (own, torch.cat([rival, rival]))
        values, slopes = match.mean(*(pair[::-1] if team else pair), team=team, wrt=[team])
        rise = geometry.inner(slopes, others - own)
        below = match.signs[team] * (values + rise - values.roll(count))
        excess = below - _AGREEMENT[own.dtype] * _largest(values.abs() + rise.abs())
        # Summed over both ends of a pair the values cancel, and with them any large constant.
        both = match.signs[team] * (rise + rise.roll(count))
        swing = _largest(geometry.inner(slopes.abs(), (others - own).abs()))
        excess = excess.fmax(torch.where(below > 0, both - _AGREEMENT[own.dtype] * swing, 0))
        excess = excess.nan_to_num(0, 0, 0)
        if match.ranks.max(excess.max()) > 0:
            worst = excess.argmax()
            name, other = "xy"[team], "yx"[team]
            shape = "convex" if match.signs[team] > 0 else "concave"
            return (
                f"the objective is not {shape} in {name}, or autograd does not see all of it: at "
                f"{other} = {_show(pair[1][worst])}, its tangent at {name} = {_show(own[worst])} "
                f"is on the wrong side by {below[worst]:.3g} at {name} = {_show(others[worst])}"
            )
    return None


class Findings(NamedTuple):
    """Whether the gap is a certificate, and what the user should be told before the run."""

    convex: bool
    notices: list[str]


def examine(match: Match) -> Findings:
    """Run all the checks."""
    match = match.precise
    check_objectives(match)
    notices = []
    if match.slow:
        notices.append(f"the objective runs one agent at a time, which is slow: {match.slow}.")
    violation = convexity_violation(match) if match.game.convex is None else None
    if violation:
        notices.append(f"{violation}. The gap measures stationarity and is no certificate.")
    return Findings(not violation and match.game.convex is not False, notices)


def first_non_finite(k: int, match: Match, **quantities: Sequence[Tensor]) -> str | None:
    """Name the first agent with a NaN or an infinity in any of these pairs of per-team tensors."""
    for name, pair in quantities.items():
        for team, rows in enumerate(pair):
            if len(bad := (~rows.isfinite()).nonzero()):
                agent = match.rows[team][int(bad[0, 0])]
                return (
                    f"round {k}: the {name} of team {team + 1}, agent {agent} is not finite "
                    f"({float(rows.detach()[tuple(bad[0])])}). Check that the objective and its "
                    "gradient are defined on the whole of both sets; a logarithm of a "
                    "mixture needs geometry=entropy."
                )
    return None
