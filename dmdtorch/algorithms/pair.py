"""Both teams' tensors as one value, so that an update is written once for the two."""

import operator
from collections.abc import Callable, Iterator
from typing import Any

from torch.utils._pytree import register_pytree_node


def _sides(values: Any) -> tuple[list[Any], list[Any]]:
    """Each team's version of some arguments, which may hold pairs, also within lists."""
    first, second = list(values), list(values)
    for position, value in enumerate(values):
        kind = type(value)
        if kind is Pair:
            first[position], second[position] = value.first, value.second
        elif kind is list or kind is tuple:
            first[position], second[position] = map(kind, _sides(value))
    return first, second


def each(function: Callable[..., Any], *args: Any, **kwargs: Any) -> "Pair":
    """`function` for each team, with every pair among the arguments replaced by its own part."""
    (one, *first), (other, *second) = _sides((function, *args))
    if not kwargs:
        return Pair(one(*first), other(*second))
    named = [dict(zip(kwargs, side, strict=True)) for side in _sides(kwargs.values())]
    return Pair(one(*first, **named[0]), other(*second, **named[1]))


def _binary(operation: Callable[[Any, Any], Any]) -> Callable[["Pair", Any], "Pair"]:
    def apply(left: "Pair", right: Any) -> "Pair":
        if type(right) is Pair:
            return Pair(operation(left.first, right.first), operation(left.second, right.second))
        return Pair(operation(left.first, right), operation(left.second, right))

    return apply


def _reflected(operation: Callable[[Any, Any], Any]) -> Callable[["Pair", Any], "Pair"]:
    return _binary(lambda right, left: operation(left, right))


# A pair stands in wherever a tensor does, which a type checker can only take on trust.
_Anything: Any = object


class Pair(_Anything):
    """Team 1's part and team 2's. Operators, methods and torch's functions act on each part.

    >>> import torch
    >>> both = Pair(torch.tensor([1.0]), torch.tensor([2.0, 3.0]))
    >>> x, y = torch.sqrt(4 * both.square())
    >>> x.tolist(), y.tolist()
    ([2.0], [4.0, 6.0])
    """

    __slots__ = ("first", "second")

    def __init__(self, first: Any, second: Any) -> None:
        self.first, self.second = first, second

    def __iter__(self) -> Iterator[Any]:
        return iter((self.first, self.second))

    def __getattr__(self, name: str) -> "Pair":
        if name.startswith("_"):
            raise AttributeError(name)
        return Pair(getattr(self.first, name), getattr(self.second, name))

    def __call__(self, *args: Any, **kwargs: Any) -> "Pair":
        return each(self, *args, **kwargs)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return each(func, *args, **(kwargs or {}))

    def __neg__(self) -> "Pair":
        return Pair(-self.first, -self.second)

    def __invert__(self) -> "Pair":
        return Pair(~self.first, ~self.second)

    def __bool__(self) -> bool:
        raise TypeError("a pair has no truth value. Use torch.where, or teams.when.")

    def __repr__(self) -> str:
        return f"Pair({self.first!r}, {self.second!r})"

    __add__, __radd__ = _binary(operator.add), _reflected(operator.add)
    __sub__, __rsub__ = _binary(operator.sub), _reflected(operator.sub)
    __mul__, __rmul__ = _binary(operator.mul), _reflected(operator.mul)
    __truediv__, __rtruediv__ = _binary(operator.truediv), _reflected(operator.truediv)
    __pow__, __rpow__ = _binary(operator.pow), _reflected(operator.pow)
    __mod__, __getitem__ = _binary(operator.mod), _binary(operator.getitem)
    __and__, __or__ = _binary(operator.and_), _binary(operator.or_)
    __lt__, __le__ = _binary(operator.lt), _binary(operator.le)
    __gt__, __ge__ = _binary(operator.gt), _binary(operator.ge)
    __eq__, __ne__ = _binary(operator.eq), _binary(operator.ne)


register_pytree_node(Pair, lambda pair: (list(pair), None), lambda parts, _: Pair(*parts))

Pairs = dict[str, Any]
"""Both teams' states: a `Pair` for each name."""


def paired(first: dict[str, Any], second: dict[str, Any]) -> Pairs:
    """The entries that both teams' states have."""
    return {name: Pair(value, second[name]) for name, value in first.items() if name in second}


def parted(state: Pairs) -> list[dict[str, Any]]:
    """Each team's own state."""
    first, second = {}, {}
    for name, value in state.items():
        if type(value) is Pair:
            first[name], second[name] = value.first, value.second
        else:
            (first[name],), (second[name],) = _sides([value])
    return [first, second]
