"""Operators with an inner loop: sums, extremes, products, mixing and the simplex threshold."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

from dmdtorch.engines.native import views
from dmdtorch.engines.native.index import Ix
from dmdtorch.engines.native.trace import Node
from dmdtorch.engines.native.values import LANES, Builder, Value, ctype, loops, variables

Index = Sequence[Ix]
Term = Callable[[Index, Index], str]

# Accumulators for up to this many outputs go on the stack.
_STACK = 4096
# A right-hand matrix beyond this many entries leaves the first-level cache, where BLAS wins.
_CACHED = 6144
_PREFETCHED = 100_000
_NEUTRAL = {"+": "0", "max": "-__builtin_inff()", "min": "__builtin_inff()"}
_COMBINE = {"+": "{0} + {1}", "max": "larger({0}, {1})", "min": "smaller({0}, {1})"}


def _along(builder: Builder, out: Node, sizes: Sequence[int], term: Term, how: str = "+") -> Value:
    """Reduce each output on its own, vectorising along the reduced axis."""
    buffer, kind = builder.buffer(out.shape, out.dtype), ctype(out.dtype)
    names, index = variables(out.shape)
    inner = [f"r{axis}" for axis in range(len(sizes))]
    leading = [Ix.of(name, size) for name, size in zip(inner[:-1], sizes, strict=False)]
    blocks, rest = divmod(sizes[-1], LANES)
    lanes, lane = LANES if blocks else 1, Ix.of("lane", LANES)

    def absorb(place: object, item: str) -> str:
        return f"acc[{place}] = {_COMBINE[how].format(f'acc[{place}]', item)};"

    def code() -> str:
        # The lanes are spelt out: a compiler's own reduction adds them up one by one, and its
        # vector maximum forgets NaNs.
        block = absorb(lane, term(index, [*leading, Ix.of("block", blocks) * LANES + lane]))
        tail = Ix.of("lane", rest)
        last = absorb(tail if blocks else 0, term(index, [*leading, tail + blocks * LANES]))
        sweep = [loops(["block", "lane"], [blocks, LANES], block)] if blocks else []
        sweep += [loops(["lane"], [rest], last)] if rest else []
        folds = [
            (half, absorb(Ix.of("lane", half), f"acc[{Ix.of('lane', half) + half}]"))
            for half in (4, 2, 1)
        ]
        body = [
            f"alignas(64) {kind} acc[{lanes}] = {{{', '.join([_NEUTRAL[how]] * lanes)}}};",
            loops(inner[:-1], sizes[:-1], "\n".join(sweep), simd=False),
            *(loops(["lane"], [half], fold) for half, fold in folds if blocks),
            f"{buffer.at(index)} = acc[0];",
        ]
        return loops(names[1:], out.shape[1:], "\n".join(body), simd=False)

    return builder.kernel(buffer, code, math.prod(sizes))


def _across(
    builder: Builder,
    out: Node,
    header: Callable[[Index], str],
    term: Term,
    work: int,
    how: str = "+",
) -> Value:
    """Reduce a line of outputs at once, as a vector, in the loop that `header` opens."""
    buffer, kind = builder.buffer(out.shape, out.dtype), ctype(out.dtype)
    names, index = variables(out.shape)
    line = functools.partial(loops, names[-1:], out.shape[-1:])

    def code() -> str:
        width = out.shape[-1]
        acc = f"acc[{index[-1]}]" if width <= _STACK else buffer.at(index)
        update = _COMBINE[how].format(acc, term(index, [Ix.of("r", 2**31)]))
        body = [
            f"alignas(64) {kind} acc[{min(width, _STACK)}];",
            line(f"{acc} = {_NEUTRAL[how]};"),
            f"{header(index)}\n{line(f'{acc} = {update};')}\n}}",
            line(f"{buffer.at(index)} = {acc};"),
        ]
        return loops(names[1:-1], out.shape[1:-1], "\n".join(body), simd=False)

    return builder.kernel(buffer, code, work)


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
    if not rank or (how != "+" and not out.dtype.is_floating_point):
        return None
    axes = sorted(axis % rank for axis in axes or range(rank))
    sizes = [value.shape[axis] for axis in axes]
    if math.prod(sizes) == 1 and value.dtype == out.dtype:
        return views.reshape(builder, out, value)

    def term(index: Index, inner: Index) -> str:
        outer = iter([i for axis, i in enumerate(index) if not (keep and axis in axes)])
        source = [inner[axes.index(axis)] if axis in axes else next(outer) for axis in range(rank)]
        return f"{ctype(out.dtype)}({value.load(source)})"

    return _along(builder, out, sizes, term, how)


def _mean(builder: Builder, out: Node, value: Value, *args: Any, **kwargs: Any) -> Value | None:
    total = _reduce("+", builder, out, value, *args, **kwargs)
    if total is None:
        return None
    count = math.prod(value.shape) // math.prod(out.shape)
    return Value(out.shape, out.dtype, lambda index: f"({total.load(index)} / {count})")


def _product(builder: Builder, out: Node, left: Value, right: Value) -> Value | None:
    """mm and bmm."""
    rows, (depth, width) = left.shape[-2], right.shape[-2:]
    if depth * width > _CACHED and (rows > 2 or len(out.shape) == 2):
        return None
    lengthwise = width < LANES <= depth
    if right.constant is not None and right.constant.stride(-1) != 1 and not lengthwise:
        if right.constant.numel() <= 2**20:
            right = builder.constant(right.constant.contiguous())
        else:
            lengthwise = True
    builder.store(left), builder.store(right)

    def term(index: Index, inner: Index) -> str:
        step = inner[0] if depth > 1 else Ix()
        return f"{left.load([*index[:-1], step])} * {right.load([*index[:-2], step, index[-1]])}"

    if lengthwise:
        return _along(builder, out, [depth], term)
    return _across(builder, out, lambda _: f"for (int64 r = 0; r < {depth}; ++r) {{", term, depth)


def _mix(
    builder: Builder, out: Node, table: Value, sources: Value, offsets: Value, *options: Any
) -> Value | None:
    """embedding_bag as `Links` calls it. The sources come from a checked graph."""
    if len(options) != 5 or options[1] not in (0, 2) or not options[4] or out.shape[0] < 1:
        return None
    weights = options[3]
    for value in (table, sources, offsets, *([weights] if weights else [])):
        builder.store(value)

    def header(index: Index) -> str:
        first, last = offsets.load([index[0]]), offsets.load([index[0] + 1])
        loop = f"for (int64 r = {first}, end = {last}; r < end; ++r) {{"
        if table.buffer is None or math.prod(table.shape) < _PREFETCHED:
            return loop
        # A neighbour's row may be anywhere in memory, so it is asked for well before its turn.
        ahead = [Ix.of(f"smaller(r + 32, {sources.shape[0] - 1}LL)", sources.shape[0])]
        row = Ix.of(f"int64({sources.load(ahead)})", table.shape[0])
        lines = range(0, min(table.shape[1], 4 * LANES), LANES)
        return loop + "".join(
            f"\n__builtin_prefetch(&{table.load([row, Ix((), at)])});" for at in lines
        )

    def term(index: Index, link: Index) -> str:
        link = link if sources.shape[0] > 1 else [Ix()]
        item = table.load([Ix.of(f"int64({sources.load(link)})", table.shape[0]), index[1]])
        return f"{weights.load(link)} * {item}" if weights else item

    degree = max(1, sources.shape[0] // out.shape[0])
    return _across(builder, out, header, term, degree, "max" if options[1] else "+")


def _threshold(builder: Builder, out: Node, point: Value, total: float) -> Value:
    """Michelot's method: average over the entries above the threshold until none drops out."""
    buffer, kind, size = builder.buffer(out.shape, out.dtype), ctype(out.dtype), point.shape[-1]
    names, index = variables(out.shape)
    builder.store(point)
    budget = builder.scalar(total, out.dtype)

    def code() -> str:
        item = point.load([*index[:-1], Ix.of("r", size)])
        update = (
            f"sum += unless({item} <= level, {item});\ncount += unless({item} <= level, {kind}(1));"
        )
        # The caller has shifted the largest entry to 0, so nothing below −total can stay.
        body = f"""{kind} level = -{budget.load([])}, before = __builtin_inf();
            for (;;) {{
                {kind} sum = 0, count = 0;
                {loops(["r"], [size], update, clause="reduction(+:sum, count)")}
                if (!(count < before)) break;
                before = count;
                level = (sum - {budget.load([])}) / count;
            }}
            {buffer.at(index)} = level;"""
        return loops(names[1:], out.shape[1:], body, simd=False)

    return builder.kernel(buffer, code, 4 * size)


LOWERINGS: dict[str, Callable[..., Value | None]] = {
    "sum": functools.partial(_reduce, "+"),
    "amax": functools.partial(_reduce, "max"),
    "amin": functools.partial(_reduce, "min"),
    "mean": _mean,
    "mm": _product,
    "bmm": _product,
    "_embedding_bag": _mix,
    "_embedding_bag_forward_only": _mix,
    "simplex_threshold": _threshold,
}
