"""A module's parameters and buffers: finding them, lending it others, and packing them to send."""

import contextlib
import copy
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from dmdtorch.nn.parameter import GeometricParameter

Weights = dict[str, Tensor]
"""Parameters and buffers by name. A tied one appears once."""


class Inventory:
    """Where a module keeps its tensors at this moment.

    Attributes:
        weights: all of them.
        buffers: the names of those that are buffers.
    """

    def __init__(self, module: nn.Module) -> None:
        self.module = module
        self.weights: Weights = {}
        self._parts: list[nn.Module] = []
        self._places: list[tuple[dict[str, Any], str, str]] = []
        names: dict[int, str] = {}
        for path, part in module.named_modules():
            self._parts.append(part)
            for registry in (part._parameters, part._buffers):
                for key, tensor in registry.items():
                    if tensor is not None:
                        name = names.setdefault(id(tensor), f"{path}.{key}" if path else key)
                        self.weights[name] = tensor
                        self._places.append((registry, key, name))
        self.buffers = [n for n, t in self.weights.items() if not isinstance(t, nn.Parameter)]

    @property
    def modes(self) -> tuple[bool, ...]:
        """Which of the module's parts are in training mode."""
        return tuple(part.training for part in self._parts)

    @contextlib.contextmanager
    def lent(self, weights: Mapping[str, Tensor]) -> Iterator[Weights]:
        """A block in which the module has these weights. Afterwards the dict has the new buffers.

        Neither `weights` nor the module is changed, so a call that fails leaves no trace.
        """
        buffers = {name: weights[name].clone() for name in self.buffers}
        given = {**weights, **buffers}
        # What a forward pass leaves in plain attributes is one agent's, and must not outlive it.
        attributes = [vars(part).copy() for part in self._parts]
        for registry, key, name in self._places:
            registry[key] = given[name]
        try:
            yield buffers
        finally:
            for registry, key, name in self._places:
                if name in buffers and registry[key] is not given[name]:
                    buffers[name] = registry[key]
                registry[key] = self.weights[name]
            for part, before in zip(self._parts, attributes, strict=True):
                vars(part).clear()
                vars(part).update(before)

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
            elif isinstance(tensor, nn.Parameter):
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
