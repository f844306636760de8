"""Branches, loops and calls to the outside, in a form that the compiled engine can follow.

A Python `if` on a tensor cannot be traced. These functions are plain Python in the eager engine,
and become a C++ branch, a C++ loop and a call back into Python in the compiled one. None of them
works under `torch.vmap`, and a trace carries no gradient through their results.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Protocol

from torch import Tensor

Tensors = tuple[Tensor, ...]
Step = Callable[..., tuple[Tensor, Sequence[Tensor]]]
Exchange = Callable[[Sequence[Tensor], Sequence[Tensor]], Callable[[], None] | None]


class Tracer(Protocol):
    """What takes the place of this module's functions while a round is traced."""

    def when(
        self, flag: Tensor, function: Callable[[], Sequence[Tensor]], otherwise: Sequence[Tensor]
    ) -> Tensors: ...

    def repeat_until(self, step: Step, state: Sequence[Tensor], limit: int) -> Tensors: ...

    def outside(
        self, exchange: Exchange, given: Sequence[Tensor], blanks: Sequence[Tensor]
    ) -> Tensors: ...


TRACER: ContextVar[Tracer | None] = ContextVar("tracer", default=None)


def when(
    flag: Tensor, function: Callable[[], Sequence[Tensor]], otherwise: Sequence[Tensor]
) -> Tensors:
    """`function()` if the 0-d `flag` is true, and else `otherwise`, of the same shapes and dtypes.

    Only what `function` returns may be used afterwards. If it talks to other ranks, the flag must
    be the same on all of them.

    >>> import torch
    >>> when(torch.tensor(False), lambda: (torch.ones(2),), (torch.zeros(2),))
    (tensor([0., 0.]),)
    """
    if tracer := TRACER.get():
        return tracer.when(flag, function, otherwise)
    return tuple(function() if flag else otherwise)


def repeat_until(step: Step, state: Sequence[Tensor], limit: int) -> Tensors:
    """Apply `done, state = step(*state)` until the 0-d `done` is true, at most `limit` times.

    >>> import torch
    >>> repeat_until(lambda n: (2 * n > 100, (2 * n,)), (torch.tensor(1),), limit=50)
    (tensor(128),)
    """
    if tracer := TRACER.get():
        return tracer.repeat_until(step, state, limit)
    for _ in range(limit):
        done, state = step(*state)
        if done:
            break
    return tuple(state)


def outside(exchange: Exchange, given: Sequence[Tensor], blanks: Sequence[Tensor]) -> Tensors:
    """Let `exchange(given, blanks)` fill the blanks, by means that a trace cannot see.

    It may return at once, with a function that waits until they are filled. A compiled round does
    the work that needs none of them in between.

    A compiled round makes every such call, in order, whether or not its result is used. Tracing
    makes none, so that no rank waits for one whose tracing has failed.
    """
    if tracer := TRACER.get():
        return tracer.outside(exchange, given, blanks)
    if wait := exchange(given, blanks):
        wait()
    return tuple(blanks)
