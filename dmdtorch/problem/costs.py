"""One team's objectives, ready to evaluate for the agents that live in this process."""

from collections.abc import Sequence

import torch
from torch import Tensor

from dmdtorch.draws import Draws, Index
from dmdtorch.problem.adapters import over_agents
from dmdtorch.problem.bilinear import Bilinear, Explicit
from dmdtorch.problem.data import Data, leaves, map_data
from dmdtorch.problem.game import Objective


class Costs:
    """The objectives of a rank's agents. This base class is that of a rank with none.

    Attributes:
        agents: how many agents it holds.
        arguments: what the objective takes after x and y, each with the agent axis first.
        slow: why the agents are evaluated one by one, if they are.
        opaque: whether not even points can be batched, as when Python looks at their values.
        pooled: whether `total` costs one evaluation, however many agents there are.
        bilinear: the objective, if it gives its gradients in closed form.
        smooth: whether the objectives are known to have no ties.
        takes_any_rows: whether `each` takes other rows than its agents', with their arguments.
        slices: over how many slices of the data `each` and `total` average.
    """

    agents = 0
    arguments: Sequence[Data] = ()
    slow: str | None = None
    opaque = False
    pooled = True
    bilinear: Bilinear | None = None
    smooth = True
    slices = 1
    takes_any_rows = False

    def each(self, x: Tensor, y: Tensor, arguments: Sequence[Data] | None = None) -> Tensor:
        """f_i(x[i], y[i]) for every agent i."""
        return x.flatten(1).sum(1) + y.flatten(1).sum(1)

    def total(self, x: Tensor, y: Tensor) -> Tensor:
        """Σ_i f_i(x[p], y[p]) for every point p."""
        return x.new_zeros(len(x))

    def apart(self, x: Tensor, y: Tensor, rounds: Tensor | None = None) -> Tensor:
        """Σ_i f_i(x[p, i], y[p, i]) for every p; with `rounds`, in the game of rounds[p]."""
        return torch.stack([self.each(a, b).sum() for a, b in zip(x, y, strict=True)])

    def closed_form(self, x: Tensor, y: Tensor, wrt: Sequence[int]) -> list[Tensor] | None:
        """The agents' mean objective and its gradients, if they need no autograd."""
        return None

    def total_in(self, rounds: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """`total`, with each point p taken in the game of rounds[p]."""
        return self.total(x, y)

    def grid(self, x: Tensor, y: Tensor, data: Data) -> Tensor:
        """f_i(x[i, p], y[i, p], data[i, p]) for every agent i and point p."""
        raise NotImplementedError

    def arguments_in(self, k: Index) -> Sequence[Data]:
        """The arguments of round k."""
        return self.arguments

    def batch(self, k: Index, draws: Draws, agents: Tensor, size: int) -> Sequence[Data]:
        """Those with a mini-batch of the data."""
        return minibatch(self.arguments_in(k), draws, agents, size)


def minibatch(arguments: Sequence[Data], draws: Draws, agents: Tensor, size: int) -> Sequence[Data]:
    """The arguments with `size` rows of each agent's data, drawn with replacement."""
    if not arguments:
        return ()
    *weights, data = arguments
    picks = torch.arange(size, device=agents.device)
    rows = draws.fold(agents[:, None], picks).below(leaves(data)[0].shape[1])
    own = torch.arange(len(agents), device=agents.device)[:, None]
    return [*weights, map_data(lambda leaf: leaf[own, rows], data)]


def rows_of(arguments: Sequence[Data], agents: int | list[int]) -> list[Data]:
    return [map_data(lambda leaf: leaf[agents], part) for part in arguments]


class Batched(Costs):
    """One function for all agents, evaluated in a single call.

    Args:
        spread: let `total` give every pair of a point and an agent a row of its own. Otherwise it
            nests two vmaps, which shares work on the point alone but which some functions fail.
        native: the function takes all agents at once.
        linear_in_data: the agents' mean is the function at their mean data.
    """

    smooth = False

    def __init__(
        self,
        function: Objective,
        arguments: Sequence[Data],
        agents: int,
        *,
        spread: bool,
        native: bool = False,
        linear_in_data: bool = False,
    ) -> None:
        self.function, self.arguments, self.agents = function, arguments, agents
        self.native, self._spread = native, spread
        self.takes_any_rows = not native or isinstance(function, Explicit)
        self.bilinear = function if isinstance(function, Bilinear) else None
        floats = all(leaf.is_floating_point() for part in arguments for leaf in leaves(part))
        averages = linear_in_data and floats and len(arguments) == 1 and not spread
        self.pooled = averages or not arguments
        if self.pooled:
            self._means = [map_data(lambda leaf: leaf.mean(0), part) for part in arguments]

    def each(self, x: Tensor, y: Tensor, arguments: Sequence[Data] | None = None) -> Tensor:
        data = self.arguments if arguments is None else arguments
        return (
            self.function(x, y, *data) if self.native else over_agents(self.function, x, y, *data)
        )

    def total(self, x: Tensor, y: Tensor) -> Tensor:
        if self.pooled:
            return self.agents * torch.vmap(lambda a, b: self.function(a, b, *self._means))(x, y)
        if self._spread:
            x, y = (p[:, None].expand(-1, self.agents, *p.shape[1:]) for p in (x, y))
            return self.apart(x, y)

        def at_point(a: Tensor, b: Tensor) -> Tensor:
            return torch.vmap(lambda *own: self.function(a, b, *own))(*self.arguments).sum()

        return torch.vmap(at_point)(x, y)

    def apart(self, x: Tensor, y: Tensor, rounds: Tensor | None = None) -> Tensor:
        arguments = [
            map_data(lambda leaf: leaf.expand(len(x), *leaf.shape).flatten(0, 1), part)
            for part in self.arguments
        ]
        values = torch.vmap(self.function)(x.flatten(0, 1), y.flatten(0, 1), *arguments)
        return values.view(x.shape[:2]).sum(1)

    def grid(self, x: Tensor, y: Tensor, data: Data) -> Tensor:
        weights = [
            map_data(lambda leaf: leaf.repeat_interleave(x.shape[1], 0), part)
            for part in self.arguments[:-1]
        ]
        data = map_data(lambda leaf: leaf.flatten(0, 1), data)
        return self.each(x.flatten(0, 1), y.flatten(0, 1), [*weights, data]).view(x.shape[:2])


class Broadcast(Batched):
    """An `Explicit` objective, which needs no `torch.vmap`."""

    smooth = True
    function: Explicit

    def __init__(
        self, function: Explicit, arguments: Sequence[Data], agents: int, *, linear_in_data: bool
    ) -> None:
        super().__init__(
            function, arguments, agents, spread=False, native=True, linear_in_data=linear_in_data
        )

    def total(self, x: Tensor, y: Tensor) -> Tensor:
        if self.pooled:
            return self.agents * self.function(x, y, *self._means)
        return self.apart(x[:, None], y[:, None])

    def apart(self, x: Tensor, y: Tensor, rounds: Tensor | None = None) -> Tensor:
        return self.function(x, y, *self.arguments).sum(1)

    def closed_form(self, x: Tensor, y: Tensor, wrt: Sequence[int]) -> list[Tensor] | None:
        if self.pooled:
            return self.function.with_gradients(x, y, wrt, *self._means)
        return self.function.mean_with_gradients(x, y, wrt, *self.arguments)

    def grid(self, x: Tensor, y: Tensor, data: Data) -> Tensor:
        return self.function(x, y, data)


class Looped(Costs):
    """One call for each agent, and if `opaque` for each point too: the way that always works."""

    pooled = smooth = False

    def __init__(
        self,
        functions: Sequence[Objective],
        arguments: Sequence[Data],
        slow: str | None,
        *,
        opaque: bool,
    ) -> None:
        self.functions, self.arguments = functions, arguments
        self.agents, self.slow, self.opaque = len(functions), slow, opaque
        self._rows = [rows_of(arguments, agent) for agent in range(self.agents)]

    def each(self, x: Tensor, y: Tensor, arguments: Sequence[Data] | None = None) -> Tensor:
        rows = self._rows
        if arguments is not None:
            rows = [rows_of(arguments, agent) for agent in range(self.agents)]
        calls = zip(self.functions, x, y, rows, strict=True)
        return torch.stack([function(a, b, *row).reshape(()) for function, a, b, row in calls])

    def total(self, x: Tensor, y: Tensor) -> Tensor:
        def at_point(a: Tensor, b: Tensor) -> Tensor:
            calls = zip(self.functions, self._rows, strict=True)
            return torch.stack([function(a, b, *row).reshape(()) for function, row in calls]).sum()

        if self.opaque or len(x) == 1:
            return torch.stack([at_point(a, b) for a, b in zip(x, y, strict=True)])
        return torch.vmap(at_point)(x, y)

    def apart(self, x: Tensor, y: Tensor, rounds: Tensor | None = None) -> Tensor:
        return super().apart(x, y) if self.opaque else torch.vmap(self.each)(x, y).sum(1)

    def grid(self, x: Tensor, y: Tensor, data: Data) -> Tensor:
        def along(agent: int) -> Tensor:
            function, weights = self.functions[agent], self._rows[agent][:-1]
            (own,) = rows_of([data], agent)

            def at_point(a: Tensor, b: Tensor, part: Data) -> Tensor:
                return function(a, b, *weights, part).reshape(())

            if not self.opaque:
                return torch.vmap(at_point)(x[agent], y[agent], own)
            points = enumerate(zip(x[agent], y[agent], strict=True))
            return torch.stack([at_point(a, b, *rows_of([own], p)) for p, (a, b) in points])

        return torch.stack([along(agent) for agent in range(self.agents)])


class ByRound(Costs):
    """Objectives whose data is [agents, rounds, …]. Outside a round they are the slices' mean.

    Args:
        one: the same objectives on one slice; if it is pooled, on the mean of the slices.
        data: all the slices.
    """

    def __init__(self, one: Costs, data: Data) -> None:
        self._one, self._data, self.slices = one, data, leaves(data)[0].shape[1]
        self.agents, self.arguments = one.agents, [*one.arguments[:-1], data]
        self.slow, self.opaque, self.pooled = one.slow, one.opaque, one.pooled
        self.bilinear, self.smooth = one.bilinear, one.smooth
        # What `total_in` sums over: where the objective is linear in the data, one mean agent.
        self._summed = map_data(lambda leaf: leaf.mean(0, True), data) if one.pooled else data
        self._flat = Costs()
        if isinstance(one, Broadcast) and not one.pooled:  # Each slice counts as one more agent.
            flat = [map_data(lambda leaf: leaf.flatten(0, 1), data)]
            rows = self.agents * self.slices
            self._flat = Broadcast(one.function, flat, rows, linear_in_data=False)

    def arguments_in(self, k: Index) -> Sequence[Data]:
        at = k % self.slices
        if isinstance(at, Tensor):
            data = map_data(lambda leaf: leaf[:, at.reshape(1)].squeeze(1), self._data)
        else:
            data = map_data(lambda leaf: leaf[:, at], self._data)
        return [*self.arguments[:-1], data]

    def each(self, x: Tensor, y: Tensor, arguments: Sequence[Data] | None = None) -> Tensor:
        if arguments is not None:
            return self._one.each(x, y, arguments)
        x, y = (p[:, None].expand(-1, self.slices, *p.shape[1:]) for p in (x, y))
        return self._one.grid(x, y, self._data).mean(1)

    def total(self, x: Tensor, y: Tensor) -> Tensor:
        if self.pooled:
            return self._one.total(x, y)
        rounds = torch.arange(len(x) * self.slices, device=x.device)
        x, y = (p.repeat_interleave(self.slices, 0) for p in (x, y))
        return self.total_in(rounds, x, y).view(-1, self.slices).mean(1)

    def apart(self, x: Tensor, y: Tensor, rounds: Tensor | None = None) -> Tensor:
        if rounds is None:
            every = torch.arange(len(x) * self.slices, device=x.device)
            x, y = (p.repeat_interleave(self.slices, 0) for p in (x, y))
            return self.apart(x, y, every).view(-1, self.slices).mean(1)
        data = map_data(lambda leaf: leaf[:, rounds % self.slices], self._data)
        return self._one.grid(x.transpose(0, 1), y.transpose(0, 1), data).sum(0)

    def closed_form(self, x: Tensor, y: Tensor, wrt: Sequence[int]) -> list[Tensor] | None:
        return (self._one if self.pooled else self._flat).closed_form(x, y, wrt)

    def total_in(self, rounds: Tensor, x: Tensor, y: Tensor) -> Tensor:
        data = map_data(lambda leaf: leaf[:, rounds % self.slices], self._summed)
        rows = len(leaves(data)[0])
        x, y = (p.expand(rows, *p.shape) for p in (x, y))
        return self._one.grid(x, y, data).sum(0) * (self.agents / rows)
