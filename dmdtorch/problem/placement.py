"""Finds the fastest way to evaluate a team's objectives that gives what plain calls give."""

import contextlib
import functools
import itertools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from dmdtorch.errors import InputError, first_line
from dmdtorch.geometry import Geometry
from dmdtorch.problem import adapters
from dmdtorch.problem.bilinear import Explicit
from dmdtorch.problem.costs import Batched, Broadcast, ByRound, Costs, Looped, rows_of
from dmdtorch.problem.data import Data, PerAgent, as_data, check_axes, is_stacked, leaves, map_data
from dmdtorch.problem.game import Game, Objective
from dmdtorch.problem.groups import Group, Grouped, by_shape, taken
from dmdtorch.problem.smoothness import is_smooth
from dmdtorch.problem.sparse_data import one_by_one, with_stand_ins
from dmdtorch.problem.sparse_payoffs import SparseCosts, matrices_of
from dmdtorch.sparse import is_sparse

_POINTS = 3


def _trial_points(geometry: Geometry, generator: torch.Generator) -> Tensor:
    """Some points of a set.

    No two coordinates are equal by construction, as a box's samples are: at a tie, `max` has one
    subgradient under `torch.vmap` and another without.
    """
    geometry = geometry._of_agents(slice(1))
    points = geometry.sample(_POINTS, generator)
    shares = 0.2 * torch.rand(points.shape, generator=generator, dtype=points.dtype)
    points = points.lerp(geometry.retract(points.lerp(geometry.start(), shares)), 0.5)
    return points.reshape(_POINTS, *geometry.shape)


class Trials:
    """The points x[p], y[p] at which objectives are tried. A built-in one needs none."""

    def __init__(self, sets: Sequence[Geometry], like: Tensor) -> None:
        self._sets, self.like = sets, like

    @functools.cached_property
    def points(self) -> list[Tensor]:
        generator = torch.Generator().manual_seed(0)
        return [_trial_points(geometry, generator).to(self.like) for geometry in self._sets]


def _own_rows(leaf: Tensor, rows: range) -> Tensor:
    own = leaf[rows.start : rows.stop]
    return own.clone() if isinstance(own, Tensor) else own


def _local_data(game: Game, team: int, rows: range, like: Tensor) -> list[Data]:
    data = game.splits[team].data
    if data is None:
        return []
    if callable(data):
        what = f"the data loaded for team {team + 1}"
        data = as_data(data(rows), what, copy=False)
        check_axes(data, what, by_round=game.by_round, batches=bool(game.batch_size))
        if (found := len(leaves(data)[0])) != len(rows):
            raise InputError(
                f"team {team + 1}'s loader was asked for {rows} and gave {found} rows."
            )
    elif len(rows) < len(leaves(data)[0]):
        data = map_data(lambda leaf: _own_rows(leaf, rows), data)

    def placed(leaf: Any) -> Any:
        if isinstance(leaf, PerAgent):
            return PerAgent(own.to(like) if is_sparse(own) else placed(own) for own in leaf)
        dtype = like.dtype if leaf.is_floating_point() else leaf.dtype
        # Autograd refuses tensors made in inference mode.
        return leaf.to(like.device, dtype, copy=leaf.is_inference())

    return [map_data(placed, data)]


def _as_floats(data: Data, keys: Sequence[str], like: Tensor) -> Data:
    if isinstance(data, Tensor):
        return data.to(like)
    return data | {key: data[key].to(like) for key in keys}


def _scalar(
    function: Objective, arguments: list[Data], x: Tensor, y: Tensor, who: str
) -> Objective:
    """`adapters.scalar`, after turning into floats as few integer entries of the data as it takes.

    Whole-number payoffs arrive as integers, which matrix products refuse; indices must stay so.
    """
    try:
        return adapters.scalar(function, (x, y, *rows_of(arguments, 0)), who)
    except InputError:
        data = arguments[-1] if arguments else {}
        named = data if isinstance(data, dict) else {"": data}
        whole = [key for key, leaf in named.items() if not leaf.is_floating_point()][:6]
        for size in range(1, len(whole) + 1):
            for keys in itertools.combinations(whole, size):
                arguments[-1] = _as_floats(data, keys, x)
                with contextlib.suppress(InputError):
                    return adapters.scalar(function, (x, y, *rows_of(arguments, 0)), who)
        raise


def _with_gradients(method: Callable[..., Tensor], x: Tensor, y: Tensor) -> list[Tensor]:
    with torch.enable_grad():
        points = [point.clone().requires_grad_() for point in (x, y)]
        values = method(*points)
        return [values.detach(), *adapters.gradients(values.sum(), points)]


def _flaw(candidate: Costs, plain: Costs, x: Tensor, y: Tensor) -> str | None:
    """Why `candidate` cannot stand in for `plain`, if it cannot.

    An error is not the only way to fail: nested vmap gives wrong values for some of torch's losses.
    """
    slack = torch.finfo(x.dtype).eps ** 0.5
    for name, count in (("each", plain.agents), ("total", _POINTS)):
        points = x[torch.arange(count) % _POINTS], y[torch.arange(count) % _POINTS]
        try:
            with warnings.catch_warnings(action="ignore"):
                found = _with_gradients(getattr(candidate, name), *points)
                expected = _with_gradients(getattr(plain, name), *points)
        except Exception as error:
            return first_line(error).split(". ")[0]
        for ours, theirs in zip(found, expected, strict=True):
            size = float(theirs.nan_to_num(0, 0, 0).abs().max())
            if ours.shape != theirs.shape or ((ours - theirs).abs() > slack * size).any():
                return "torch.vmap changes its result"
    return None


def _looped(
    functions: Sequence[Objective],
    arguments: Sequence[Data],
    reason: str | None,
    x: Tensor,
    y: Tensor,
) -> Looped:
    smooth = all(
        is_smooth(function, (x[0], y[0], *rows_of(arguments, agent)))
        for agent, function in enumerate(functions)
    )
    functions, arguments = one_by_one(functions, arguments)
    across_points = Looped(functions, arguments, reason, opaque=False)
    across_points.smooth = smooth
    flaw = _flaw(across_points, Looped(functions, arguments, reason, opaque=True), x, y)
    return Looped(functions, arguments, flaw, opaque=True) if flaw else across_points


def _by_round(one: Costs, data: Data, x: Tensor, y: Tensor) -> ByRound:
    """`one`, which was placed on a single slice of `data`, for all of them."""
    tried = one.arguments[-1]
    named = tried if isinstance(tried, dict) else {"": tried}
    floats = [key for key, leaf in named.items() if leaf.is_floating_point()]
    data = _as_floats(data, floats, x) if floats else data
    if isinstance(one, Looped) and not one.opaque:
        try:
            ByRound(one, data).total_in(torch.arange(_POINTS), x, y)
        except Exception as error:  # Python looks at the data, which now varies with the point.
            one = Looped(one.functions, one.arguments, first_line(error), opaque=True)
    return ByRound(one, data)


def place(
    game: Game, team: int, rows: range, trials: Trials, copies: dict[int, Objective]
) -> Costs:
    """The objectives of the agents in `rows`.

    `copies` remembers the private copy of a module, so that both teams use one.
    """
    if not rows:
        return Costs()
    if matrices := matrices_of(game.splits[team].objective):
        return SparseCosts(matrices, rows, trials.like)
    arguments = _local_data(game, team, rows, trials.like)
    if all(map(is_stacked, arguments)):
        return _alike(game, team, rows, arguments, trials, copies)
    groups = []
    for members in by_shape(arguments[0]):
        agents, own = [rows[i] for i in members], [taken(arguments[0], members)]
        groups.append(Group(members, own, _alike(game, team, agents, own, trials, copies)))
    return Grouped(arguments[0], groups, trials.like.device)


def _alike(
    game: Game,
    team: int,
    rows: Sequence[int],
    arguments: list[Data],
    trials: Trials,
    copies: dict[int, Objective],
) -> Costs:
    """`place` for agents whose data has one shape."""
    if not game.by_round:
        return _fastest(game, team, rows, arguments, trials, copies)

    def one_slice(leaf: Tensor) -> Tensor:
        return leaf.mean(1) if game.linear_in_data and leaf.is_floating_point() else leaf[:, 0]

    one = _fastest(game, team, rows, [map_data(one_slice, arguments[0])], trials, copies)
    return _by_round(one, arguments[0], *trials.points)


def _fastest(
    game: Game,
    team: int,
    rows: Sequence[int],
    arguments: list[Data],
    trials: Trials,
    copies: dict[int, Objective],
) -> Costs:
    who, objective = f"team {team + 1}'s objective", game.splits[team].objective
    if isinstance(objective, tuple):
        own = [adapters.frozen(objective[agent], trials.like) for agent in rows]
        if (together := adapters.stacked(own)) is None:
            x, y = trials.points
            functions = [
                adapters.scalar(function, (x[0], y[0], *rows_of(arguments, i)), f"{who} {rows[i]}")
                for i, function in enumerate(own)
            ]
            return _looped(functions, arguments, "it is one function for each agent", x, y)
        function, arguments = together[0], [together[1], *arguments]
    else:
        if id(objective) not in copies:
            copies[id(objective)] = adapters.frozen(objective, trials.like)
        function = copies[id(objective)]

    floats = all(leaf.is_floating_point() for part in arguments for leaf in leaves(part))
    dense = all(map(is_stacked, arguments))
    if floats and dense and isinstance(function, Explicit):
        return Broadcast(function, arguments, len(rows), linear_in_data=game.linear_in_data)
    x, y = trials.points
    function = _scalar(function, arguments, x[0], y[0], who)
    if len(rows) == 1 and not dense:
        return _looped([function], arguments, None, x, y)  # A sparse product is slow to vmap.
    sample = rows_of(arguments, [0, -1])
    plain = Looped([function] * 2, sample, "", opaque=True)
    for spread in (False, True):
        candidate = Batched(*with_stand_ins(function, sample), 2, spread=spread)
        if not (flaw := _flaw(candidate, plain, x, y)):
            promises = {"native": game.batched and dense, "linear_in_data": game.linear_in_data}
            wrapped, tensors = with_stand_ins(function, arguments)
            costs = Batched(wrapped, tensors, len(rows), spread=spread, **promises)
            costs.smooth = is_smooth(function, (x[0], y[0], *rows_of(arguments, 0)))
            return costs
    return _looped([function] * len(rows), arguments, str(flaw), x, y)


def _largest(leaf: Any) -> int:
    entries = leaf if isinstance(leaf, PerAgent) else leaf[:1]
    # Stored entries count for less than a product's vectors, as a batch of points shares them.
    return max(e.nnz // 4 + sum(e.shape) if is_sparse(e) else e.numel() for e in entries)


def _work(game: Game, team: int, costs: Costs) -> int:
    """Roughly how many numbers one agent touches in a round; it sizes blocks and histories."""
    objective = game.splits[team].objective
    first = objective[0] if isinstance(objective, tuple) else objective
    tensors = list(first.state_dict().values()) if isinstance(first, nn.Module) else []
    size = game.x.size + game.y.size + sum(t.numel() for t in tensors if isinstance(t, Tensor))
    if matrices := matrices_of(objective):
        size += sum(matrix.nnz for matrix in matrices) // len(matrices)
    if game.splits[team].data is not None and costs.arguments:
        size += sum(map(_largest, leaves(costs.arguments[-1]))) // costs.slices
    return size


@dataclass(frozen=True)
class Traits:
    """What all ranks must know of a team's objectives. `PlacedGame` describes each field."""

    work: int
    pooled: bool
    opaque: bool
    slow: str | None
    smooth: bool
    slices: frozenset[int]

    @classmethod
    def joined(cls, ranks: Sequence[Self]) -> Self:
        """The whole team's, from each rank's."""
        return cls(
            work=max(own.work for own in ranks),
            pooled=all(own.pooled for own in ranks),
            opaque=any(own.opaque for own in ranks),
            slow=next((own.slow for own in ranks if own.slow), None),
            smooth=all(own.smooth for own in ranks),
            slices=frozenset().union(*(own.slices for own in ranks)),
        )


def traits(game: Game, team: int, costs: Costs) -> Traits:
    slices = frozenset([costs.slices] if costs.agents else [])
    work = _work(game, team, costs)
    # Agents at points of their own are never evaluated as one.
    pooled = costs.pooled and not any(game.team_sharing)
    return Traits(work, pooled, costs.opaque, costs.slow, costs.smooth, slices)
