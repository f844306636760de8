"""Operators with an inner loop: sums, extremes and running sums."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch

from dmdtorch.engines.native import views
from dmdtorch.engines.native.index import Ix
from dmdtorch.engines.native.program import Node
from dmdtorch.engines.native.values import (
    CTYPES,
    LANES,
    ROW,
    Builder,
    Index,
    Value,
    loops,
    variables,
)

Term = Callable[[Index, Index], str]

# Accumulators for up to this many outputs go on the stack.
_STACK = 4096
_NEUTRAL = {"plus": "{0}(0)", "larger": "lowest<{0}>()", "smaller": "highest<{0}>()"}


def _combined(how: str, kind: str, first: str, second: str) -> str:
    if how == "plus" and kind in ("double", "float"):
        return f"({first} + {second})"
    return f"{how}<{kind}>({first}, {second})"


def along(
    builder: Builder, out: Node, sizes: Sequence[int], term: Term, how: str = "plus"
) -> Value:
    """Reduce each output on its own, vectorising along the reduced axis."""
    kind = CTYPES[out.dtype]
    if math.prod(sizes) < LANES:
        # Too short for a vector: spelt out, so that the outputs can fill one.
        places = [[Ix((), i) for i in at] for at in itertools.product(*map(range, sizes))]

        def load(index: Index) -> str:
            terms = (term(index, place) for place in places)
            return functools.reduce(functools.partial(_combined, how, kind), terms)

        return builder.store(Value(out.shape, out.dtype, load))

    buffer, neutral = builder.buffer(out.shape, out.dtype), _NEUTRAL[how].format(kind)
    names, index = variables(out.shape)
    inner, size = [f"r{axis}" for axis in range(len(sizes) - 1)], sizes[-1]
    leading = [Ix.of(name, n) for name, n in zip(inner, sizes, strict=False)]
    wide = out.dtype == torch.float32 and size >= 4 * LANES
    lanes = 2 * LANES if wide else LANES if size >= LANES else 1
    blocks, rest = divmod(size, lanes)
    lane = Ix.of("lane", lanes)

    def absorb(item: str) -> str:
        return loops(
            ["lane"], [lanes], f"acc[{lane}] = {_combined(how, kind, f'acc[{lane}]', item)};"
        )

    def code() -> str:
        # The lanes are spelt out: a compiler's own reduction adds them up one by one, and its
        # vector maximum forgets NaNs.
        block = absorb(term(index, [*leading, Ix.of("block", blocks) * lanes + lane]))
        sweep = [loops(["block"], [blocks], block, simd=False)]
        if rest:
            # The last vector steps back to end with the row, and skips what it has seen.
            item = term(index, [*leading, lane + (size - lanes)])
            sweep.append(absorb(f"pick<{kind}>(lane >= {lanes - rest}, {item}, {neutral})"))
        body = [
            f"alignas(64) {kind} acc[{lanes}];",
            loops(["lane"], [lanes], f"acc[{lane}] = {neutral};"),
            loops(inner, sizes[:-1], "\n".join(sweep), simd=False),
            f"{buffer.at(index)} = fold_{how}(acc);",
        ]
        return loops(names[1:], out.shape[1:], "\n".join(body), simd=False)

    return builder.kernel(buffer, code, math.prod(sizes))


def across(
    builder: Builder,
    out: Node,
    header: Callable[[Index], str],
    term: Term,
    work: int,
    how: str = "plus",
) -> Value:
    """Reduce a line of outputs at once, as a vector, in the loop over r that `header` opens."""
    buffer, kind = builder.buffer(out.shape, out.dtype), CTYPES[out.dtype]
    names, index = variables(out.shape)
    width = out.shape[-1]
    whole = width if width < LANES else width // LANES * LANES
    # Each piece is a loop, its entries' place in the line, and their place in `acc`.
    pieces = [(whole, Ix.of("lane", whole), Ix.of("lane", whole))]
    if whole < width:
        # The last vector steps back to end with the line, and has accumulators of its own.
        lane = Ix.of("lane", LANES)
        pieces.append((LANES, lane + (width - LANES), lane + whole))

    def line(statement: Callable[[Index, str], str]) -> str:
        return "\n".join(
            loops(["lane"], [size], statement([*index[:-1], at], f"acc[{own}]"))
            for size, at, own in pieces
        )

    def update(at: Index, acc: str) -> str:
        return f"{acc} = {_combined(how, kind, acc, term(at, [Ix.of('r', 2**31)]))};"

    def code() -> str:
        body = [
            f"alignas(64) {kind} acc[{sum(size for size, _, _ in pieces)}];",
            line(lambda _, acc: f"{acc} = {_NEUTRAL[how].format(kind)};"),
            f"{header(index)}\n{line(update)}\n}}",
            line(lambda at, acc: f"{buffer.at(at)} = {acc};"),
        ]
        return loops(names[1:-1], out.shape[1:-1], "\n".join(body), simd=False)

    def long_code() -> str:
        acc, each = buffer.at(index), functools.partial(loops, names[-1:], [width])
        start = each(f"{acc} = {_NEUTRAL[how].format(kind)};")
        body = f"{start}\n{header(index)}\n{each(update(index, acc))}\n}}"
        return loops(names[1:-1], out.shape[1:-1], body, simd=False)

    return builder.kernel(buffer, code if width <= _STACK else long_code, work)


def counted(count: int) -> Callable[[Index], str]:
    return lambda _: f"for (int64 r = 0; r < {count}; ++r) {{"


def _reduce(
    how: str,
    builder: Builder,
    out: Node,
    value: Value,
    axes: Any = None,
    keep: bool = False,
    **_: Any,
) -> Value | None:
    rank = len(value.shape)
    if not rank:
        return views.reshape(builder, out, value) if value.dtype == out.dtype else None
    axes = sorted(axis % rank for axis in axes or range(rank))
    long = [axis for axis in axes if value.shape[axis] > 1]
    sizes = [value.shape[axis] for axis in long]
    if not sizes and value.dtype == out.dtype:
        return views.reshape(builder, out, value)

    def term(index: Index, inner: Index) -> str:
        outer = iter([i for axis, i in enumerate(index) if not (keep and axis in axes)])
        places = dict.fromkeys(axes, Ix()) | dict(zip(long, inner, strict=True))
        source = [places[axis] if axis in axes else next(outer) for axis in range(rank)]
        item = value.load(source)
        return item if value.dtype == out.dtype else f"{CTYPES[out.dtype]}({item})"

    if len(long) == 1 and rank - 1 not in axes and out.shape[-1] >= LANES <= sizes[0]:
        if len(out.shape) > 1:
            return across(builder, out, counted(sizes[0]), term, sizes[0], how)
        line = Node(0, (1, *out.shape), out.dtype)
        total = across(builder, line, counted(sizes[0]), lambda i, r: term(i[1:], r), sizes[0], how)
        return views.reshape(builder, out, total)
    return along(builder, out, sizes, term, how)


def _mean(builder: Builder, out: Node, value: Value, *args: Any, **kwargs: Any) -> Value | None:
    total = _reduce("plus", builder, out, value, *args, **kwargs)
    if total is None:
        return None
    count = math.prod(value.shape) // math.prod(out.shape)
    return Value(out.shape, out.dtype, lambda index: f"({total.load(index)} / {count})")


def _scan(
    builder: Builder, out: Node, value: Value, axis: int, start: str, step: str, result: str
) -> Value:
    """Walk along `axis`. `step` sees each entry as `item` at `r`, and may write to `{out}`."""
    buffer, size = builder.buffer(out.shape, out.dtype), value.shape[axis]
    lines = (*value.shape[:axis], 1, *value.shape[axis + 1 :])
    names, index = variables(lines, ROW if axis else "i0")
    walking = views.replaced(index, axis, Ix.of("r", size))

    def code() -> str:
        item = f"const {CTYPES[value.dtype]} item = {value.load(walking)};"
        walk = f"{counted(size)(index)}\n{item}\n{step.replace('{out}', buffer.at(walking))}\n}}"
        body = f"{start}\n{walk}\n{result.replace('{out}', buffer.at(index))}"
        return loops(names[1:], lines[1:], body, simd=False)

    return builder.kernel(buffer, code, size * math.prod(lines) // out.size, whole=not axis)


def _cumsum(builder: Builder, out: Node, value: Value, axis: int, **_: Any) -> Value | None:
    if not value.shape:
        return None
    # PyTorch, too, keeps a running sum of floats in double precision.
    start = f"{'double' if out.dtype.is_floating_point else 'int64'} sum = 0;"
    step = f"{{out}} = sum += {CTYPES[out.dtype]}(item);"
    return _scan(builder, out, value, axis % len(value.shape), start, step, "")


def _locate(
    better: str, builder: Builder, out: Node, value: Value, axis: int | None = None, *_: Any
) -> Value:
    """argmax and argmin: the first of the best entries, a NaN being better than any number."""
    if axis is None or not value.shape:
        value, axis = (
            views.reshape(builder, Node(0, (math.prod(value.shape),), out.dtype), value),
            0,
        )
    axis %= len(value.shape)
    lines = Node(0, (*value.shape[:axis], 1, *value.shape[axis + 1 :]), out.dtype)
    start = f"{CTYPES[value.dtype]} best = 0;\nint64 place = 0;"
    wins = f"!r || item {better} best || (is_nan(item) && !is_nan(best))"
    step = f"if ({wins}) best = item, place = r;"
    found = _scan(builder, lines, value, axis, start, step, "{out} = place;")
    return views.reshape(builder, out, found)


LOWERINGS: dict[str, Callable[..., Value | None]] = {
    "sum": functools.partial(_reduce, "plus"),
    "amax": functools.partial(_reduce, "larger"),
    "amin": functools.partial(_reduce, "smaller"),
    "mean": _mean,
    "cumsum": _cumsum,
    "argmax": functools.partial(_locate, ">"),
    "argmin": functools.partial(_locate, "<"),
}
