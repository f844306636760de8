"""Any two modules as the players, with a copy for each agent."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from dmdtorch import arguments
from dmdtorch.draws import Draws, seeded_torch
from dmdtorch.errors import InputError, NumericalError
from dmdtorch.faults import Faults
from dmdtorch.graphs import Network
from dmdtorch.graphs.communication import Communication
from dmdtorch.nn.loop_checks import LoopChecks
from dmdtorch.nn.mixing import heard_rivals
from dmdtorch.problem.modules.costs import ModuleCosts
from dmdtorch.problem.modules.launch import launched_ranks
from dmdtorch.problem.modules.team import ModuleTeam, Player
from dmdtorch.problem.modules.weights import Weights, flattened, unflattened


class ModuleArena(nn.Module):
    """Two teams on a network, in which every agent holds its own copy of its team's module.

    `mix(k)` replaces each agent's parameters and floating buffers by the mix of its neighbours',
    and notes the rival that it hears. Calling the arena on a batch then gives a loss whose gradient
    is, for each agent, that of its own cost against the heard rival, which is held fixed.

    Args:
        first: team 1's player: a module or a `GeometricParameter`, which is copied, or a list with
            one for each agent.
        second: team 2's player.
        loss: `loss(first, second, batch)` for one agent. It returns U, which team 1 minimises and
            team 2 maximises, or a pair of the costs that team 1 and team 2 each minimise.
        network: who hears whom.
        seed: decides the draws from graph pools.
        distributed: under torchrun, share the agents among the ranks.

    Attributes:
        team1: team 1's copies, as a module whose tensors have the agent axis first.
        team2: team 2's.
        costs: for each team, its agents' costs in the last call, for logging.

    >>> def loss(model, attack, batch):
    ...     return (model(batch + attack) - batch.sum(-1, keepdim=True)).square().mean()
    >>> from dmdtorch import Box
    >>> from dmdtorch.nn import GeometricParameter
    >>> attack = GeometricParameter(torch.zeros(2), Box([-0.01, -0.01], 0.01))
    >>> arena = ModuleArena(nn.Linear(2, 1), attack, loss, Network.ring(4))
    >>> optimizer = torch.optim.SGD(arena.parameters(), lr=0.1)
    >>> for k, batch in enumerate(torch.randn(100, 4, 8, 2)):
    ...     optimizer.zero_grad()
    ...     arena.mix(k)
    ...     arena(batch).backward()
    ...     optimizer.step()
    >>> arena.team1.mean().weight.round(decimals=1).tolist()
    [[1.0, 1.0]]
    """

    def __init__(
        self,
        first: Player | Sequence[Player],
        second: Player | Sequence[Player],
        loss: Callable[[Any, Any, Any], Tensor | Sequence[Tensor]],
        network: Network,
        *,
        seed: int = 0,
        distributed: bool = True,
    ) -> None:
        super().__init__()
        if not callable(loss) or not isinstance(network, Network):
            raise InputError(
                "ModuleArena takes two players, a function loss(first, second, batch) and a "
                f"Network; the last two are a {type(loss).__name__} and a {type(network).__name__}."
            )
        self.network, self.seed = network, arguments.count("seed", seed, least=0)
        self._ranks = ranks = launched_ranks(arguments.flag("distributed", distributed))
        self.team1 = ModuleTeam(first, network.agents[0], ranks, "the first player")
        self.team2 = ModuleTeam(second, network.agents[1], ranks, "the second player")
        self.loss = loss
        self.costs: tuple[Tensor, ...] = ()
        self._connected: Communication | None = None
        self._heard: list[Weights] = []
        self._exchanged: list[Tensor] = []
        self._checks = LoopChecks()
        self._evaluate = ModuleCosts(loss)
        communication = self._connect(self._shared())
        for number, team in enumerate(self._teams):
            ones = communication.channels[0].like.new_ones(len(team.rows), 1)
            mass = ones if communication.push_sum[number] else None
            self.register_buffer(f"mass{number + 1}", mass)

    @property
    def _teams(self) -> tuple[ModuleTeam, ModuleTeam]:
        return self.team1, self.team2

    def _shared(self) -> list[Weights]:
        return [team.shared(team.inventory().weights) for team in self._teams]

    def _connect(self, shared: Sequence[Weights]) -> Communication:
        """The links, on the players' device and in the widest of their dtypes."""
        tensors = [tensor for weights in shared for tensor in weights.values()]
        if not tensors:
            raise InputError("neither player has any parameters.")
        dtype = functools.reduce(torch.promote_types, {t.dtype for t in tensors}, torch.float32)
        like, known = tensors[0].new_empty(0, dtype=dtype), self._connected
        if known is None or (dtype, like.device) != (
            known.channels[0].like.dtype,
            known.channels[0].like.device,
        ):
            known = Communication.over(
                self.network.sequences, like, self.seed, Faults(), self._ranks
            )
            self._connected = known
        return known

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_connected": None}

    def mix(self, k: int) -> None:
        """Round k's exchange. Both teams hear the weights as they were before it."""
        self._exchange(k, mixing=True)

    def hear(self, k: int) -> None:
        """Hear the rivals as they are now, over round k's links, and mix nothing."""
        self._exchange(k, mixing=False)

    @torch.no_grad()
    def _exchange(self, k: int, *, mixing: bool) -> None:
        k = arguments.count("the round", k, least=0)
        self._checks.before_exchange(self.named_parameters())
        shared = self._shared()
        communication = self._connect(shared)
        like, masses = communication.channels[0].like, (self.mass1, self.mass2)
        flat = [flattened(w, len(t.rows), like) for w, t in zip(shared, self._teams, strict=True)]
        if mixing:
            states = [
                {"estimate": rows} | ({"mass": mass.to(like)} if isinstance(mass, Tensor) else {})
                for rows, mass in zip(flat, masses, strict=True)
            ]
            inboxes = communication.exchange(k, states, 1)
            flat, heard = [i.mixed for i in inboxes], [i.heard for i in inboxes]
            for mass, inbox in zip(masses, inboxes, strict=True):
                if isinstance(mass, Tensor) and inbox.mass is not None:
                    mass.copy_(inbox.mass)
        else:
            heard = heard_rivals(communication, k, flat)
        self._heard = [unflattened(*pair) for pair in zip(heard, shared[::-1], strict=True)]
        parameters, values = [], []
        for rows, stacks in zip(flat, shared, strict=True):
            for name, mixed in unflattened(rows, stacks).items():
                if mixing:
                    stacks[name].copy_(mixed)
                if isinstance(stacks[name], nn.Parameter):
                    parameters.append(stacks[name])
                    values.append(mixed)
        self._exchanged = parameters
        self._checks.after_exchange(k, parameters, values)

    def forward(self, batch: Any = None, batch2: Any = None) -> Tensor:
        """The sum of this process's agents' costs.

        Args:
            batch: a tensor, or any nest of lists, tuples and dicts of them, each with the agent
                axis first. Under torchrun it holds this rank's agents, or all of them.
            batch2: team 2's own batch; by default, agent i of both teams gets the same.
        """
        self._checks.require_exchange()
        batches = (batch, batch if batch2 is None else batch2)
        self._evaluate.loss = self.loss
        with self._own_random_numbers():
            costs = [self._evaluate(n, self._teams, self._heard[n], batches[n]) for n in (0, 1)]
        self.costs = tuple(own.detach() for own in costs)
        # Push-sum divides an agent's gradient by its mass, so that all agents count alike.
        first, second = (
            (own / mass.flatten() if isinstance(mass, Tensor) else own).sum()
            for own, mass in zip(costs, (self.mass1, self.mass2), strict=True)
        )
        total = first + second
        if not total.isfinite():
            self._refuse_non_finite()
        self._checks.watch(total, self._exchanged)
        return total

    def _refuse_non_finite(self) -> None:
        for number, (team, costs) in enumerate(zip(self._teams, self.costs, strict=True), 1):
            for agent, cost in zip(team.rows, costs.tolist(), strict=True):
                if not abs(cost) < torch.inf:
                    raise NumericalError(
                        f"the cost of team {number}, agent {agent} is not finite ({cost}). Check "
                        "its batch, or lower the step size."
                    )

    def _own_random_numbers(self) -> contextlib.AbstractContextManager[None]:
        """Ranks that were seeded alike would otherwise give their agents the same noise."""
        if self._ranks.size == 1:
            return contextlib.nullcontext()
        key = Draws.seeded(int(torch.randint(2**62, ()))).fold(self._ranks.rank).key
        return seeded_torch(key, self._connect(self._shared()).channels[0].like.device)
