"""A team whose agents each hold a copy of one module, stacked along a leading agent axis."""

import contextlib
import operator
import pickle
from collections.abc import Callable, Container, Iterator, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from dmdtorch.distributed.ranks import Ranks
from dmdtorch.errors import InputError
from dmdtorch.precision import in_float64
from dmdtorch.problem.modules import frozen
from dmdtorch.problem.modules.frozen import HeldOnce
from dmdtorch.problem.modules.hooks import hand_on_hooks
from dmdtorch.problem.modules.parameter import GeometricParameter, geometries_kept
from dmdtorch.problem.modules.weights import Inventory, Weights

Player = nn.Module | Tensor

# In a state_dict, the agents' extra states stand under this key where they differ.
_BY_AGENT = "dmdtorch: by agent"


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
    if any(isinstance(part, torch.jit.ScriptModule) for part in player.modules()):
        raise InputError(
            f"{who} holds a TorchScript module, whose weights cannot be replaced. Pass the module "
            "as it was before torch.jit."
        )
    for name, tensor in Inventory(player).weights.items():
        if nn.parameter.is_lazy(tensor):
            raise InputError(f"{name} of {who} has no shape yet. Call the module once first.")
        if tensor.is_complex():
            raise InputError(f"{name} of {who} is complex. Store it with torch.view_as_real.")
        if isinstance(tensor, GeometricParameter) and not tensor.geometry.contains(tensor).all():
            raise InputError(f"{name} of {who} starts outside its set, {tensor.geometry!r}.")
    return player


def inventories(players: Any, agents: int, who: str) -> list[Inventory]:
    """One for each agent, or one for all."""
    listed = isinstance(players, list | tuple)
    if listed and len(players) != agents:
        raise InputError(f"{who} lists {len(players)} players for the network's {agents} agents.")
    found = [Inventory(_module(player, who)) for player in (players if listed else [players])]
    if len({(type(o.module), *((n, t.shape) for n, t in o.weights.items())) for o in found}) > 1:
        raise InputError(f"the modules listed for {who} must all have one architecture.")
    return found


def _is_frozen(tensor: Tensor) -> bool:
    plain = isinstance(tensor, nn.Parameter) and not isinstance(tensor, GeometricParameter)
    return plain and not tensor.requires_grad and tensor.layout == torch.strided


@torch.no_grad()
def _stacked(found: Sequence[Inventory], agents: int, ranks: Ranks) -> tuple[nn.Module, Weights]:
    """A module that holds this rank's agents' weights, and the first agent's own."""
    rows, first = ranks.rows(agents), {name: t.detach() for name, t in found[0].weights.items()}
    # Each process has drawn initial weights of its own; all start from rank 0's.
    if ranks.size > 1:
        leading = ranks.lead(lambda: {name: tensor.cpu() for name, tensor in first.items()})
        first = {name: leading[name].to(tensor) for name, tensor in first.items()}
    own = [each.weights for each in found[rows.start : rows.stop]]
    if len(found) == 1:
        own = [first] * len(rows)

    def stack(name: str, one: Tensor) -> Tensor:
        tensors = [weights[name] for weights in own]
        if _is_frozen(found[0].weights[name]) and not ranks.any(
            not all(tensor is one or tensor.equal(one) for tensor in tensors)
        ):
            return HeldOnce(one.clone(), len(rows))
        return torch.stack(tensors) if tensors else one.new_empty(0, *one.shape)

    return found[0].rebuilt({name: stack(name, one) for name, one in first.items()}), first


def _averages(tensor: Tensor) -> bool:
    """Counters and indices have no mean, and an attention mask's infinities would mix to NaN."""
    dense = tensor.is_floating_point() and tensor.layout == torch.strided
    return dense and bool(tensor.isfinite().all())


def _extra_key(prefix: str, path: str) -> str:
    return f"{prefix}{path}{'.' * bool(path)}_extra_state"


def _alike(states: Sequence[Any]) -> bool:
    def comparable(state: Any) -> Any:
        return tree_map_only(Tensor, lambda tensor: (tensor.dtype, tensor.tolist()), state)

    first, *others = map(comparable, states)
    try:
        return all(other == first or pickle.dumps(other) == pickle.dumps(first) for other in others)
    except Exception:  # Arrays have no plain equality, and not everything can be pickled.
        return False


class ModuleTeam(nn.Module):
    """One team of a `ModuleArena`. Each parameter and buffer keeps its name and is `[agents, …]`.

    A player that is a bare tensor has the name `estimates`. A frozen parameter that all agents have
    alike is held once, and never sent.

    Attributes:
        agents: the team's size.
        rows: the agents that live in this process.
    """

    _body: nn.Module
    # The agents' extra states while they differ. The body has the first agent's.
    _apart: list[dict[str, Any]] | None = None

    def __init__(self, player: Any, agents: int, ranks: Ranks, who: str) -> None:
        super().__init__()
        found = inventories(player, agents, who)
        body, first = _stacked(found, agents, ranks)
        self.agents, self.rows, self._ranks = agents, ranks.rows(agents), ranks
        # Sharing the body's registries, and not adding it as a child, keeps the names as they are.
        registries = ("_parameters", "_buffers", "_modules", "_non_persistent_buffers_set")
        vars(self).update({name: vars(body)[name] for name in registries}, _body=body)
        self.training = body.training
        self._version = body._version
        self._unshared = {name: t.clone() for name, t in first.items() if not _averages(t)}
        own = [found[agent % len(found)] for agent in self.rows]
        for name, stack in self.inventory().weights.items():
            hand_on_hooks([each.weights[name] for each in own], stack)
        self.set_extra_states([each.extra_state() for each in own])

    def train(self, mode: bool = True) -> Self:
        self._body.train(mode)
        self.training = mode
        return self

    def inventory(self) -> Inventory:
        return Inventory(self._body)

    def shared(self, weights: Weights) -> Weights:
        """Those of the team's weights that agents send to each other."""
        return {
            name: stack
            for name, stack in weights.items()
            if name not in self._unshared and not isinstance(stack, HeldOnce)
        }

    def unshared(self, weights: Weights) -> Weights:
        """The others, as the first agent here has them."""
        return {
            name: weights[name][0].detach() if self.rows else initial.to(weights[name])
            for name, initial in self._unshared.items()
        } | {name: stack.one for name, stack in weights.items() if isinstance(stack, HeldOnce)}

    def unsent(self, weights: Weights, known: Container[str]) -> Weights:
        """What a rival goes by for the names that are not `known`: the first agent's here."""
        unshared = self.unshared(weights)
        return {
            name: unshared[name] if name in unshared else HeldOnce.row_of(stack.detach())
            for name, stack in weights.items()
            if name not in known
        }

    @property
    def extra_states_differ(self) -> bool:
        return self._apart is not None

    def extra_states(self) -> list[dict[str, Any]]:
        """For each agent here, what the parts of its module give as `get_extra_state()`."""
        return self._apart or [self.inventory().extra_state()] * len(self.rows)

    def set_extra_states(self, states: Sequence[dict[str, Any]]) -> None:
        if states and states[0]:
            self.inventory().set_extra_state(states[0])
            self._apart = None if _alike(states) else list(states)

    @contextlib.contextmanager
    def _single_rows(self, names: Sequence[str]) -> Iterator[None]:
        """A block in which these weights, which are held once, are parameters of one row."""
        for name in names:
            stack: Any = self._body.get_parameter(name)
            frozen.release(stack, stack.one[None])
        try:
            yield
        finally:
            for name in names:
                frozen.hold(self._body.get_parameter(name), len(self.rows))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        held = [name for name, p in self._body.named_parameters() if isinstance(p, HeldOnce)]
        with geometries_kept(self._body), self._single_rows(held):
            self._body._apply(fn, recurse)
        return self

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        state = super().state_dict(*args, **kwargs)
        for path in self._apart[0] if self._apart else ():
            each = [own[path] for own in self.extra_states()]
            state[_extra_key(kwargs.get("prefix", ""), path)] = {_BY_AGENT: each}
        return state

    def _save_to_state_dict(self, *args: Any) -> None:
        self._body._save_to_state_dict(*args)

    def _load_from_state_dict(self, state: Any, prefix: str, *args: Any) -> None:
        """Torch calls this ahead of the parts, which load what it leaves in `state`."""
        self._load_held_once(state, prefix, assign=args[0].get("assign_to_params_buffers", False))
        each = [own.copy() for own in self.extra_states()]
        for path in self.inventory().stateful if each else ():
            key = _extra_key(prefix, path)
            # Earlier releases did not store that of the module itself.
            if key in state or not path:
                stored = state.get(key, each[0][path])
                apart = isinstance(stored, dict) and _BY_AGENT in stored
                for row, own in enumerate(each):
                    own[path] = stored[_BY_AGENT][row] if apart else stored
                state[key] = each[0][path]
        self.set_extra_states(each)
        self._body._load_from_state_dict(state, prefix, *args)

    def _load_held_once(self, state: Any, prefix: str, assign: bool) -> None:
        """Replace the stored rows of each such weight by the weight itself, with their values."""
        for name, stack in self._body.named_parameters(remove_duplicate=False):
            rows = state.get(prefix + name)
            if not (isinstance(stack, HeldOnce) and getattr(rows, "shape", None) == stack.shape):
                continue
            # One rank cannot tell from its own rows that all agents have them alike.
            if rows.stride(0) and (self._ranks.size > 1 or not (rows == rows[0]).all()):
                stack.give_rows()
                continue
            one = HeldOnce.row_of(rows) if rows.untyped_storage().nbytes() else stack.one
            stack.refill(one.clone() if assign else one.to(stack.one, copy=True))
            state[prefix + name] = stack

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
            if not isinstance(rows, HeldOnce)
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
        module = found.rebuilt({name: t[row].detach().clone() for name, t in found.weights.items()})
        if self._apart:
            Inventory(module).set_extra_state(self._apart[row])
        return as_player(module)

    def __iter__(self) -> Iterator[Any]:
        return (self[agent] for agent in self.rows)

    def extra_repr(self) -> str:
        return f"{type(self._body).__name__.lstrip('_')}, agents={self.agents}"
