"""Searches whose length depends on the numbers, each wrapped as one operator.

The compiled engine cannot trace such a loop, but it can lower an operator or call it back. The
operators carry no derivative: a caller detaches what goes in and attaches the implicit one.
"""

import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

_LIBRARY = torch.library.Library("dmdtorch", "FRAGMENT")
_OWNERS: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


def define(schema: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` as an operator. Its tensors must share their leading axes, which are a batch."""
    name = schema.partition("(")[0]
    if hasattr(torch.ops.dmdtorch, name):
        return getattr(torch.ops.dmdtorch, name)

    def mapped(info: Any, axes: Any, *arguments: Any) -> tuple[Any, int]:
        def batch_first(argument: Any, axis: int | None) -> Any:
            if not isinstance(argument, Tensor):
                return argument
            if axis is None:
                return argument.expand(info.batch_size, *argument.shape)
            return argument.movedim(axis, 0)

        return getattr(torch.ops.dmdtorch, name)(*map(batch_first, arguments, axes)), 0

    _LIBRARY.define(schema)
    _LIBRARY.impl(name, function, "CompositeExplicitAutograd")
    torch.library.register_vmap(f"dmdtorch::{name}", mapped, lib=_LIBRARY)
    return getattr(torch.ops.dmdtorch, name)


def handle(owner: object) -> int:
    """A number that stands for `owner` among an operator's arguments, for as long as it lives."""
    _OWNERS[id(owner)] = owner
    return id(owner)


def owner(number: int) -> Any:
    """The object that `handle` gave this number for."""
    return _OWNERS[number]


def differentiated(*tensors: Tensor) -> bool:
    """Whether a derivative may be asked for. Inside `vmap` a tensor does not say, so it may."""
    return any(
        tensor.requires_grad
        or torch.func.debug_unwrap(tensor, recurse=False) is not tensor
        or forward_ad.unpack_dual(tensor).tangent is not None
        for tensor in tensors
    )


def with_derivative(value: Tensor, model: Tensor) -> Tensor:
    """`value` to the last bit, with the derivative of `model`."""
    return value.detach() + (model - model.detach())


def implicit(root: Tensor, excess: Tensor, fall: Tensor) -> Tensor:
    """`root` with the derivative that keeps `excess` at 0, which falls by `fall` as it rises."""
    moves = fall > 0
    return with_derivative(root, torch.where(moves, excess, 0) / fall.detach().where(moves, 1))
