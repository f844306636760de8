"""What a trace holds fixed, and how to work it out again from other tensors of the same shapes."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes

from dmdtorch.engines.native.program import CompileError, Constant, leaves, mapped


def storage_of(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr() if tensor.layout == torch.strided else 0


def layout_of(tensor: Tensor) -> Hashable:
    strided = tensor.layout == torch.strided
    return tensor.shape, tensor.dtype, tensor.stride() if strided else tensor.layout


def _counts(tensor: Tensor) -> bool:
    if tensor.dtype != torch.int64 or tensor.ndim < 2 or tensor.numel() != tensor.shape[0]:
        return False
    with _disable_current_modes():
        return torch.equal(tensor.flatten(), torch.arange(tensor.shape[0]))


def _specification(tensor: Tensor) -> Hashable:
    """All that a plan may assume of a constant."""
    return layout_of(tensor), tensor.layout == torch.strided and _counts(tensor)


class Constants:
    """The tensors, and the functions for `control.outside`, that a program's calls read."""

    def __init__(self) -> None:
        self.values: list[Any] = []
        self.nodes: list[Constant] = []
        self._known: dict[Hashable, Constant] = {}
        self._origins: dict[int, int] = {}

    def node(self, value: Any) -> Constant:
        """Tensors that are the same view of the same memory share a node."""
        place = len(self.values)
        if not isinstance(value, Tensor):
            node = Constant(-place - 1, (), torch.bool, place)
        elif value.layout != torch.strided:
            node = Constant(-place - 1, tuple(value.shape), value.dtype, place)
        else:
            if not value.is_cpu:
                raise CompileError("it runs on the CPU only")
            if value.is_neg() or value.is_conj() or value._is_zerotensor():
                value = value.clone()
            address, shape, strides = value.data_ptr(), tuple(value.shape), value.stride()
            identity = (address, shape, strides, value.dtype)
            if identity in self._known:
                return self._known[identity]
            origin = self._origins.setdefault(address, len(self._origins))
            node = Constant(-place - 1, shape, value.dtype, place, strides, origin, _counts(value))
            self._known[identity] = node
        self.values.append(value)
        self.nodes.append(node)
        return node

    def preserve(self, tensor: Tensor) -> bool:
        """Move the constants in this tensor's memory, which is about to change. True if any."""
        storage = storage_of(tensor)
        moved = {
            identity: node
            for identity, node in self._known.items()
            if storage_of(self.values[node.index]) == storage
        }
        copy = tensor.untyped_storage().clone() if moved else None
        for identity, node in moved.items():
            old = self.values[node.index]
            place = (copy, old.storage_offset(), old.shape, old.stride())
            self.values[node.index] = old.new_empty(0).set_(*place)
            self._origins.pop(old.data_ptr(), None)
            # An address that is in use nowhere keeps the origins distinct.
            self._origins[node.number] = node.origin
            del self._known[identity]
        return bool(moved)


@dataclass(frozen=True)
class _Earlier:
    place: int


@dataclass
class Recipe:
    """The operators that made a trace's constants out of the tensors that its function holds.

    Each step has the results that were not tensors, such as a value that Python branched on. A
    tensor that was made from Python's numbers alone stands for itself.
    """

    steps: list[tuple[Any, Any, Any, list[Any]]]
    chosen: list[_Earlier | Tensor]
    specifications: dict[int, Hashable]

    def constants(self, held: Sequence[Tensor]) -> list[Tensor] | None:
        """The constants that tracing would find with these tensors; None if it might differ."""
        made = list(held)

        def fetched(tree: Any) -> Any:
            return mapped(_Earlier, lambda earlier: made[earlier.place], tree)

        for op, args, kwargs, read in self.steps:
            results = leaves(op(*fetched(args), **fetched(kwargs)))
            if _read(results) != read:
                return None
            made += [result for result in results if isinstance(result, Tensor)]
        found = list(fetched(self.chosen))
        alike = all(_specification(found[i]) == old for i, old in self.specifications.items())
        return found if alike else None


def _read(results: list[Any]) -> list[Any]:
    return [None if isinstance(result, Tensor) else result for result in results]


class RecipeWriter:
    """Notes the operators that run on constants. It gives up at a tensor of unknown descent."""

    def __init__(self, held: Sequence[Tensor]) -> None:
        self.complete = True
        self._steps: list[tuple[Any, Any, Any, list[Any]]] = []
        self._places = {id(tensor): place for place, tensor in enumerate(held)}
        # Keeping the tensors alive keeps their ids apart.
        self._made = list(held)
        self._literal: dict[int, Tensor] = {}
        self._read: set[int] = set()

    def _source(self, value: Any) -> _Earlier | Tensor:
        if id(value) in self._places:
            return _Earlier(self._places[id(value)])
        self.complete &= id(value) in self._literal
        return value

    def note(self, op: Any, args: Any, kwargs: Any, read: Sequence[Tensor], result: Any) -> None:
        """`op` gave `result`, from the values of the tensors in `read`."""
        results = leaves(result)
        tensors = [tensor for tensor in results if isinstance(tensor, Tensor)]
        literal = all(id(tensor) in self._literal for tensor in read)
        if op._schema.is_mutable:
            self.complete &= literal and self._read.isdisjoint(map(storage_of, tensors))
        if literal:
            self._literal |= {id(tensor): tensor for tensor in tensors}
            return
        self._read.update(map(storage_of, read))
        args, kwargs = mapped(Tensor, self._source, (args, kwargs))
        self._steps.append((op, args, kwargs, _read(results)))
        for tensor in tensors:
            self._places[id(tensor)] = len(self._made)
            self._made.append(tensor)

    def recipe(self, constants: Sequence[Any]) -> Recipe | None:
        chosen = list(map(self._source, constants))
        if not self.complete:
            return None
        varying = (i for i, source in enumerate(chosen) if isinstance(source, _Earlier))
        return Recipe(self._steps, chosen, {i: _specification(constants[i]) for i in varying})
