"""One team's objectives, ready to evaluate for the agents that live in this process."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from dmdtorch.draws import Draws
from dmdtorch.errors import InputError
from dmdtorch.games import adapters
from dmdtorch.games.bilinear import Bilinear
from dmdtorch.games.game import Data, Game, Objective, as_data, leaves, map_data


class Costs:
    """The objectives of a rank's agents. This base class is that of a rank with none.

    Attributes:
        agents: how many agents it holds.
        arguments: what the objective takes after x and y, each with the agent axis first.
        slow: why the agents are evaluated one by one, if they are.
        opaque: whether Python looks at the points' values, which rules out batching and tracing.
        pooled: whether `total` costs one evaluation, however many agents there are.
        bilinear: the objective, if it gives its gradients in closed form.
    """

    agents = 0
    arguments: Sequence[Data] = ()
    slow: str | None = None
    opaque = False
    pooled = True
    bilinear: Bilinear | None = None

    def each(self, x: Tensor, y: Tensor, arguments: Sequence[Data] | None = None) -> Tensor:
        """f_i(x[i], y[i]) for every agent i."""
        return x.flatten(1).sum(1) + y.flatten(1).sum(1)

    def total(self, x: Tensor, y: Tensor) -> Tensor:
        """Σ_i f_i(x[p], y[p]) for every point p."""
        return x.new_zeros(len(x))

    def minibatch(self, draws: Draws, agents: Tensor, size: int) -> Sequence[Data]:
        """The arguments with `size` rows of each agent's data, drawn with replacement."""
        if not self.arguments:
            return ()
        *weights, data = self.arguments
        picks = torch.arange(size, device=agents.device)
        rows = draws.fold(agents[:, None], picks).below(leaves(data)[0].shape[1])
        own = torch.arange(len(agents), device=agents.device)[:, None]
        return [*weights, map_data(lambda leaf: leaf[own, rows], data)]


def _row(arguments: Sequence[Data], agent: int) -> list[Data]:
    return [map_data(lambda leaf: leaf[agent], part) for part in arguments]


class Batched(Costs):
    """One function for all agents, evaluated in a single call.

    With `spread`, `total` gives each agent its own view of the point, as a function that writes
    into a tensor made from x needs; otherwise work on the point alone is done once.
    """

    def __init__(
        self, function: Objective, arguments: Sequence[Data], agents: int, game: Game, spread: bool
    ) -> None:
        self.function, self.arguments, self.agents = function, arguments, agents
        self.native, self._spread = game.batched, spread
        self.bilinear = function if isinstance(function, Bilinear) else None
        self.pooled = not arguments or (game.linear_in_data and len(arguments) == 1)
        if self.pooled:
            self._means = [map_data(lambda leaf: leaf.mean(0), part) for part in arguments]

    def each(self, x: Tensor, y: Tensor, arguments: Sequence[Data] | None = None) -> Tensor:
        function = self.function if self.native else torch.vmap(self.function)
        return function(x, y, *(self.arguments if arguments is None else arguments))

    def total(self, x: Tensor, y: Tensor) -> Tensor:
        if self.pooled:
            return self.agents * torch.vmap(lambda a, b: self.function(a, b, *self._means))(x, y)

        def at_point(a: Tensor, b: Tensor) -> Tensor:
            if self._spread:
                return self.each(
                    a.expand(self.agents, *a.shape), b.expand(self.agents, *b.shape)
                ).sum()
            return torch.vmap(lambda *own: self.function(a, b, *own))(*self.arguments).sum()

        return torch.vmap(at_point)(x, y)


class Looped(Costs):
    """One call for each agent: the way that always works."""

    pooled = False

    def __init__(
        self, functions: Sequence[Objective], arguments: Sequence[Data], slow: str, points: Any
    ) -> None:
        self.functions, self.arguments, self.slow = functions, arguments, slow
        self.agents = len(functions)
        self._rows = [_row(arguments, agent) for agent in range(self.agents)]
        self.opaque = adapters.why_not_batchable(lambda: self.total(*points)) is not None

    def each(self, x: Tensor, y: Tensor, arguments: Sequence[Data] | None = None) -> Tensor:
        rows = self._rows if arguments is None else [_row(arguments, i) for i in range(self.agents)]
        calls = zip(self.functions, x, y, rows, strict=True)
        return torch.stack([function(a, b, *row).reshape(()) for function, a, b, row in calls])

    def total(self, x: Tensor, y: Tensor) -> Tensor:
        def at_point(a: Tensor, b: Tensor) -> Tensor:
            calls = zip(self.functions, self._rows, strict=True)
            return torch.stack([function(a, b, *row).reshape(()) for function, row in calls]).sum()

        if self.opaque:
            return torch.stack([at_point(a, b) for a, b in zip(x, y, strict=True)])
        return torch.vmap(at_point)(x, y)


def _local_data(game: Game, team: int, rows: range, like: Tensor) -> list[Data]:
    data = game.splits[team].data
    if data is None:
        return []
    if callable(data):
        data = as_data(data(rows), f"the data loaded for team {team + 1}")
        if (found := len(leaves(data)[0])) != len(rows):
            raise InputError(
                f"team {team + 1}'s loader was asked for {rows} and gave {found} rows."
            )
    elif len(rows) < len(leaves(data)[0]):
        data = map_data(lambda leaf: leaf[rows.start : rows.stop].clone(), data)
    if game.batch_size and len({leaf.shape[1:2] for leaf in leaves(data)} | {()}) != 2:
        raise InputError("with batch_size, all data must have the shape [agents, rows, …].")

    def placed(leaf: Tensor) -> Tensor:
        dtype = like.dtype if leaf.is_floating_point() else leaf.dtype
        # Autograd refuses tensors made in inference mode.
        return leaf.to(like.device, dtype, copy=leaf.is_inference())

    return [map_data(placed, data)]


def _as_floats(data: Data, like: Tensor) -> Data:
    return map_data(lambda leaf: leaf.to(like), data)


def place(
    game: Game, team: int, rows: range, x: Tensor, y: Tensor, copies: dict[int, Objective]
) -> Costs:
    """The fastest form of a team's objectives that works at the example point (x, y).

    `copies` remembers the private copy of a module, so that both teams use one.
    """
    if not rows:
        return Costs()
    who = f"team {team + 1}'s objective"
    objective = game.splits[team].objective
    arguments = _local_data(game, team, rows, x)
    points = [point.expand(2, *point.shape) for point in (x, y)]

    if isinstance(objective, tuple):
        own = [adapters.frozen(function, x) for function in objective[rows.start : rows.stop]]
        if (together := adapters.stacked(own)) is None:
            functions = [
                adapters.scalar(function, (x, y, *_row(arguments, i)), f"{who} {rows[i]}")
                for i, function in enumerate(own)
            ]
            return Looped(functions, arguments, "it is one function for each agent", points)
        function, arguments = together[0], [together[1], *arguments]
    else:
        if id(objective) not in copies:
            copies[id(objective)] = adapters.frozen(objective, x)
        function = copies[id(objective)]

    try:
        function = adapters.scalar(function, (x, y, *_row(arguments, 0)), who)
    except InputError:
        # Whole-number payoffs arrive as integers, which matrix products refuse.
        if not arguments or all(leaf.is_floating_point() for leaf in leaves(arguments[-1])):
            raise
        arguments[-1] = _as_floats(arguments[-1], x)
        function = adapters.scalar(function, (x, y, *_row(arguments, 0)), who)
    trial = [map_data(lambda leaf: leaf[:1].expand(2, *leaf.shape[1:]), part) for part in arguments]
    if reason := adapters.why_not_batchable(lambda: torch.vmap(function)(*points, *trial)):
        return Looped([function] * len(rows), arguments, reason, points)
    if game.linear_in_data and arguments:
        arguments[-1] = _as_floats(arguments[-1], x)
    at_one_point = torch.vmap(lambda *own: function(x, y, *own))
    spread = bool(trial and adapters.why_not_batchable(lambda: at_one_point(*trial)))
    return Batched(function, arguments, len(rows), game, spread)


def work(game: Game, team: int, costs: Costs) -> int:
    """Roughly how many numbers one agent's evaluation touches; it sizes blocks and histories."""
    objective = game.splits[team].objective
    first = objective[0] if isinstance(objective, tuple) else objective
    tensors = list(first.state_dict().values()) if isinstance(first, nn.Module) else []
    size = game.x.size + game.y.size + sum(t.numel() for t in tensors if isinstance(t, Tensor))
    if game.splits[team].data is not None and costs.arguments:
        size += sum(leaf[0].numel() for leaf in leaves(costs.arguments[-1]))
    return size
