"""Operators that read or write at computed positions."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from dmdtorch.engines.native.index import Ix, unflatten
from dmdtorch.engines.native.program import Node, Shape
from dmdtorch.engines.native.values import (
    CTYPES,
    LANES,
    ROW,
    Builder,
    Index,
    Value,
    entrywise,
    loops,
    variables,
)
from dmdtorch.engines.native.views import replaced, strided

Source = Callable[[Index], Index]


def _in_range(size: int, positions: Tensor) -> Tensor:
    if not -size <= int(positions.min()) <= int(positions.max()) < size:
        raise IndexError(f"an index is out of range for an axis of size {size}")
    return (positions.long() % size).int()


def _positions(
    builder: Builder, positions: Value, size: int, shape: Shape | None = None
) -> Callable[[Index], Ix]:
    """Positions along an axis, checked once so that no load goes out of bounds."""
    if positions.counts and positions.shape[0] <= size:
        axis, several = -len(positions.shape), positions.shape[0] > 1
        return lambda index: index[axis] if several else Ix()
    if positions.fetch and size < 2**31:
        checked = builder.derived(positions, functools.partial(_in_range, size), torch.int32)
    else:
        checked = Value(
            positions.shape, torch.int64, lambda at: f"within({positions.load(at)}, {size}, failed)"
        )
    checked = builder.broadcast(builder.store(checked), shape or positions.shape)
    return lambda index: Ix.of(f"int64({checked.load(index)})", size)


def _selected(builder: Builder, shape: Shape, axis: int, positions: Value) -> Source | None:
    if len(positions.shape) != 1 or not shape:
        return None
    position = _positions(builder, positions, shape[axis])
    return lambda index: replaced(index, axis, position([index[axis]]))


def _indexed(
    builder: Builder, shape: Shape, indices: Sequence[Value | None]
) -> tuple[Shape, Source] | None:
    """The shape of tensor[indices], and where each of its entries comes from."""
    axes = [axis for axis, positions in enumerate(indices) if positions is not None]
    given = [positions for positions in indices if positions is not None]
    if axes[-1] - axes[0] >= len(axes) or any(p.dtype in (torch.bool, torch.uint8) for p in given):
        return None
    rank = max(len(positions.shape) for positions in given)
    padded = ((1,) * (rank - len(positions.shape)) + positions.shape for positions in given)
    common = tuple(max(sizes) for sizes in zip(*padded, strict=True))
    first, last = axes[0], axes[0] + rank
    readers = [
        _positions(builder, positions, shape[axis], common)
        for axis, positions in zip(axes, given, strict=True)
    ]
    return (
        (*shape[:first], *common, *shape[axes[-1] + 1 :]),
        lambda i: [*i[:first], *(read(i[first:last]) for read in readers), *i[last:]],
    )


def _gathered(value: Value, shape: Shape, source: Source) -> Value:
    """Unlike a view it is copied if it is read twice, since scattered loads are slow."""
    return Value(shape, value.dtype, lambda index: value.load(source(index)))


def _index_select(
    builder: Builder, out: Node, value: Value, axis: int, positions: Value
) -> Value | None:
    source = _selected(builder, value.shape, axis, positions)
    return source and builder.store(value).view(out.shape, source)


def _gather(
    builder: Builder, out: Node, value: Value, axis: int, positions: Value, **_: Any
) -> Value | None:
    if not (value.shape and positions.shape):
        return None
    position = _positions(builder, positions, builder.store(value).shape[axis])
    return _gathered(value, out.shape, lambda index: replaced(index, axis, position(index)))


def _index(
    builder: Builder, out: Node, value: Value, indices: Sequence[Value | None]
) -> Value | None:
    found = _indexed(builder, value.shape, indices)
    return found and _gathered(builder.store(value), *found)


def _written(
    builder: Builder, base: Value, news: Value, target: Source, verb: str, *, by_row: bool = False
) -> Value:
    """`base` with each entry of `news` put (=) or added (+=) at its `target`, one after another."""
    buffer, skipped = builder.buffer(base.shape, base.dtype), int(by_row)
    builder.store(news)  # On their own they can be computed in vectors.

    def code() -> str:
        names, index = variables(base.shape, ROW if by_row else "i0")
        copy = f"{buffer.at(index)} = {base.load(index)};"
        start = entrywise(names[skipped:], base.shape[skipped:], copy, base.dtype)
        names, index = variables(news.shape, ROW if by_row else "i0")
        write = f"{buffer.at(target(index))} {verb} {news.load(index)};"
        return f"{start}\n{loops(names[skipped:], news.shape[skipped:], write, simd=False)}"

    work = 1 + math.prod(news.shape) // math.prod(base.shape)
    return builder.kernel(buffer, code, work, whole=not by_row)


def _scatter(
    verb: str,
    builder: Builder,
    out: Node,
    base: Value,
    axis: int,
    positions: Value,
    news: Any,
    **options: Any,
) -> Value | None:
    if options or not (base.shape and positions.shape):
        return None
    if isinstance(news, Value):
        news = news.view(positions.shape, lambda index: index) if news.shape else None
    else:
        news = builder.broadcast(builder.scalar(news, out.dtype), positions.shape)
    if news is None:
        return None
    axis %= len(out.shape)
    position = _positions(builder, positions, out.shape[axis])
    if positions.shape == (*out.shape[:axis], 1, *out.shape[axis + 1 :]) and verb == "+=":
        # With one position in each line, as in a cross-entropy, a comparison vectorises.
        builder.store(news)

        def load(index: Index) -> str:
            line = replaced(index, axis, Ix())
            added = f"unless({position(line)} != {index[axis]}, {news.load(line)})"
            return f"{CTYPES[out.dtype]}({base.load(index)} + {added})"

        if out.shape[axis] <= 2 * LANES:
            return Value(out.shape, out.dtype, load)

    def target(index: Index) -> Index:
        return replaced(index, axis, position(index))

    by_row = axis > 0 and positions.shape[0] == out.shape[0]
    return _written(builder, base, news, target, verb, by_row=by_row)


def _index_add(
    builder: Builder,
    out: Node,
    base: Value,
    axis: int,
    positions: Value,
    news: Value,
    alpha: Any = 1,
) -> Value | None:
    target = _selected(builder, base.shape, axis, positions) if alpha == 1 else None
    return target and _written(builder, base, news, target, "+=")


def _index_put(
    builder: Builder,
    out: Node,
    base: Value,
    indices: Sequence[Value | None],
    news: Value,
    accumulate: bool = False,
    *_: Any,
) -> Value | None:
    found = _indexed(builder, base.shape, indices)
    if found is None or len(news.shape) > len(found[0]):
        return None
    news = builder.broadcast(news, found[0])
    row = Ix.of(ROW, base.shape[0])
    by_row = found[0][:1] == base.shape[:1] and found[1](variables(found[0])[1])[0] == row
    return _written(builder, base, news, found[1], "+=" if accumulate else "=", by_row=by_row)


def _as_strided_scatter(
    builder: Builder, out: Node, base: Value, news: Value, _: Any, strides: Any, offset: Any = None
) -> Value:
    def target(index: Index) -> Index:
        return unflatten(strided(index, strides, offset), base.shape)

    return _written(builder, base, news, target, "=")


LOWERINGS: dict[str, Callable[..., Value | None]] = {
    "index_select": _index_select,
    "gather": _gather,
    "index": _index,
    "scatter": functools.partial(_scatter, "="),
    "scatter_add": functools.partial(_scatter, "+="),
    "index_add": _index_add,
    "index_put": _index_put,
    "_index_put_impl": _index_put,
    "as_strided_scatter": _as_strided_scatter,
}
