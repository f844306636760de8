"""Operators that only rearrange: they rewrite the index and move no data."""

from collections.abc import Callable, Sequence
from typing import Any

from dmdtorch.engines.native.index import Ix, flatten, unflatten
from dmdtorch.engines.native.program import Node
from dmdtorch.engines.native.values import CTYPES, ROW, Builder, Index, Value, entrywise, variables


def replaced(index: Index, axis: int, *parts: Ix) -> list[Ix]:
    axis %= len(index)
    return [*index[:axis], *parts, *index[axis + 1 :]]


def strided(index: Index, strides: Sequence[int], offset: int | None) -> Ix:
    return sum((i * stride for i, stride in zip(index, strides, strict=True)), Ix((), offset or 0))


def reshape(builder: Builder, out: Node, value: Value, *_: Any, **__: Any) -> Value:
    if value.shape == out.shape:
        return value
    return value.view(out.shape, lambda index: unflatten(flatten(index, out.shape), value.shape))


def _expand(builder: Builder, out: Node, value: Value, *_: Any, **__: Any) -> Value:
    return builder.broadcast(value, out.shape)


def _permute(builder: Builder, out: Node, value: Value, order: Sequence[int]) -> Value:
    axes = [axis % len(order) for axis in order]
    return value.view(out.shape, lambda index: [index[axes.index(a)] for a in range(len(axes))])


def _transpose(builder: Builder, out: Node, value: Value, first: int = 0, last: int = -1) -> Value:
    order = list(range(len(out.shape)))
    if order:
        order[first], order[last] = order[last], order[first]
    return _permute(builder, out, value, order)


def _select(builder: Builder, out: Node, value: Value, axis: int, position: int) -> Value:
    axis %= len(value.shape)
    chosen = Ix((), position % value.shape[axis])
    return value.view(out.shape, lambda index: [*index[:axis], chosen, *index[axis:]])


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
    return value.view(out.shape, lambda index: replaced(index, axis, index[axis] * step + first))


def _select_backward(
    builder: Builder, out: Node, value: Value, _: Any, axis: int, position: int
) -> Value:
    def load(index: Index) -> str:
        chosen = f"{index[axis]} == {position % out.shape[axis]}"
        return f"unless(!({chosen}), {value.load(replaced(index, axis))})"

    builder.store(value)
    return Value(out.shape, out.dtype, load)


def _slice_backward(
    builder: Builder, out: Node, value: Value, _: Any, axis: int, start: int, stop: int, step: int
) -> Value | None:
    first, last, _ = slice(start, stop).indices(out.shape[axis])

    def load(index: Index) -> str:
        inside = f"{index[axis]} >= {first} && {index[axis]} < {last}"
        item = value.load(replaced(index, axis, index[axis] + -first))
        return f"{CTYPES[out.dtype]}({inside} ? {item} : 0)"

    return Value(out.shape, out.dtype, load) if step == 1 else None


def _as_strided(
    builder: Builder, out: Node, value: Value, _: Any, strides: Sequence[int], offset: Any = None
) -> Value:
    return builder.store(value).view(
        out.shape, lambda index: unflatten(strided(index, strides, offset), value.shape)
    )


def _cat(builder: Builder, out: Node, values: Sequence[Value], axis: int = 0) -> Value:
    axis %= len(out.shape)
    if axis == 0 and len(values) == 2 and values[0].dtype == values[1].dtype:
        # A rank's own rows and its halo are read where they are.
        (own, rest), count = values, values[0].shape[0]

        def load(index: Index) -> str:
            if index[0].largest < count:
                return own.load(index)
            beyond = rest.load(replaced(index, 0, index[0] + -count))
            return f"({index[0]} < {count} ? {own.load(index)} : {beyond})"

        parts = builder.store(own), builder.store(rest)
        return Value(out.shape, out.dtype, load, parts, parts=parts)

    buffer, inner = builder.buffer(out.shape, out.dtype), int(axis > 0)

    def code() -> str:
        pieces, first = [], 0
        for value in values:
            names, index = variables(value.shape, ROW if axis else "i0")
            target = buffer.at(replaced(index, axis, index[axis] + first))
            body = f"{target} = {value.load(index)};"
            pieces.append(entrywise(names[inner:], value.shape[inner:], body, out.dtype))
            first += value.shape[axis]
        return "\n".join(pieces)

    return builder.kernel(buffer, code, whole=not axis)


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
    "as_strided": _as_strided,
}
