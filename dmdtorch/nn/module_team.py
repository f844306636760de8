"""A team whose agents each hold a copy of one module, stacked along a leading agent axis."""

import contextlib
import copy
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from dmdtorch.distributed.ranks import Ranks
from dmdtorch.errors import InputError
from dmdtorch.nn.parameter import GeometricParameter, geometries_kept
from dmdtorch.precision import in_float64

Weights = dict[str, Tensor]
"""Parameters and buffers by name. A tied one appears once."""

Player = nn.Module | Tensor


class _Point(nn.Module):
    """Holds a player that is a bare tensor."""

    def __init__(self, point: Tensor) -> None:
        super().__init__()
        self.estimates = point if isinstance(point, nn.Parameter) else nn.Parameter(point.detach())


def _weights(module: nn.Module) -> Weights:
    return dict(module.named_parameters()) | dict(module.named_buffers())


def _like(tensor: Tensor, values: Tensor) -> Tensor:
    """`values` as the kind of parameter, or buffer, that `tensor` is."""
    if isinstance(tensor, GeometricParameter):
        return GeometricParameter(values, tensor.geometry, tensor.requires_grad)
    if isinstance(tensor, nn.Parameter):
        return nn.Parameter(values, tensor.requires_grad)
    return values


def _rebuilt(module: nn.Module, values: Mapping[str, Tensor]) -> nn.Module:
    """A deep copy with other parameters and buffers, tied as before."""
    # Weight normalisation leaves computed tensors on a module, which deepcopy would refuse.
    replaced: dict[int, Any] = {
        id(value): value.detach()
        for part in module.modules()
        for value in vars(part).values()
        if isinstance(value, Tensor) and not value.is_leaf
    }
    for name, tensor in _weights(module).items():
        replaced[id(tensor)] = _like(tensor, values[name])
    return copy.deepcopy(module, replaced)


def _module(player: Any, who: str) -> nn.Module:
    if isinstance(player, Tensor) and player.is_floating_point():
        player = _Point(player)
    if not isinstance(player, nn.Module):
        raise InputError(
            f"{who} must be an nn.Module, a GeometricParameter, or a list with one for each "
            f"agent; not {type(player).__name__}."
        )
    for name, tensor in _weights(player).items():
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
    modules = [_module(player, who) for player in (players if listed else [players])]
    each = [{name: t.detach() for name, t in _weights(module).items()} for module in modules]
    first = each[0]
    if len({(type(m), *((n, t.shape) for n, t in _weights(m).items())) for m in modules}) > 1:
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
    return _rebuilt(modules[0], stacks), first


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

    def weights(self) -> Weights:
        """All parameters and buffers."""
        return _weights(self._body)

    def shared(self) -> Weights:
        """Those that agents send to each other."""
        return {name: t for name, t in self.weights().items() if name not in self._unshared}

    def unshared(self) -> Weights:
        """The others, as the first agent here has them."""
        weights = self.weights() if self._unshared else {}
        return {
            name: weights[name][0].detach() if self.rows else initial.to(weights[name])
            for name, initial in self._unshared.items()
        }

    @contextlib.contextmanager
    def playing(self, weights: Mapping[str, Tensor]) -> Iterator[tuple[Player, Weights]]:
        """The player with one agent's `weights`, and where its new buffers are when the block ends.

        Neither `weights` nor the team is changed, so a call that fails leaves no trace.
        """
        names = {id(tensor): name for name, tensor in self.weights().items()}
        parts = list(self._body.modules())
        buffers = {name: weights[name].clone() for name, _ in self._body.named_buffers()}
        lent = {**weights, **buffers}
        places: list[tuple[dict[str, Any], str, Tensor]] = [
            (registry, key, tensor)
            for part in parts
            for registry in (part._parameters, part._buffers)
            for key, tensor in registry.items()
            if tensor is not None
        ]
        # What a forward pass leaves in plain attributes is one agent's, and must not outlive it.
        attributes = [vars(part).copy() for part in parts]
        for registry, key, tensor in places:
            registry[key] = lent[names[id(tensor)]]
        try:
            yield self._player(self._body), buffers
        finally:
            for registry, key, tensor in places:
                if (name := names[id(tensor)]) in buffers and registry[key] is not lent[name]:
                    buffers[name] = registry[key]
                registry[key] = tensor
            for part, before in zip(parts, attributes, strict=True):
                vars(part).clear()
                vars(part).update(before)

    @staticmethod
    def _player(module: nn.Module) -> Any:
        return module.estimates if isinstance(module, _Point) else module

    def _mean(self, rows: Tensor) -> Tensor:
        return self._ranks.sum(in_float64(rows.detach()).sum(0)) / self.agents

    def mean(self) -> Any:
        """An ordinary module, or parameter, with the mean of the agents' weights and buffers.

        Under torchrun every rank must call this, and each gets the whole team's mean.
        """
        means = {name: self._mean(rows).to(rows) for name, rows in self.shared().items()}
        others = {name: tensor.clone() for name, tensor in self.unshared().items()}
        return self._player(_rebuilt(self._body, means | others))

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
        row = agent - self.rows.start
        own = {name: rows[row].detach().clone() for name, rows in self.weights().items()}
        return self._player(_rebuilt(self._body, own))

    def __iter__(self) -> Iterator[Any]:
        return (self[agent] for agent in self.rows)

    def extra_repr(self) -> str:
        return f"{type(self._body).__name__.lstrip('_')}, agents={self.agents}"


def flattened(weights: Weights, rows: int, like: Tensor) -> Tensor:
    """Each agent's weights as one row, which travels as one message."""
    pieces = [t.detach().reshape(rows, t.shape[1:].numel()).to(like) for t in weights.values()]
    return torch.cat(pieces, 1) if pieces else like.new_zeros(rows, 1)


def unflattened(flat: Tensor, weights: Weights) -> Weights:
    """The inverse of `flattened`, with the shapes and dtypes of `weights`, for any rows."""
    pieces: Sequence[Tensor] = ()
    if weights:
        pieces = flat.split([tensor.shape[1:].numel() for tensor in weights.values()], 1)
    return {
        name: piece.reshape(len(flat), *tensor.shape[1:]).to(tensor)
        for (name, tensor), piece in zip(weights.items(), pieces, strict=True)
    }
