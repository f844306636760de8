"""Both teams' tensors as one value, so that an update is written once for the two."""

import operator
from collections.abc import Callable, Iterator
from typing import Any

from torch.utils._pytree import register_pytree_node


def _side(value: Any, team: int) -> Any:
    if isinstance(value, Pair):
        return value.second if team else value.first
    return type(value)(_side(v, team) for v in value) if type(value) in (list, tuple) else value


def each(function: Callable[..., Any], *args: Any, **kwargs: Any) -> "Pair":
    """`function` for each team, with every pair among the arguments replaced by its own part."""
    results = (
        _side(function, team)(*_side(args, team), **{n: _side(v, team) for n, v in kwargs.items()})
        for team in (0, 1)
    )
    return Pair(*results)


def _forward(operation: Callable[..., Any]) -> Callable[..., "Pair"]:
    return lambda *operands: each(operation, *operands)


def _reflected(operation: Callable[..., Any]) -> Callable[..., "Pair"]:
    return lambda right, left: each(operation, left, right)


class Pair:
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

    def __bool__(self) -> bool:
        raise TypeError("a pair has no truth value. Use torch.where, or teams.when.")

    def __repr__(self) -> str:
        return f"Pair({self.first!r}, {self.second!r})"

    __add__, __radd__ = _forward(operator.add), _reflected(operator.add)
    __sub__, __rsub__ = _forward(operator.sub), _reflected(operator.sub)
    __mul__, __rmul__ = _forward(operator.mul), _reflected(operator.mul)
    __truediv__, __rtruediv__ = _forward(operator.truediv), _reflected(operator.truediv)
    __pow__, __rpow__ = _forward(operator.pow), _reflected(operator.pow)
    __mod__, __getitem__ = _forward(operator.mod), _forward(operator.getitem)
    __and__, __or__ = _forward(operator.and_), _forward(operator.or_)
    __neg__, __invert__ = _forward(operator.neg), _forward(operator.invert)
    __lt__, __le__ = _forward(operator.lt), _forward(operator.le)
    __gt__, __ge__ = _forward(operator.gt), _forward(operator.ge)
    __eq__, __ne__ = _forward(operator.eq), _forward(operator.ne)  # type: ignore[assignment]


register_pytree_node(Pair, lambda pair: (list(pair), None), lambda parts, _: Pair(*parts))

Pairs = dict[str, Pair]
"""Both teams' states by name."""


def paired(first: dict[str, Any], second: dict[str, Any]) -> Pairs:
    """The entries that both teams' states have."""
    return {name: Pair(value, second[name]) for name, value in first.items() if name in second}


def parted(state: Pairs) -> list[dict[str, Any]]:
    """Each team's own state."""
    return [{name: _side(value, team) for name, value in state.items()} for team in (0, 1)]
