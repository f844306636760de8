"""Any two modules as the players, with a copy for each agent."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from dmdtorch.draws import Draws, seeded_torch
from dmdtorch.errors import InputError, NumericalError
from dmdtorch.faults import Fault
from dmdtorch.graphs import Network
from dmdtorch.nn.base_arena import BaseArena
from dmdtorch.problem.modules.costs import ModuleCosts
from dmdtorch.problem.modules.launch import launched_ranks
from dmdtorch.problem.modules.placed import PlacedModules, widest
from dmdtorch.problem.modules.stacks import Stacks
from dmdtorch.problem.modules.team import ModuleTeam, Player


class ModuleArena(BaseArena):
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
        faults: what goes wrong, from `dmdtorch.faults`.
        seed: decides the faults, and the draws from graph pools.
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
    >>> arena = ModuleArena(torch.nn.Linear(2, 1), attack, loss, Network.ring(4))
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
        faults: Fault | Sequence[Fault] | None = None,
        seed: int = 0,
        distributed: bool = True,
    ) -> None:
        if not callable(loss) or not isinstance(network, Network):
            raise InputError(
                "ModuleArena takes two players, a function loss(first, second, batch) and a "
                f"Network; the last two are a {type(loss).__name__} and a {type(network).__name__}."
            )
        super().__init__(network, faults, seed)
        self._ranks = ranks = launched_ranks(distributed)
        self.team1 = ModuleTeam(first, network.agents[0], ranks, "the first player")
        self.team2 = ModuleTeam(second, network.agents[1], ranks, "the second player")
        self.loss = loss
        self.costs: tuple[Tensor, ...] = ()
        self._evaluate = ModuleCosts(loss)
        self._connected = self._connect(self._place(), self._placement())

    @property
    def _teams(self) -> tuple[ModuleTeam, ModuleTeam]:
        return self.team1, self.team2

    def stacks(self) -> list[Stacks]:
        found = [team.inventory().weights for team in self._teams]
        like = widest(tensor for weights in found for tensor in weights.values())
        sides = zip(self._teams, found, strict=True)
        return [Stacks(team.shared(weights), len(team.rows), like) for team, weights in sides]

    def _placement(self) -> tuple[Any, ...]:
        first, second = stacks = self.stacks()
        kinds = ((name, t.requires_grad) for own in stacks for name, t in own.weights.items())
        return first.like.dtype, first.like.device, len(second.weights), *kinds

    def _place(self) -> PlacedModules:
        return PlacedModules(self._teams, self.stacks()[0].like, self._ranks)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An earlier release kept only the trials of vmap.
        state.pop("_batching", None)
        super().__setstate__(state)
        if "_evaluate" not in state:
            self._evaluate = ModuleCosts(self.loss)

    def forward(self, batch: Any = None, batch2: Any = None) -> Tensor:
        """The sum of this process's agents' costs.

        Args:
            batch: a tensor, or any nest of lists, tuples and dicts of them, each with the agent
                axis first. Under torchrun it holds this rank's agents, or all of them.
            batch2: team 2's own batch; by default, agent i of both teams gets the same.
        """
        heard, batches = self._rivals(), (batch, batch if batch2 is None else batch2)
        self._evaluate.loss = self.loss
        assert self._hearing is not None
        parameters = [p for own in self._hearing.stacks for p in own.parameters.values()]
        with self._own_random_numbers(), self._checks.forward_pass(parameters):
            costs = [self._evaluate(n, self._teams, heard[n], batches[n]) for n in (0, 1)]
        self.costs = tuple(own.detach() for own in costs)
        if not (costs[0].sum() + costs[1].sum()).isfinite():
            self._refuse_non_finite()
        return self._total(costs)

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
        return seeded_torch(key, self.placed.like.device)
