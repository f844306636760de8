"""Matrix products, dense and sparse."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from dmdtorch.engines.native import reductions
from dmdtorch.engines.native.index import Ix
from dmdtorch.engines.native.program import Call, Constant, Node, Shape
from dmdtorch.engines.native.reductions import across, along, counted
from dmdtorch.engines.native.values import (
    CTYPES,
    LANES,
    ROW,
    Buffer,
    Builder,
    Index,
    Kernel,
    Value,
    variables,
)

# A matrix beyond this many entries leaves the first-level cache, and beyond the next, the second.
_CACHED, _NEAR = 6144, 65_536
_PREFETCHED = 100_000
# A factor with at most this many rows or columns counts as a few vectors.
_THIN = 4
_SWEPT = 1024
# A single matrix is swept in this many parts however many threads there are, so sums round alike.
_PARTS = 8


class _Sweep(NamedTuple):
    """How a product reads a large matrix, whose rows are contiguous, for a few vectors.

    Attributes:
        side: which factor the matrix is.
        flipped: whether that factor is the matrix transposed.
    """

    side: int
    flipped: bool

    @property
    def dots(self) -> bool:
        """Whether each row gives one result; otherwise the rows are weighted and added up."""
        return self.flipped == bool(self.side)


def _sweep_of(shapes: Sequence[Shape], strides: Sequence[Sequence[int] | None]) -> _Sweep | None:
    for side in (0, 1):
        steps, matrix, vectors = strides[side], shapes[side][-2:], shapes[1 - side][-1 - side]
        if steps and vectors <= _THIN and math.prod(matrix) >= _SWEPT:
            for flipped in (False, True):
                if steps[-1 - flipped] == 1 and matrix[-1 - flipped] >= LANES:
                    return _Sweep(side, flipped)
    return None


def swept_constant(call: Call) -> Hashable | None:
    """What identifies the large constant matrix that `call` multiplies by a few vectors, if any."""
    if call.name not in ("mm", "bmm") or not call.outputs:
        return None
    if call.outputs[0].dtype not in CTYPES or not call.outputs[0].dtype.is_floating_point:
        return None
    strides = [arg.strides if isinstance(arg, Constant) else None for arg in call.args]
    sweep = _sweep_of([arg.shape for arg in call.args], strides)
    if sweep is None or math.prod((matrix := call.args[sweep.side]).shape[-2:]) <= _CACHED:
        return None
    axes = list(zip(matrix.shape, matrix.strides, strict=True))
    return matrix.origin, matrix.dtype, *axes[:-2], *axes[-2:][:: -1 if sweep.flipped else 1]


def _batched(value: Value) -> Value:
    return value if len(value.shape) == 3 else value.view((1, *value.shape), lambda i: i[1:])


def _pointer(value: Value, *start: Ix) -> str:
    """The address of the entry at `start`. The kernel goes on to read all of that matrix."""
    value.load([start[0], *variables(value.shape)[1][1:]])
    return f"&{value.load(start)}"


def _swept(builder: Builder, factors: Sequence[Sequence[Value]], how: list[_Sweep]) -> list[Value]:
    """Products with one matrix, in a single pass over it."""
    matrix = factors[0][how[0].side]
    matrix = _batched(matrix.transposed() if how[0].flipped else matrix)
    batch, rows, width = matrix.shape
    parts = _PARTS if batch == 1 and rows * width > _NEAR and rows >= 64 * _PARTS else 1
    share = -(-rows // parts)
    row = Ix.of(ROW, batch * parts)
    which, first = (row, Ix()) if parts == 1 else (Ix(), row * share)
    jobs: list[tuple[_Sweep, Value, Buffer]] = []
    for pair, sweep in zip(factors, how, strict=True):
        vectors = _batched(builder.in_rows(pair[0] if sweep.side else pair[1].transposed()))
        count = vectors.shape[1]
        shape = (batch, count, rows) if sweep.dots else (batch * parts, count, width)
        jobs.append((sweep, vectors, builder.buffer(shape, matrix.dtype)))

    def code() -> str:
        given: dict[bool, list[str]] = {True: [], False: []}
        for sweep, vectors, result in jobs:
            for vector in (Ix((), number) for number in range(vectors.shape[1])):
                source = _pointer(vectors, which, vector, Ix() if sweep.dots else first)
                target = result.at([which, vector, first] if sweep.dots else [row, vector, Ix()])
                given[sweep.dots].append(f"{{{source}, &{target}}}")
        kind, stride = CTYPES[matrix.dtype], (matrix.strides(2) or [0])[0]
        sizes = f"{kind}, {width}, {stride}, {len(given[True])}, {len(given[False])}"
        count = f"smaller({share}LL, {rows}LL - ({first}))"
        return (
            f"const Job<{kind}> jobs[] = {{{', '.join(given[True] + given[False])}}};\n"
            f"sweep<{sizes}>({_pointer(matrix, which, first, Ix())}, {count}, jobs);"
        )

    work = batch * rows * width * len(jobs)
    builder.add(Kernel(batch * parts, [result for _, _, result in jobs], work=work), code)
    products = []
    for (sweep, _, result), pair in zip(jobs, factors, strict=True):
        value = builder.view_of(result)
        if parts > 1 and not sweep.dots:
            total = Node(0, (1, *result.shape[1:]), result.dtype)
            value = reductions.LOWERINGS["sum"](builder, total, value, [0], True) or value
        if len(pair[0].shape) == 2:
            value = value.view(value.shape[1:], lambda index: [Ix(), *index])
        products.append(value if sweep.side else value.transposed())
    return products


def paired(builder: Builder, *factors: Sequence[Value]) -> list[Value]:
    """The products that `swept_constant` found to share their matrix."""
    sweeps = (
        _sweep_of([f.shape for f in pair], [f.strides(2) if f.fetch else None for f in pair])
        for pair in factors
    )
    return _swept(builder, factors, [sweep for sweep in sweeps if sweep])


def _blocked(builder: Builder, out: Node, left: Value, right: Value) -> Value:
    """A product whose tiles of outputs stay in registers."""
    left = _batched(left if left.strides(2) else builder.copy(left))
    right, buffer = _batched(builder.in_rows(right)), builder.buffer(out.shape, out.dtype)
    (batch, rows, depth), width = left.shape, right.shape[-1]
    corner = [Ix.of(ROW, batch), Ix(), Ix()]
    steps = [*(left.strides(2) or ()), (right.strides(2) or [0])[0]]

    def code() -> str:
        sizes = ", ".join(map(str, (CTYPES[out.dtype], rows, width, depth, *steps)))
        target = buffer.at(corner[-len(out.shape) :])
        return (
            f"product<{sizes}>({_pointer(left, *corner)}, {_pointer(right, *corner)}, &{target});"
        )

    return builder.kernel(buffer, code, depth, whole=len(out.shape) == 2)


def _product(builder: Builder, out: Node, left: Value, right: Value) -> Value | None:
    """mm and bmm."""
    rows, (depth, width) = left.shape[-2], right.shape[-2:]
    floats, batched = out.dtype.is_floating_point, len(out.shape) == 3
    # Many agents' rows times one small matrix are best done row by row, inside the agents' loop.
    by_row = not batched and rows >= 64 and depth * width <= _CACHED and width > _THIN
    builder.store(left), builder.store(right)
    strides = [left.strides(2), right.strides(2)]
    if floats and (sweep := _sweep_of([left.shape, right.shape], strides)):
        return _swept(builder, [(left, right)], [sweep])[0]
    if depth * width > (_NEAR if batched or rows <= 16 else _CACHED) and (rows > 2 or not batched):
        return None
    if floats and not by_row and min(rows, depth) > 1 and width >= _THIN and out.size >= 32:
        return _blocked(builder, out, left, right)
    lengthwise = width < LANES <= depth
    if right.fetch and not lengthwise:
        lengthwise = math.prod(right.shape) > 2**20 and right.strides(1) != [1]
        right = right if lengthwise else builder.in_rows(right)

    def term(index: Index, inner: Index) -> str:
        step = inner[0] if depth > 1 else Ix()
        return f"{left.load([*index[:-1], step])} * {right.load([*index[:-2], step, index[-1]])}"

    if depth == 1:
        return Value(out.shape, out.dtype, lambda index: f"({term(index, [])})")
    if lengthwise:
        return along(builder, out, [depth], term)
    return across(builder, out, counted(depth), term, depth)


def _mix(
    builder: Builder, out: Node, table: Value, sources: Value, offsets: Value, *options: Any
) -> Value | None:
    """embedding_bag as `Links` and `sparse_product` call it, with sources that are in range."""
    if len(options) != 5 or options[1] not in (0, 2) or not options[4] or out.shape[0] < 1:
        return None
    weights = options[3]
    for value in (table, sources, offsets, *([weights] if weights else [])):
        builder.store(value)
    if table.strides(1) not in (None, [0], [1]):
        table = builder.in_rows(table)
    in_memory = all(part.strides(1) for part in table.bases or [table])
    far = in_memory and math.prod(table.shape) >= _PREFETCHED

    # Choosing between a rank's rows and its halo once for each entry would stop the vectors.
    pointed = table.parts is not None and all(part.strides(1) == [1] for part in table.parts)

    def source(link: Ix) -> Ix:
        link = link if sources.shape[0] > 1 else Ix()
        return Ix.of(f"int64({sources.load([link])})", table.shape[0])

    def header(index: Index) -> str:
        first, last = offsets.load([index[0]]), offsets.load([index[0] + 1])
        lines = [f"for (int64 r = {first}, end = {last}; r < end; ++r) {{"]
        if pointed:
            start = table.load([source(Ix.of("r", 2**31)), Ix()])
            lines.append(f"const {CTYPES[table.dtype]}* const neighbour = &{start};")
        if far:
            # A neighbour's row may be anywhere in memory, so it is asked for well before its turn.
            ahead = source(Ix.of(f"smaller(r + 32, {sources.shape[0] - 1}LL)", sources.shape[0]))
            lines.append(
                f"const {CTYPES[table.dtype]}* const ahead = &{table.load([ahead, Ix()])};"
            )
            starts = range(0, min(table.shape[1], 4 * LANES), LANES)
            lines += [f"__builtin_prefetch(ahead + {at});" for at in starts]
        return "\n".join(lines)

    def term(index: Index, link: Index) -> str:
        item = f"neighbour[{index[1]}]" if pointed else table.load([source(link[0]), index[1]])
        return (
            f"{weights.load(link if sources.shape[0] > 1 else [Ix()])} * {item}"
            if weights
            else item
        )

    degree = max(1, sources.shape[0] // out.shape[0])
    mixed = across(builder, out, header, term, degree, "larger" if options[1] else "plus")
    builder.kernels[-1].halo = _halo(builder, table, sources, offsets)
    return mixed


def _halo(
    builder: Builder, table: Value, sources: Value, offsets: Value
) -> tuple[set[Buffer], Value] | None:
    """`Kernel.halo`, if the table is a rank's rows and its halo, and the links never change."""
    links, starts = sources.fetch, offsets.fetch
    if table.parts is None or links is None or starts is None:
        return None
    (own, rest), count = table.parts, table.parts[0].shape[0]

    def before(constants: Sequence[Any]) -> Tensor:
        return pad((links(constants) >= count).cumsum(0), (1, 0))[starts(constants)]

    return builder.read_by(rest) - builder.read_by(own), builder.computed(offsets.shape[0], before)


LOWERINGS: dict[str, Callable[..., Value | None]] = {
    "mm": _product,
    "bmm": _product,
    "_embedding_bag": _mix,
    "_embedding_bag_forward_only": _mix,
}
