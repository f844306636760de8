"""Two modules, their loss and their data, as a game for `train` and `compare`."""

import copy
from collections.abc import Callable, Mapping, Sequence, Sized
from typing import Any

from torch import Tensor

from dmdtorch import arguments
from dmdtorch.distributed.ranks import Ranks
from dmdtorch.errors import InputError
from dmdtorch.problem.game import team_sizes
from dmdtorch.problem.modules.loader import AgentLoader
from dmdtorch.problem.modules.placed import widest
from dmdtorch.problem.modules.stepping import Factory
from dmdtorch.problem.modules.team import ModuleTeam, Player, inventories
from dmdtorch.problem.modules.weights import Weights

_WHO = ("the first player", "the second player")


class ModuleGame:
    """Any two modules as the players. Every agent trains a copy of its team's on its own data.

    Such a game is rarely convex-concave, so its result has no certificate and takes no `tol`.

    Args:
        first: team 1's player: a module or a `GeometricParameter`, or a list with one for each
            agent. A run copies it, and never changes it.
        second: team 2's player.
        loss: `loss(first, second, batch)` for one agent. It returns U, which team 1 minimises and
            team 2 maximises, or a pair of the costs that team 1 and team 2 each minimise.
        data: a dataset, which is dealt out; a list with a dataset for each agent, of any sizes; or
            a function from the round k to a batch whose tensors have the agent axis first.
        data2: team 2's own data; by default the same.
        batch_size: the examples that each agent takes from a dataset in a round.
        skew: how unlike the shards of one dataset are, from 0 to 1, as in `nn.AgentLoader`.
        labels: what `skew` sorts by, if the dataset does not say.
        collate_fn: makes a batch of a list of examples, as for a `DataLoader`.
        optimizer: takes the algorithm's steps: a torch optimizer's class or any function of the
            parameters, or a pair with one for each team. None takes plain mirror steps.
        metrics: are logged in every run, beside those given to `train`.
        agents: the teams' sizes, where neither a list nor the network is to say.

    >>> import torch, dmdtorch as dmd
    >>> def loss(model, attack, batch):
    ...     return (model(batch + attack) - batch.sum(-1, keepdim=True)).square().mean()
    >>> attack = dmd.nn.GeometricParameter(torch.zeros(2), dmd.Box([-0.01, -0.01], 0.01))
    >>> game = ModuleGame(torch.nn.Linear(2, 1), attack, loss, torch.randn(400, 2))
    >>> result = dmd.train(game, dmd.Network.ring(4), algorithm="gt_gda", lr=0.1, steps=40)
    >>> result.x.weight.round(decimals=1).tolist()
    [[1.0, 1.0]]
    """

    readings: tuple[str, ...] = ()

    def __init__(
        self,
        first: Player | Sequence[Player],
        second: Player | Sequence[Player],
        loss: Callable[[Any, Any, Any], Tensor | Sequence[Tensor]],
        data: Any = None,
        *,
        data2: Any = None,
        batch_size: int = 32,
        skew: float = 0.0,
        labels: Any = None,
        collate_fn: Callable[[list[Any]], Any] | None = None,
        optimizer: Factory | Sequence[Factory | None] | None = None,
        metrics: Mapping[str, Callable[[Any, Any], Any]] | None = None,
        agents: int | Sequence[int] | None = None,
    ) -> None:
        if not callable(loss):
            raise InputError(
                f"loss must be a function loss(first, second, batch), not a {type(loss).__name__}."
            )
        if isinstance(data, tuple) and len({getattr(own, "shape", ())[1:] for own in data}) > 1:
            raise InputError("data is a tuple of unlike arrays. Make it a TensorDataset.")
        self.players, self.loss = (first, second), loss
        self.data = (data, data if data2 is None else data2)
        self.batch_size = arguments.count("batch_size", batch_size)
        self.skew, self.labels, self.collate_fn = skew, labels, collate_fn
        self.optimizers = _optimizers(optimizer)
        self.metrics = {} if metrics is None else metrics
        given = (None, None) if agents is None else team_sizes(agents)
        self.agents = self._size(0, given[0]), self._size(1, given[1])
        _ = self.like  # This refuses players that are none.

    def _size(self, team: int, given: int | None) -> int | None:
        player, data = self.players[team], self.data[team]
        sizes = {
            "agents": given,
            _WHO[team]: len(player) if isinstance(player, list | tuple) else None,
            "the data": len(data) if _is_dealt(data) else None,
        }
        known = {source: size for source, size in sizes.items() if size is not None}
        if len(set(known.values())) > 1:
            counts = " and ".join(f"{size} by {source}" for source, size in known.items())
            raise InputError(f"team {team + 1}'s size is {counts}.")
        return next(iter(known.values()), None)

    @property
    def like(self) -> Tensor:
        """Has the dtype and the device that a run takes by default."""
        return widest(tensor for own in self._weights() for tensor in own.values())

    @property
    def sizes(self) -> list[int]:
        """How many numbers an agent of each team trains."""
        return [sum(t.numel() for t in own.values() if t.requires_grad) for own in self._weights()]

    def _weights(self) -> list[Weights]:
        sides = zip(self.players, self.agents, _WHO, strict=True)
        return [inventories(player, agents or 1, who)[0].weights for player, agents, who in sides]

    def with_optimizer(self, optimizer: Factory | Sequence[Factory | None] | None) -> "ModuleGame":
        """The same game with another `optimizer`."""
        other = copy.copy(self)
        other.optimizers = _optimizers(optimizer)
        return other

    def teams(self, agents: Sequence[int], ranks: Ranks) -> list[ModuleTeam]:
        """A copy of the players for each agent of this rank."""
        for team, (own, given) in enumerate(zip(self.agents, agents, strict=True), 1):
            if own not in (None, given):
                raise InputError(
                    f"team {team} has {own} agents in the game and {given} in the network."
                )
        sides = zip(self.players, agents, _WHO, strict=True)
        return [ModuleTeam(player, size, ranks, who) for player, size, who in sides]

    def batches(self, agents: Sequence[int], seed: int, ranks: Ranks) -> Callable[[int], list[Any]]:
        """A function from the round to each team's batch."""
        first = self._source(0, agents[0], seed, ranks)
        if self.data[0] is self.data[1] and (agents[0] == agents[1] or _is_function(self.data[0])):
            return lambda k: [first(k)] * 2
        second = self._source(1, agents[1], seed, ranks)
        return lambda k: [first(k), second(k)]

    def _source(self, team: int, agents: int, seed: int, ranks: Ranks) -> Callable[[int], Any]:
        data = self.data[team]
        if data is None or _is_function(data):
            return data or (lambda k: None)
        options: dict[str, Any] = {"collate_fn": self.collate_fn} if self.collate_fn else {}
        labels = self.labels if data is self.data[0] else None
        options |= {"skew": self.skew, "labels": labels, "seed": seed, "distributed": ranks}
        # As many pairs as agents are meant as shards, and the loader says how to give those.
        dealt = _is_dealt(data) or (isinstance(data, list) and len(data) == agents)
        return AgentLoader(data, None if dealt else agents, self.batch_size, **options).batch

    def outline(self) -> dict[str, Any]:
        """What other ranks and a resumed run must have too, by the name that an error gives it."""

        def size(data: Any) -> Any:
            if _is_dealt(data):
                return [len(shard) for shard in data]
            return len(data) if isinstance(data, Sized) else None

        return {
            "batch_size": self.batch_size,
            "skew": f"{self.skew:g}",
            "the number of examples": list(map(size, self.data)),
        }


def _is_function(data: Any) -> bool:
    return callable(data) and not hasattr(data, "__getitem__")


def _is_dealt(data: Any) -> bool:
    """Whether it lists datasets, and not examples, which are tuples, dicts, text or numbers."""
    if not (isinstance(data, list | tuple) and data) or isinstance(data[0], tuple | Mapping | str):
        return False
    return hasattr(data[0], "__getitem__") and getattr(data[0], "ndim", 1) > 0


def _optimizers(given: Any) -> tuple[Factory | None, Factory | None]:
    pair = tuple(given) if isinstance(given, list | tuple) else (given, given)
    if len(pair) != 2 or not all(own is None or callable(own) for own in pair):
        raise InputError(
            "optimizer must be a class such as torch.optim.Adam, a function of the parameters, or "
            f"a pair of those; not {type(given).__name__}. A run builds it for the agents' copies."
        )
    return pair[0], pair[1]
