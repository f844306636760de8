"""Set-up checks of a game, by sampling. Points where it is not finite are left to the run."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dmdtorch.errors import InputError
from dmdtorch.problem.placed import PlacedGame

# Single-precision data must pass, so agreement is asked to about six digits only.
_AGREEMENT = {torch.float64: 1e-6, torch.float32: 1e-4}
_BUDGET = 4e6


def _show(point: Tensor) -> str:
    entries = [f"{value:.4g}" for value in point.flatten()[:8].tolist()]
    return f"({', '.join(entries)}{', …' if point.numel() > 8 else ''})"


def _largest(values: Tensor) -> float:
    """The largest finite magnitude."""
    return float(values.nan_to_num(0, 0, 0).abs().max()) if values.numel() else 0.0


def _probes(placed: PlacedGame, most: int) -> int:
    return int(min(most, max(2, _BUDGET // max(placed.mean_work(0), placed.mean_work(1)))))


def agent_values(placed: PlacedGame, team: int, x: Tensor, y: Tensor) -> Tensor:
    """Every local agent's objective at one point."""
    agents = len(placed.rows[team])
    with torch.no_grad():
        return placed.costs[team].each(x.expand(agents, *x.shape), y.expand(agents, *y.shape))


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
            "uses in eval() mode, and get randomness from batch_size= or faults.noise."
        )
    if placed.game.batched or placed.game.linear_in_data:
        total = placed.costs[team].total(x[None], y[None])[0]
        if (total - values.sum()).abs() > slack * len(values):
            raise InputError(f"{who} does not do what batched=True or linear_in_data=True says.")
    return size


def check_objectives(placed: PlacedGame) -> None:
    """The objectives are functions of the point alone, and the two teams' means are one U."""
    generator = torch.Generator().manual_seed(0)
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
    own = placed.agent_gradients(
        0, *(p[:1].expand(len(placed.rows[0]), *p.shape[1:]) for p in (x, y))
    )
    for geometry, ours, theirs, agents in zip(placed.sets, slopes, others, own, strict=True):
        rows = torch.cat([ours, agents])
        slack = 10 * _AGREEMENT[x.dtype] * _largest(geometry.tangent(rows))
        slack += 1e3 * torch.finfo(x.dtype).eps * _largest(rows)
        apart = geometry.tangent(ours - theirs).abs().amax(geometry.axes)
        excess = excess.fmax(apart - max(placed.ranks.share(slack)))
    excess = excess.nan_to_num(0, 0, 0)
    if placed.ranks.max(excess.max()) > 0:
        worst = excess.argmax()
        raise InputError(
            f"the teams' mean objectives differ, so the game is not zero-sum: at x = "
            f"{_show(x[worst])}, y = {_show(y[worst])} team 1's is {first[worst]:.12g} and team "
            f"2's is {second[worst]:.12g}. Both must split the same U, in the same sign."
        )


def convexity_violation(placed: PlacedGame) -> str | None:
    """Points at which a team's mean cost lies below one of its tangents, if sampling finds any."""
    generator = torch.Generator().manual_seed(0)
    count = _probes(placed, 128)
    for team, geometry in enumerate(placed.sets):
        first, second = (placed.sample(team, count, generator) for _ in range(2))
        rival = placed.sample(1 - team, count, generator)
        # Half the pairs are close together, to catch a dent that a long chord would bridge.
        second[::2] = first[::2].lerp(second[::2], 0.05)
        own, others = torch.cat([first, second]), torch.cat([second, first])
        pair = (own, torch.cat([rival, rival]))
        values, slopes = placed.mean(*(pair[::-1] if team else pair), team=team, wrt=[team])
        rise = geometry.inner(slopes, others - own)
        below = placed.signs[team] * (values + rise - values.roll(count))
        excess = below - _AGREEMENT[own.dtype] * _largest(values.abs() + rise.abs())
        # Summed over both ends of a pair the values cancel, and with them any large constant.
        both = placed.signs[team] * (rise + rise.roll(count))
        swing = _largest(geometry.inner(slopes.abs(), (others - own).abs()))
        excess = excess.fmax(torch.where(below > 0, both - _AGREEMENT[own.dtype] * swing, 0))
        excess = excess.nan_to_num(0, 0, 0)
        if placed.ranks.max(excess.max()) > 0:
            worst = excess.argmax()
            name, other = "xy"[team], "yx"[team]
            shape = "convex" if placed.signs[team] > 0 else "concave"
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


def examine(placed: PlacedGame) -> Findings:
    """Run all the checks."""
    placed = placed.precise
    check_objectives(placed)
    notices = []
    if placed.slow:
        notices.append(f"the objective runs one agent at a time, which is slow: {placed.slow}.")
    violation = convexity_violation(placed) if placed.game.convex is None else None
    if violation:
        notices.append(f"{violation}. The gap measures stationarity and is no certificate.")
    return Findings(not violation and placed.game.convex is not False, notices)


def first_non_finite(k: int, placed: PlacedGame, **quantities: Sequence[Tensor]) -> str | None:
    """Name the first agent with a NaN or an infinity in any of these pairs of per-team tensors."""
    for name, pair in quantities.items():
        for team, rows in enumerate(pair):
            if len(bad := (~rows.isfinite()).nonzero()):
                agent = placed.rows[team][int(bad[0, 0])]
                return (
                    f"round {k}: the {name} of team {team + 1}, agent {agent} is not finite "
                    f"({float(rows.detach()[tuple(bad[0])])}). Check that the objective and its "
                    "gradient are defined on the whole of both sets; a logarithm of a "
                    "mixture needs geometry=entropy."
                )
    return None
