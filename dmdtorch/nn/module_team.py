"""A team whose agents each hold a copy of one module, stacked along a leading agent axis."""

import operator
from collections.abc import Callable, Iterator
from typing import Any, Self

import torch
from torch import Tensor, nn

from dmdtorch.distributed.ranks import Ranks
from dmdtorch.errors import InputError
from dmdtorch.nn.parameter import GeometricParameter, geometries_kept
from dmdtorch.nn.weights import Inventory, Weights
from dmdtorch.precision import in_float64

Player = nn.Module | Tensor


class _Point(nn.Module):
    """Holds a player that is a bare tensor."""

    def __init__(self, point: Tensor) -> None:
        super().__init__()
        self.estimates = point if isinstance(point, nn.Parameter) else nn.Parameter(point.detach())


def as_player(module: nn.Module) -> Any:
    """What the loss gets, and the user: the module, or the tensor that it stands for."""
    return module.estimates if isinstance(module, _Point) else module


def _module(player: Any, who: str) -> nn.Module:
    if isinstance(player, Tensor) and player.is_floating_point():
        player = _Point(player)
    if not isinstance(player, nn.Module):
        raise InputError(
            f"{who} must be an nn.Module, a GeometricParameter, or a list with one for each "
            f"agent; not {type(player).__name__}."
        )
    for name, tensor in Inventory(player).weights.items():
        if nn.parameter.is_lazy(tensor):
            raise InputError(f"{name} of {who} has no shape yet. Call the module once first.")
        if tensor.is_complex():
            raise InputError(f"{name} of {who} is complex. Store it with torch.view_as_real.")
        if isinstance(tensor, GeometricParameter) and not tensor.geometry.contains(tensor).all():
            raise InputError(f"{name} of {who} starts outside its set, {tensor.geometry!r}.")
    return player


@torch.no_grad()
def _stacked(players: Any, agents: int, ranks: Ranks, who: str) -> tuple[nn.Module, Weights]:
    """A module that holds this rank's agents' weights, and the first agent's own."""
    listed = isinstance(players, list | tuple)
    if listed and len(players) != agents:
        raise InputError(f"{who} lists {len(players)} players for the network's {agents} agents.")
    found = [Inventory(_module(player, who)) for player in (players if listed else [players])]
    each = [{name: t.detach() for name, t in own.weights.items()} for own in found]
    first = each[0]
    if len({(type(o.module), *((n, t.shape) for n, t in o.weights.items())) for o in found}) > 1:
        raise InputError(f"the modules listed for {who} must all have one architecture.")
    rows = ranks.rows(agents)
    if not listed:
        # Each process has drawn initial weights of its own; all start from rank 0's.
        leading = ranks.lead(lambda: {name: tensor.cpu() for name, tensor in first.items()})
        first = {name: leading[name].to(tensor) for name, tensor in first.items()}
    own = each[rows.start : rows.stop] if listed else [first] * len(rows)
    stacks = {
        name: torch.stack([weights[name] for weights in own]) if own else t.new_empty(0, *t.shape)
        for name, t in first.items()
    }
    return found[0].rebuilt(stacks), first


class ModuleTeam(nn.Module):
    """One team of a `ModuleArena`. Each parameter and buffer keeps its name and is `[agents, …]`.

    A player that is a bare tensor has the name `estimates`.

    Attributes:
        agents: the team's size.
        rows: the agents that live in this process.
    """

    _body: nn.Module

    def __init__(self, player: Any, agents: int, ranks: Ranks, who: str) -> None:
        super().__init__()
        body, first = _stacked(player, agents, ranks, who)
        self.agents, self.rows, self._ranks = agents, ranks.rows(agents), ranks
        # Sharing the body's registries, and not adding it as a child, keeps the names as they are.
        registries = ("_parameters", "_buffers", "_modules", "_non_persistent_buffers_set")
        vars(self).update({name: vars(body)[name] for name in registries}, _body=body)
        self.training = body.training
        # Counters and indices have no mean, and an attention mask's infinities would mix to NaN.
        self._unshared = {
            name: tensor.clone()
            for name, tensor in first.items()
            if not (tensor.is_floating_point() and tensor.isfinite().all())
        }

    def train(self, mode: bool = True) -> Self:
        self._body.train(mode)
        self.training = mode
        return self

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        with geometries_kept(self._body):
            self._body._apply(fn, recurse)
        return self

    def inventory(self) -> Inventory:
        return Inventory(self._body)

    def shared(self, weights: Weights) -> Weights:
        """Those of the team's weights that agents send to each other."""
        return {name: stack for name, stack in weights.items() if name not in self._unshared}

    def unshared(self, weights: Weights) -> Weights:
        """The others, as the first agent here has them."""
        return {
            name: weights[name][0].detach() if self.rows else initial.to(weights[name])
            for name, initial in self._unshared.items()
        }

    def _mean(self, rows: Tensor) -> Tensor:
        return self._ranks.sum(in_float64(rows.detach()).sum(0)) / self.agents

    def mean(self) -> Any:
        """An ordinary module, or parameter, with the mean of the agents' weights and buffers.

        Under torchrun every rank must call this, and each gets the whole team's mean.
        """
        found = self.inventory()
        means = {name: self._mean(t).to(t) for name, t in self.shared(found.weights).items()}
        others = {name: tensor.clone() for name, tensor in self.unshared(found.weights).items()}
        return as_player(found.rebuilt(means | others))

    def disagreement(self) -> float:
        """The root mean square distance of the agents' parameters from their mean, on all ranks."""
        squares = (
            self._mean((rows.detach() - self._mean(rows)).square()).sum()
            for rows in self.parameters()
        )
        return float(sum(squares)) ** 0.5

    def __len__(self) -> int:
        return self.agents

    def __getitem__(self, index: Any) -> Any:
        """A copy of one agent's module or parameter."""
        agent = range(self.agents)[operator.index(index)]
        if agent not in self.rows:
            raise InputError(f"agent {agent} lives on another rank; this one holds {self.rows}.")
        row, found = agent - self.rows.start, self.inventory()
        own = {name: stack[row].detach().clone() for name, stack in found.weights.items()}
        return as_player(found.rebuilt(own))

    def __iter__(self) -> Iterator[Any]:
        return (self[agent] for agent in self.rows)

    def extra_repr(self) -> str:
        return f"{type(self._body).__name__.lstrip('_')}, agents={self.agents}"
