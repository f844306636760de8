"""Telling whether a checkpoint, or another rank, has this game and this network.

Points and weights come from a hash that no release of torch will change.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from dmdtorch.certify.checks import agent_values
from dmdtorch.distributed.ranks import Ranks
from dmdtorch.draws import Draws
from dmdtorch.errors import InputError
from dmdtorch.geometry import Geometry, Penalty
from dmdtorch.geometry.whole import whole_set
from dmdtorch.graphs import Network
from dmdtorch.graphs.communication import SEQUENCES
from dmdtorch.graphs.sequence import WeightSequence
from dmdtorch.problem.data import PerAgent, numbers
from dmdtorch.problem.game import Game
from dmdtorch.problem.modules.game import ModuleGame
from dmdtorch.problem.placed import PlacedGame
from dmdtorch.problem.sparse_payoffs import matrices_of
from dmdtorch.run.session import Session
from dmdtorch.run.settings import Settings, contradiction

T = TypeVar("T")

# A game is placed anew for each run, so nothing here outlives the run that it describes.
_KNOWN: "WeakKeyDictionary[PlacedGame, dict[Any, Any]]" = WeakKeyDictionary()


def _once(placed: PlacedGame, name: Any, compute: Callable[[], T]) -> T:
    known = _KNOWN.setdefault(placed, {})
    if name not in known:
        known[name] = compute()
    return known[name]


def _noise(size: int, *keys: int) -> Tensor:
    return Draws.seeded(0).fold(*keys, torch.arange(size)).normal(torch.float64)


def _probe(geometry: Geometry, side: int) -> Tensor:
    """A point well inside a set."""
    start, offset = geometry.start(), _noise(geometry.size, side).view(geometry.shape)
    corner = geometry.linear_minimizer(offset)
    near = geometry.project(start + offset * (corner - start).abs().mean())
    return 0.5 * start + 0.3 * near + 0.2 * corner


def _set_checksum(geometry: Geometry) -> float:
    """How far the set reaches, both ways along one direction."""
    direction = _noise(geometry.size).view(geometry.shape)
    ahead, behind = geometry.linear_minimizer(-direction), geometry.linear_minimizer(direction)
    if not geometry.bounded:  # Its linear minimiser looks only near the start.
        ahead, behind = (geometry.project(sign * 1e9 * direction).asinh() for sign in (1, -1))
    return float((direction * (ahead - 0.7 * behind)).sum())


def _penalty_checksum(geometry: Geometry, penalty: Penalty | None) -> float | None:
    if penalty is None:
        return None
    points = torch.stack([_probe(geometry, side) for side in (0, 1)])
    points[1] = geometry.project(100 * points[1])
    return float(geometry.penalised(penalty).penalty(points).asinh().sum())


def _weights_checksum(sequence: WeightSequence) -> float:
    total = float(sequence.pooled + 2 * sequence.push_sum)
    for k, matrix in enumerate(sequence.matrices):
        left, right = (_noise(size, k, axis).numpy() for axis, size in enumerate(matrix.shape))
        total += float(left @ (matrix @ right))
    return total


def of_set(geometry: Geometry, agents: int) -> float:
    return _set_checksum(whole_set(geometry, agents))


def inputs(game: Game | ModuleGame, network: Network) -> dict[str, Any]:
    """Facts by the name that an error gives them. Each float is a checksum."""
    facts: dict[str, Any] = {"the number of agents": list(network.agents)}
    facts |= game.outline() if isinstance(game, ModuleGame) else _outline(game, network.agents[0])
    for name, sequence in zip(SEQUENCES, network.sequences, strict=True):
        facts[f"the network's {name}"] = _weights_checksum(sequence)
    return facts


def _outline(game: Game, agents: int) -> dict[str, Any]:
    return {
        "the shape of x": list(game.x.shape),
        "the shape of y": list(game.y.shape),
        "the set of x": of_set(game.x, agents),
        "the set of y": of_set(game.y, agents),
        "which coordinates are private": str([own and own.runs for own in game.team_sharing])
        if any(game.team_sharing)
        else None,
        "maximize": game.maximize,
        "batch_size": game.batch_size,
        "by_round": game.by_round or None,
        "x_penalty": _penalty_checksum(game.x, game.x_penalty),
        "y_penalty": _penalty_checksum(game.y, game.y_penalty),
    }


def _difference(first: Mapping[str, Any], second: Mapping[str, Any]) -> str | None:
    """The name of the first fact that the two do not share. One that is not listed is None."""
    for name in {**first, **second}:
        value, other = first.get(name), second.get(name)
        if isinstance(value, float) and isinstance(other, float):
            if not math.isclose(value, other, rel_tol=1e-10, abs_tol=1e-12):
                return name
        elif value != other:
            return name
    return None


def outline(session: Session) -> dict[str, Any]:
    """What a resumed run must have too, apart from its settings and its agents' objectives."""
    facts = _once(session.placed, "inputs", lambda: inputs(session.placed.game, session.network))
    entropies = sum(geometry.entropic_simplices for geometry in session.placed.sets)
    return facts | {
        "geometry": f"entropy on {entropies} of the simplices" if entropies else "euclidean",
        "convex": session.convex,
    }


def check_outline(saved: Mapping[str, Any], session: Session) -> None:
    now = outline(session)
    # What the checks find may change. Only the user's own denial contradicts a certified run.
    if not (saved["convex"] and session.placed.game.convex is False):
        now["convex"] = saved["convex"]
    refuse_changes(saved, now)


def refuse_changes(saved: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    if name := _difference(saved, now):
        if isinstance(now.get(name), float) or isinstance(saved.get(name), float):
            raise InputError(f"cannot resume: {name} is not the one that run had.")
        raise contradiction(name, saved.get(name), now.get(name))


def check_ranks(
    game: Game | ModuleGame, network: Network, settings: Settings, ranks: Ranks
) -> None:
    """Ranks that were started on different runs would wait for each other, or mix nonsense."""
    if ranks.size == 1:
        return
    chosen = settings.plain() | {"device": settings.device.type}
    own = {name: str(value) for name, value in chosen.items()} | inputs(game, network)
    leading = ranks.lead(lambda: own)

    def compare() -> None:
        if name := _difference(leading, own):
            values = "" if isinstance(own[name], float) else f" ({leading[name]} and {own[name]})"
            raise InputError(
                f"ranks 0 and {ranks.rank} disagree on {name}{values}. Give all ranks the same "
                "settings, game and network, and seed whatever is random in them."
            )

    ranks.jointly(compare)


def _data(placed: PlacedGame, team: int) -> list[Any]:
    """The local agents' data, part by part."""
    split, rows = placed.game.splits[team], placed.rows[team]
    # Each agent's sparse payoffs count as the same dense ones do, so a run resumes in either form.
    if rows and isinstance(split.objective, tuple) and (own := matrices_of(split.objective)):
        return [PerAgent(own[rows.start : rows.stop])]
    if split.data is None or not rows:
        return []
    data = placed.costs[team].arguments[-1]
    return [data[name] for name in sorted(data, key=str)] if isinstance(data, dict) else [data]


def agents(placed: PlacedGame, team: int) -> Tensor:
    """For each local agent, a checksum of its data and its objective at one fixed point."""
    team = 0 if placed.shares_split else team
    return _once(placed, team, lambda: _agents(placed, team))


def _agents(placed: PlacedGame, team: int) -> Tensor:
    x, y = (_probe(own, side).to(placed.like) for side, own in enumerate(placed.whole.sets))
    values = agent_values(placed, team, x, y)
    checksums = torch.zeros_like(values)
    for number, part in enumerate(_data(placed, team)):
        draws = Draws.seeded(0).fold(number)
        checksums += torch.cat(
            [v.to(x) @ draws.fold(at).normal(torch.float64).to(x) for v, at, _ in numbers(part)]
        )
    return torch.stack([checksums, values], 1).nan_to_num(0, 0, 0)


def check_agents(placed: PlacedGame, team: int, saved: Tensor, now: Tensor) -> None:
    """Refuse changed data or objectives, allowing for sums that round another way."""
    sizes = torch.cat([saved.abs(), saved.new_zeros(1, 2)]).amax(0)
    for part in (v.to(now) for own in _data(placed, team) for v, *_ in numbers(own)):
        # A checksum can be small by chance, while its rounding error follows the data's size.
        sizes[0] = sizes[0].maximum(part.norm(dim=1).max().nan_to_num(0, 0))
    slack = torch.finfo(now.dtype).eps ** 0.75 * placed.ranks.max(sizes)
    changed = (saved - now).abs() > slack

    def refuse() -> None:
        for column, what in enumerate(("data", "objective")):
            if changed[:, column].any():
                agent = placed.rows[team][int(changed[:, column].nonzero()[0])]
                raise InputError(
                    f"cannot resume: the {what} of team {team + 1}'s agent {agent} is not what it "
                    "was in that run."
                )

    placed.ranks.jointly(refuse)
