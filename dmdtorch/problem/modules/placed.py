"""Two teams of modules made ready for a round, as `PlacedGame` is for a game."""

import contextlib
import functools
from collections.abc import Iterable, Iterator, Sequence
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

from dmdtorch import arguments
from dmdtorch.distributed.ranks import Ranks
from dmdtorch.errors import InputError
from dmdtorch.geometry.private import Sharing
from dmdtorch.geometry.simplex import MIRRORS
from dmdtorch.problem.modules.frozen import HeldOnce
from dmdtorch.problem.modules.layout import Layout
from dmdtorch.problem.modules.stacks import Stacks
from dmdtorch.problem.modules.team import ModuleTeam
from dmdtorch.problem.modules.weights import Inventory, Weights
from dmdtorch.problem.placed import PlacedGame


def widest(tensors: Iterable[Tensor]) -> Tensor:
    """An empty tensor on the players' device, in the widest of their dtypes and float32."""
    floats = [tensor for tensor in tensors if tensor.is_floating_point()]
    if not floats:
        raise InputError("neither player has any parameters.")
    dtype = functools.reduce(torch.promote_types, {t.dtype for t in floats}, torch.float32)
    return torch.empty(0, dtype=dtype, device=floats[0].device)


class PlacedModules:
    """An agent's point is one row of all the weights that it shares.

    Attributes:
        sets: for each team, the set of those rows.
        sharing: for each team, which of their coordinates are private; None if none is.
        whole: has the `sets` of all ranks' agents.
    """

    # Nothing is known of a loss, and its batches may change.
    smooth, noisy, slow = (False, False), True, None

    def __init__(self, teams: Sequence[ModuleTeam], like: Tensor, ranks: Ranks) -> None:
        self.teams, self.like, self.ranks = teams, like, ranks
        self.agents = teams[0].agents, teams[1].agents
        self.rows = [team.rows for team in teams]
        shared = [team.shared(team.inventory().weights) for team in teams]
        self._names = [list(own) for own in shared]
        layouts = [Layout.of(own) for own in shared]
        self.whole, self.sharing = SimpleNamespace(sets=layouts), list(map(Sharing.of, layouts))
        for team, (own, agents) in enumerate(zip(layouts, self.agents, strict=True), 1):
            if own._agent_axis not in ((), (agents,)):
                raise InputError(
                    f"team {team} has {agents} agents, and {own._agent_axis[0]} private sets."
                )
        pairs = zip(layouts, self.rows, strict=True)
        self.sets: list[Any] = [own._of_agents(slice(r.start, r.stop)) for own, r in pairs]

    def with_mirror(self, preferred: str, chosen: str | None) -> list[Any]:
        """The sets with the user's `chosen` mirror map, else their own, else `preferred`."""
        mirror = preferred if chosen is None else arguments.choice("geometry", chosen, MIRRORS)
        return [own.with_mirror(mirror, force=chosen is not None) for own in self.sets]

    @property
    def own_work(self) -> list[int]:
        return [self.sets[0].size + self.sets[1].size] * 2

    def stacks(self) -> list[Stacks]:
        """The shared weights, as the teams hold them now."""
        found = [team.inventory().weights for team in self.teams]
        sides = zip(found, self._names, self.rows, strict=True)
        return [
            Stacks({name: weights[name] for name in names}, len(rows), self.like)
            for weights, names, rows in sides
        ]

    def _unshared(self, team: int) -> Weights:
        weights = self.teams[team].inventory().weights
        return {name: stack for name, stack in weights.items() if name not in self._names[team]}

    def frozen(self, team: int) -> dict[str, HeldOnce]:
        """The weights that are held once for all agents."""
        return {name: t for name, t in self._unshared(team).items() if isinstance(t, HeldOnce)}

    def apart(self, team: int) -> Weights:
        """The weights of which each agent keeps its own, unsent, such as counters."""
        return {
            name: stack
            for name, stack in self._unshared(team).items()
            if not isinstance(stack, HeldOnce) and stack.layout == torch.strided
        }

    def newly_apart(self) -> list[str]:
        """The names of frozen weights that have been written to since the rows were laid out."""
        return [name for t, own in enumerate(self.teams) for name in own.shared(self.apart(t))]

    def take_weights(self, team: int, player: Any) -> None:
        """Give all of a team's agents the weights of this module or tensor."""
        own = self.teams[team].inventory().weights
        is_module = isinstance(player, nn.Module)
        given = Inventory(player).weights if is_module else {"estimates": torch.as_tensor(player)}
        if {n: t.shape for n, t in given.items()} != {n: t.shape[1:] for n, t in own.items()}:
            raise InputError(f"start has another architecture than team {team + 1}'s player.")
        for name, stack in own.items():
            if isinstance(stack, HeldOnce):
                stack.refill(given[name].detach().to(stack.one, copy=True))
            else:
                stack.copy_(given[name])
        if is_module:
            self.teams[team].set_extra_states(
                [Inventory(player).extra_state()] * len(self.rows[team])
            )

    def extra_states(self, team: int) -> list[dict[str, Any]]:
        """Those of all ranks' agents; none if the team's module has no extra state."""
        if not self.teams[team].inventory().stateful:
            return []
        return [own for rank in self.ranks.share(self.teams[team].extra_states()) for own in rank]

    @contextlib.contextmanager
    def unchanged(self) -> Iterator[None]:
        """A block whose forward passes leave no trace in what the rows do not hold."""
        kept = [(own, own.clone()) for team in (0, 1) for own in self.apart(team).values()]
        states = [team.extra_states() for team in self.teams]
        yield
        for stack, values in kept:
            stack.copy_(values)
        for team, own in zip(self.teams, states, strict=True):
            team.set_extra_states(own)

    def team_mean(self, team: int, rows: Tensor) -> Tensor:
        """The mean of one row for each agent of the team, over all ranks."""
        return self.ranks.sum(rows.sum(0, dtype=self.like.dtype)) / self.agents[team]

    def pooled(self, team: int, rows: Tensor, viewers: int | None = None) -> Tensor:
        """That mean for each agent of the team, or of `viewers`. Private coordinates stay."""
        mean, sharing = self.team_mean(team, rows), self.sharing[team]
        if sharing is not None:
            return mean.where(sharing.mask(mean), rows)
        return mean.expand(len(self.rows[team if viewers is None else viewers]), -1)


Placed = PlacedGame | PlacedModules
"""Whatever a round can play."""
