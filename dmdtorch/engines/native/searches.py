"""The sets' own operators, each a call of its namesake in searches.h for every point."""

import functools
from collections.abc import Callable
from typing import Any

from dmdtorch.engines.native.program import Node
from dmdtorch.engines.native.values import CTYPES, Builder, Kernel, Value, loops, variables


def _search(name: str, scratch: int, builder: Builder, out: Node, *args: Any) -> Value | None:
    """`scratch` is how many more numbers the search needs room for, for each entry."""
    tensors = [arg for arg in args if isinstance(arg, Value)]
    if any((t.shape, t.dtype) != (tensors[0].shape, out.dtype) for t in tensors):
        return None
    size, tensors = tensors[0].shape[-1], list(map(builder.in_rows, tensors))
    numbers = [builder.scalar(arg, out.dtype).load([]) for arg in args[len(tensors) :]]
    names, index = variables(out.shape)
    result = builder.buffer(out.shape, out.dtype)
    room = [builder.buffer((*out.shape[:-1], scratch * size), out.dtype)] if scratch else []

    def code() -> str:
        pointers = [f"&{t.load(index)}" for t in tensors] + [f"&{b.at(index)}" for b in room]
        call = f"{name}<{CTYPES[out.dtype]}, {size}>({', '.join(pointers + numbers)})"
        return loops(names[1:], out.shape[1:], f"{result.at(index)} = {call};", simd=False)

    builder.add(Kernel(result.rows, [result, *room], work=4 * size * out.size), code)
    return builder.view_of(result)


_SCRATCH = {
    "simplex_threshold": 0,
    "weighted_threshold": 0,
    "capped_threshold": 2,
    "capped_threshold_each": 2,
    "ball_multiplier": 0,
}
LOWERINGS: dict[str, Callable[..., Value | None]] = {
    name: functools.partial(_search, name, scratch) for name, scratch in _SCRATCH.items()
}
