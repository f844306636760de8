"""Operators that only rearrange: they rewrite the index and move no data."""

from collections.abc import Callable, Sequence
from typing import Any

import torch

from dmdtorch.engines.native.index import Ix, flatten, unflatten
from dmdtorch.engines.native.trace import Node
from dmdtorch.engines.native.values import Builder, Value, ctype

Index = Sequence[Ix]


def _view(value: Value, out: Node, source: Callable[[Index], Index]) -> Value:
    return Value(out.shape, out.dtype, lambda index: value.load(source(index)), [value])


def _replaced(index: Index, axis: int, *parts: Ix) -> list[Ix]:
    axis %= len(index)
    return [*index[:axis], *parts, *index[axis + 1 :]]


def reshape(builder: Builder, out: Node, value: Value, *_: Any, **__: Any) -> Value:
    if value.shape == out.shape:
        return value
    return _view(value, out, lambda index: unflatten(flatten(index, out.shape), value.shape))


def _expand(builder: Builder, out: Node, value: Value, *_: Any, **__: Any) -> Value:
    return builder.broadcast(value, out.shape)


def _permute(builder: Builder, out: Node, value: Value, order: Sequence[int]) -> Value:
    axes = [axis % len(order) for axis in order]
    return _view(value, out, lambda index: [index[axes.index(a)] for a in range(len(axes))])


def _transpose(builder: Builder, out: Node, value: Value, first: int = 0, last: int = -1) -> Value:
    order = list(range(len(out.shape)))
    if order:
        order[first], order[last] = order[last], order[first]
    return _permute(builder, out, value, order)


def _select(builder: Builder, out: Node, value: Value, axis: int, position: int) -> Value:
    axis %= len(value.shape)
    chosen = Ix((), position % value.shape[axis])
    return _view(value, out, lambda index: [*index[:axis], chosen, *index[axis:]])


def _slice(
    builder: Builder,
    out: Node,
    value: Value,
    axis: int = 0,
    start: Any = None,
    stop: Any = None,
    step: int = 1,
) -> Value:
    first = slice(start, stop, step).indices(value.shape[axis])[0]
    return _view(value, out, lambda index: _replaced(index, axis, index[axis] * step + first))


def _select_backward(
    builder: Builder, out: Node, value: Value, _: Any, axis: int, position: int
) -> Value:
    def load(index: Index) -> str:
        chosen = f"{index[axis]} == {position % out.shape[axis]}"
        return f"unless(!({chosen}), {value.load(_replaced(index, axis))})"

    return Value(out.shape, out.dtype, load, [builder.store(value)])


def _slice_backward(
    builder: Builder, out: Node, value: Value, _: Any, axis: int, start: int, stop: int, step: int
) -> Value | None:
    first, last, _ = slice(start, stop).indices(out.shape[axis])

    def load(index: Index) -> str:
        inside = f"{index[axis]} >= {first} && {index[axis]} < {last}"
        return f"({inside} ? {value.load(_replaced(index, axis, index[axis] + -first))} : 0)"

    return Value(out.shape, out.dtype, load) if step == 1 else None


def _cat(builder: Builder, out: Node, values: Sequence[Value], axis: int = 0) -> Value:
    def load(index: Index) -> str:
        text, first = "", 0
        for value in values:
            piece = (
                f"{ctype(out.dtype)}({value.load(_replaced(index, axis, index[axis] + -first))})"
            )
            first += value.shape[axis]
            text += piece if first == out.shape[axis] else f"{index[axis]} < {first} ? {piece} : "
        return f"({text})"

    return Value(out.shape, out.dtype, load)


def _positions(builder: Builder, positions: Value, size: int) -> Callable[[Index], Ix]:
    """Computed positions along an axis, checked once so that no load goes out of bounds."""
    checked = builder.store(
        Value(
            positions.shape, torch.int64, lambda at: f"within({positions.load(at)}, {size}, failed)"
        )
    )
    return lambda index: Ix.of(checked.load(index), size)


def _index_select(
    builder: Builder, out: Node, value: Value, axis: int, positions: Value
) -> Value | None:
    if len(positions.shape) != 1 or not value.shape:
        return None
    position = _positions(builder, positions, builder.store(value).shape[axis])
    return _view(value, out, lambda index: _replaced(index, axis, position([index[axis]])))


def _gather(
    builder: Builder, out: Node, value: Value, axis: int, positions: Value, **_: Any
) -> Value | None:
    if not (value.shape and positions.shape):
        return None
    position = _positions(builder, positions, builder.store(value).shape[axis])
    return _view(value, out, lambda index: _replaced(index, axis, position(index)))


def _index(
    builder: Builder, out: Node, value: Value, indices: Sequence[Value | None]
) -> Value | None:
    axes = [axis for axis, positions in enumerate(indices) if positions is not None]
    given = [positions for positions in indices if positions is not None]
    if axes[-1] - axes[0] >= len(axes) or any(p.dtype == torch.bool for p in given):
        return None
    first = axes[0]
    last = first + len(out.shape) - len(builder.store(value).shape) + len(axes)
    readers = [
        _positions(builder, builder.broadcast(positions, out.shape[first:last]), value.shape[axis])
        for axis, positions in zip(axes, given, strict=True)
    ]
    return _view(
        value, out, lambda i: [*i[:first], *(read(i[first:last]) for read in readers), *i[last:]]
    )


def _reinterpret(builder: Builder, out: Node, value: Value, *_: Any) -> Value | None:
    return reshape(builder, out, value) if value.dtype == out.dtype else None


LOWERINGS: dict[str, Callable[..., Value | None]] = {
    **dict.fromkeys(("_unsafe_view", "alias", "clone", "detach", "squeeze", "unsqueeze"), reshape),
    "view": _reinterpret,
    "expand": _expand,
    "permute": _permute,
    "t": _transpose,
    "transpose": _transpose,
    "select": _select,
    "slice": _slice,
    "select_backward": _select_backward,
    "slice_backward": _slice_backward,
    "cat": _cat,
    "index_select": _index_select,
    "gather": _gather,
    "index": _index,
}
