"""One team's objectives, ready to evaluate for the agents that live in this process."""

from collections.abc import Sequence

import torch
from torch import Tensor

from dmdtorch.draws import Draws
from dmdtorch.problem.bilinear import Bilinear
from dmdtorch.problem.game import Data, Objective, leaves, map_data


class Costs:
    """The objectives of a rank's agents. This base class is that of a rank with none.

    Attributes:
        agents: how many agents it holds.
        arguments: what the objective takes after x and y, each with the agent axis first.
        slow: why the agents are evaluated one by one, if they are.
        opaque: whether not even points can be batched, as when Python looks at their values.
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
        self.bilinear = function if isinstance(function, Bilinear) else None
        floats = all(leaf.is_floating_point() for part in arguments for leaf in leaves(part))
        averages = linear_in_data and floats and len(arguments) == 1 and not spread
        self.pooled = averages or not arguments
        if self.pooled:
            self._means = [map_data(lambda leaf: leaf.mean(0), part) for part in arguments]

    def each(self, x: Tensor, y: Tensor, arguments: Sequence[Data] | None = None) -> Tensor:
        function = self.function if self.native else torch.vmap(self.function)
        return function(x, y, *(self.arguments if arguments is None else arguments))

    def total(self, x: Tensor, y: Tensor) -> Tensor:
        if self.pooled:
            return self.agents * torch.vmap(lambda a, b: self.function(a, b, *self._means))(x, y)
        if self._spread:
            pairs = (len(x), self.agents)
            x, y = (p[:, None].expand(*pairs, *p.shape[1:]).flatten(0, 1) for p in (x, y))
            arguments = [
                map_data(lambda leaf: leaf.expand(pairs[0], *leaf.shape).flatten(0, 1), part)
                for part in self.arguments
            ]
            return self.each(x, y, arguments).view(pairs).sum(1)

        def at_point(a: Tensor, b: Tensor) -> Tensor:
            return torch.vmap(lambda *own: self.function(a, b, *own))(*self.arguments).sum()

        return torch.vmap(at_point)(x, y)


class Looped(Costs):
    """One call for each agent, and if `opaque` for each point too: the way that always works."""

    pooled = False

    def __init__(
        self, functions: Sequence[Objective], arguments: Sequence[Data], slow: str, *, opaque: bool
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

        if self.opaque:
            return torch.stack([at_point(a, b) for a, b in zip(x, y, strict=True)])
        return torch.vmap(at_point)(x, y)
