"""Finding the tensors of a batch, whatever holds them."""

import copy
import copyreg
import types
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_unflatten

from dmdtorch.errors import InputError

# A function or a module that comes with the batch is no part of the data.
_TOOLS = (type, types.FunctionType, types.MethodType, types.ModuleType, nn.Module)
_CLOSED = (str, bytes, int, float, type(None), *_TOOLS)


def mapped(change: Callable[[Tensor], Tensor], batch: Any, within: tuple[int, ...] = ()) -> Any:
    """The batch with each tensor changed. Whatever holds one is copied, and keeps its class.

    >>> import collections, torch
    >>> mapped(torch.neg, collections.UserDict(x=[torch.ones(1)], name="a"))
    {'x': [tensor([-1.])], 'name': 'a'}
    """
    if isinstance(batch, Tensor):
        return change(batch)
    if isinstance(batch, np.ndarray):
        raise InputError("the batch holds a NumPy array. Convert it with torch.as_tensor.")
    if isinstance(batch, _CLOSED) or id(batch) in within:
        return batch
    within = (*within, id(batch))
    leaves, nest = tree_flatten(batch, is_leaf=lambda node: node is not batch)
    if not nest.is_leaf():
        new = [mapped(change, leaf, within) for leaf in leaves]
        return batch if _same(new, leaves) else tree_unflatten(new, nest)
    if isinstance(batch, types.MappingProxyType):
        return types.MappingProxyType(mapped(change, dict(batch), within))
    return _mapped_object(lambda part: mapped(change, part, within), batch)


def _same(new: Any, old: Any) -> bool:
    return all(ours is theirs for ours, theirs in zip(new, old, strict=True))


def _mapped_object(change: Callable[[Any], Any], holder: Any) -> Any:
    """An object of the user's own class, which may have both items and attributes."""
    slots = copyreg._slotnames(type(holder))  # type: ignore[attr-defined]
    fields = {name: getattr(holder, name) for name in slots if hasattr(holder, name)}
    fields |= getattr(holder, "__dict__", {})
    items = dict(enumerate(holder)) if isinstance(holder, list | tuple) else {}
    items = dict(holder.items()) if isinstance(holder, dict) else items
    new_fields, new_items = ({k: change(v) for k, v in own.items()} for own in (fields, items))
    if _same(new_fields.values(), fields.values()) and _same(new_items.values(), items.values()):
        return holder
    if isinstance(holder, tuple):
        new: Any = tuple.__new__(type(holder), new_items.values())
    else:
        new = copy.copy(holder)
        for key, value in new_items.items():
            new[key] = value
    for name, value in new_fields.items():
        object.__setattr__(new, str(name), value)
    return new


def tensors_of(batch: Any) -> list[Tensor]:
    """Its tensors, in the order in which `mapped` visits them."""
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    mapped(note, batch)
    return found
