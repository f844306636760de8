"""A frozen weight that all agents have alike is held once, until somebody writes to it."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch._C import DisableTorchFunctionSubclass
from torch.utils._pytree import tree_map_only

_OPERATORS = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor")
_ASSIGNMENTS = {"__setitem__", *(f"__i{name}__" for name in _OPERATORS)}


def _writes(func: Any, args: Any, kwargs: dict[str, Any]) -> bool:
    """Whether the call changes its first argument, or lets an optimizer do so."""
    name = getattr(func, "__name__", "")
    if name == "__set__":
        return func.__self__.__name__ == "data" or args[1] is True
    if name == "requires_grad_":
        return bool(*args[1:], *kwargs.values()) if args[1:] or kwargs else True
    in_place = name.endswith("_") and not name.endswith("__") and name != "share_memory_"
    return in_place or name in _ASSIGNMENTS


def _is_view(result: Any, source: Tensor) -> bool:
    plain = type(result) is Tensor and torch._C._has_storage(result)
    return plain and torch._C._is_alias_of(result, source)  # type: ignore[attr-defined]


class _CopiedOnWrite(Tensor):
    """Reads as any tensor does. A write, also through a view, goes to `_writable()`."""

    _original: Callable[[], Tensor]

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = dict(kwargs or {})
        own = functools.partial(tree_map_only, _CopiedOnWrite, lambda tensor: tensor._writable())
        # This is how a team's load_state_dict tells torch that the weight has been dealt with.
        if func is Tensor.copy_ and args[0] is args[1]:
            return args[0]
        with DisableTorchFunctionSubclass():
            # The functions of nn.init hand on their tensor by that keyword.
            if _writes(func, args, kwargs):
                args, kwargs = (*own(args[:1]), *args[1:]), kwargs if args else own(kwargs)
            elif "out" in kwargs:
                kwargs["out"] = own(kwargs["out"])
            try:
                result = func(*args, **kwargs)
            except RuntimeError:
                if func is not Tensor.view or args[0].stride()[:1] != (0,):
                    raise
                # The rows cannot be seen end to end until they are there.
                return func(*own(args), **kwargs)
            if not (args and isinstance(source := args[0], _CopiedOnWrite)):
                return result
            writable = source._writable

            def again(part: int | None = None) -> Tensor:
                found = func(writable(), *args[1:], **kwargs)
                return found if part is None else found[part]

            if type(result) is tuple and result and _is_view(result[0], source):
                return tuple(_view(t, functools.partial(again, i)) for i, t in enumerate(result))
            return _view(result, again) if _is_view(result, source) else result

    def _writable(self) -> Tensor:
        """The same view of the agents' own rows, which this tensor shows too from now on."""
        self.data = original = self._original()
        return original

    def _plain(self) -> Tensor:
        with DisableTorchFunctionSubclass():
            return self.detach()

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return copy.deepcopy(self._plain(), memo)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._plain().__reduce_ex__(protocol)


def _view(tensor: Tensor, original: Callable[[], Tensor]) -> Tensor:
    view = tensor.as_subclass(_CopiedOnWrite)
    view._original = original
    return view


class HeldOnce(_CopiedOnWrite, nn.Parameter):
    """A frozen parameter `[agents, …]` whose rows are all one piece of memory.

    To unfreeze it or write to it turns it into an ordinary parameter with a row for each agent.

    >>> weight = HeldOnce(torch.zeros(2), 3)
    >>> weight.shape, weight.untyped_storage().nbytes()
    (torch.Size([3, 2]), 8)
    >>> weight[1] += 1
    >>> type(weight).__name__, weight.sum(1).tolist()
    ('Parameter', [0.0, 2.0, 0.0])
    """

    def __new__(cls, one: Tensor, agents: int) -> Any:
        return Tensor._make_subclass(cls, _repeated(one, agents), False)

    @staticmethod
    def row_of(rows: Tensor) -> Tensor:
        """The first row. Where it was held once, it is there even on a rank with no agents."""
        return rows.as_strided(rows.shape[1:], rows.stride()[1:])

    @property
    def one(self) -> Tensor:
        return self.row_of(self._plain())

    def refill(self, one: Tensor) -> None:
        """Hold another row for all agents."""
        with DisableTorchFunctionSubclass():
            self.data = _repeated(one, len(self))

    def lent(self) -> Tensor:
        """The row, for one call of a loss. A write to it ends that call, which can be made anew."""

        def refuse() -> Tensor:
            HeldOnce.give_rows(self)
            raise RuntimeError("the loss writes to a frozen weight")

        return _view(self.one, refuse)

    def give_rows(self) -> Tensor:
        """Give each agent a row of its own, if that has not happened yet."""
        if isinstance(self, HeldOnce):
            with torch.inference_mode(False):
                release(self, self._plain().clone(memory_format=torch.contiguous_format))
        return self

    _writable = give_rows

    def module_load(self, other: Tensor, assign: bool = False) -> Tensor:
        return (
            HeldOnce(self.one, len(self)) if other is self else self.give_rows().module_load(other)
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return HeldOnce(self.one.clone(), len(self))

    def __reduce_ex__(self, protocol: Any) -> Any:
        return HeldOnce, (self.one, len(self))


def _repeated(one: Tensor, agents: int) -> Tensor:
    # Unlike `expand`, this leaves a stride of 0 on a single row too, which marks it in a file.
    return one.detach().as_strided((agents, *one.shape), (0, *one.stride()))


def release(parameter: Any, values: Tensor) -> None:
    """Make it an ordinary parameter with these values; in place, as an optimizer may hold it."""
    parameter.__class__ = nn.Parameter
    parameter.data = values


def hold(parameter: Any, agents: int) -> None:
    """The inverse of `release`, for a parameter of one row."""
    parameter.data = _repeated(parameter.data[0], agents)
    parameter.__class__ = HeldOnce
