"""A traced function as a list of operator calls. It holds shapes, and no tensor."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch

from dmdtorch.errors import DmdError

Shape = tuple[int, ...]
_SEQUENCES = (list, tuple)


class CompileError(DmdError):
    """The round cannot be compiled here. It can still run eagerly."""


@dataclass(eq=False, repr=False, slots=True)
class Node:
    """One tensor of a program. `index` is its place among the results of the call that made it."""

    number: int
    shape: Shape
    dtype: torch.dtype
    index: int = 0

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __repr__(self) -> str:
        return f"%{self.number}"


@dataclass(eq=False, repr=False, slots=True)
class Constant(Node):
    """A tensor that no input changes. `index` is its place in the list that a loop is given.

    Attributes:
        strides: None for what only PyTorch can read, such as a sparse tensor.
        origin: the same for constants that start at one address, such as A and Aᵀ.
        counts: whether it is 0, 1, 2, … down its first axis, as when agents index their own rows.
    """

    strides: Shape | None = None
    origin: int = 0
    counts: bool = False


@dataclass(eq=False, slots=True)
class Call:
    """An ATen operator, or with `op=None` one of `dmdtorch.control`, applied to nodes.

    Attributes:
        inputs: every node that it reads, in its body too.
        body: the calls of a branch or of one pass of a loop.
        results: what the body gives.
        carried: a loop's state, as its body sees it.
    """

    name: str
    op: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    inputs: list[Node]
    outputs: list[Node] = field(default_factory=list)
    body: list["Call"] = field(default_factory=list)
    results: list[Node] = field(default_factory=list)
    carried: list[Node] = field(default_factory=list)

    @property
    def has_effect(self) -> bool:
        """Whether it must run even if no result is used: an exchange, or a check with no result."""
        own = self.name == "outside" or not (self.outputs or self.op is None)
        return own or any(call.has_effect for call in self.body)


@dataclass
class Program:
    inputs: list[Node]
    calls: list[Call]
    outputs: list[Node]


def every_call(calls: list[Call]) -> Iterator[Call]:
    for call in calls:
        yield call
        yield from every_call(call.body)


def mapped(kind: Any, function: Callable[[Any], Any], tree: Any) -> Any:
    """Arguments with each `kind` in them replaced. Torch's pytrees take ten times as long."""
    if isinstance(tree, kind):
        return function(tree)
    if isinstance(tree, _SEQUENCES):
        return tuple([mapped(kind, function, item) for item in tree])
    if isinstance(tree, dict):
        return {name: mapped(kind, function, item) for name, item in tree.items()}
    return tree


def leaves(result: Any) -> list[Any]:
    """An operator's results as one flat list."""
    if isinstance(result, _SEQUENCES):
        return [leaf for item in result for leaf in leaves(item)]
    return [result]
