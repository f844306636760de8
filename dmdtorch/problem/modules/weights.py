"""A module's parameters and buffers: finding them, lending it others, and packing them to send."""

import contextlib
import copy
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from dmdtorch.problem.modules.frozen import HeldOnce
from dmdtorch.problem.modules.parameter import GeometricParameter

Weights = dict[str, Tensor]
"""Parameters and buffers by name. A tied one appears once."""

_REGISTRIES = ("_parameters", "_buffers")
_EXTRA_STATE = ("get_extra_state", "set_extra_state")


def _copied(state: Any) -> Any:
    # Deepcopy refuses a tensor that autograd has computed.
    tensors = (leaf for leaf in tree_leaves(state) if isinstance(leaf, Tensor))
    return copy.deepcopy(state, {id(tensor): tensor.detach().clone() for tensor in tensors})


class Inventory:
    """Where a module keeps its tensors at this moment.

    Attributes:
        weights: all of them.
        buffers: the names of those that are buffers.
        stateful: the parts that have an extra state, by their paths.
    """

    def __init__(self, module: nn.Module) -> None:
        self.module = module
        self.weights: Weights = {}
        self._parts: list[nn.Module] = []
        self._places: list[tuple[nn.Module, str, str, str]] = []
        self.stateful: dict[str, nn.Module] = {}
        names: dict[int, str] = {}
        for path, part in module.named_modules():
            self._parts.append(part)
            if all(getattr(type(part), m) is not getattr(nn.Module, m) for m in _EXTRA_STATE):
                self.stateful[path] = part
            for registry in _REGISTRIES:
                for key, tensor in vars(part)[registry].items():
                    if tensor is not None:
                        name = names.setdefault(id(tensor), f"{path}.{key}" if path else key)
                        self.weights[name] = tensor
                        self._places.append((part, registry, key, name))
        self.buffers = [n for n, t in self.weights.items() if not isinstance(t, nn.Parameter)]

    @property
    def modes(self) -> tuple[bool, ...]:
        """Which of the module's parts are in training mode."""
        return tuple(part.training for part in self._parts)

    @contextlib.contextmanager
    def lent(self, weights: Mapping[str, Tensor]) -> Iterator[tuple[nn.Module, Weights]]:
        """A block with a twin of the module that has these weights, and a dict of its buffers.

        The twin keeps them afterwards, since activation checkpointing calls it again in the
        backward pass. Within the block the module itself is the twin's equal, for the sake of
        whatever refers to its parts directly. Then it is as before, and so is `weights`: what a
        forward pass leaves in plain attributes is one agent's, and must not outlive it.
        """
        buffers = {name: weights[name].clone() for name in self.buffers}
        twins = {id(part): object.__new__(type(part)) for part in self._parts}
        before = [vars(part) for part in self._parts]
        for part, attributes in zip(self._parts, before, strict=True):
            lent = attributes | {key: attributes[key].copy() for key in _REGISTRIES}
            lent["_modules"] = {key: twins.get(id(m)) for key, m in part._modules.items()}
            for holder in (part, twins[id(part)]):
                object.__setattr__(holder, "__dict__", lent)
        for part, registry, key, name in self._places:
            vars(part)[registry][key] = buffers[name] if name in buffers else weights[name]
        given = buffers.copy()
        try:
            yield twins[id(self.module)], buffers
            for part, registry, key, name in self._places:
                if name in buffers and vars(part)[registry][key] is not given[name]:
                    buffers[name] = vars(part)[registry][key]
        finally:
            for part, attributes in zip(self._parts, before, strict=True):
                object.__setattr__(part, "__dict__", attributes)

    def extra_state(self) -> dict[str, Any]:
        """A copy of what its parts give as `get_extra_state()`, by their paths."""
        return {path: _copied(part.get_extra_state()) for path, part in self.stateful.items()}

    def set_extra_state(self, states: Mapping[str, Any]) -> None:
        for path, part in self.stateful.items():
            part.set_extra_state(_copied(states[path]))

    def rebuilt(self, weights: Mapping[str, Tensor]) -> nn.Module:
        """A deep copy of the module with these weights, tied and frozen as before."""
        # Weight normalisation leaves computed tensors on a module, which deepcopy would refuse.
        replaced: dict[int, Any] = {
            id(value): value.detach()
            for part in self._parts
            for value in vars(part).values()
            if isinstance(value, Tensor) and not value.is_leaf
        }
        for name, tensor in self.weights.items():
            values = weights[name]
            if isinstance(tensor, GeometricParameter):
                values = GeometricParameter(values, tensor.geometry, tensor.requires_grad)
            elif isinstance(tensor, nn.Parameter) and not isinstance(values, HeldOnce):
                values = nn.Parameter(values, tensor.requires_grad)
            replaced[id(tensor)] = values
        return copy.deepcopy(self.module, replaced)


def flattened(stacks: Weights, rows: int, like: Tensor) -> Tensor:
    """Each agent's weights as one row, which travels as one message."""
    pieces = [stack.reshape(rows, stack.shape[1:].numel()).to(like) for stack in stacks.values()]
    return torch.cat(pieces, 1) if pieces else like.new_zeros(rows, 1)


def unflattened(flat: Tensor, stacks: Weights) -> Weights:
    """The inverse of `flattened`, with the shapes and dtypes of `stacks`, for any rows."""
    pieces = flat.split([stack.shape[1:].numel() for stack in stacks.values()], 1) if stacks else ()
    return {
        name: piece.reshape(flat.shape[0], *stack.shape[1:]).to(stack)
        for (name, stack), piece in zip(stacks.items(), pieces, strict=True)
    }
