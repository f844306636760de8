"""The compiler's working material: lazy values, the buffers behind them, and loop kernels."""

import contextlib
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from dmdtorch.engines.native.index import Ix, flatten
from dmdtorch.engines.native.program import Constant, Shape

Index = Sequence[Ix]
Load = Callable[[Index], str]
Fetch = Callable[[Sequence[Any]], Tensor]

ROW = "row"
LANES = 8
_VARIABLE = re.compile(rf"\b({ROW}|i\d+)\b")
CTYPES = {
    torch.float64: "double",
    torch.float32: "float",
    torch.int64: "int64",
    torch.int32: "int",
    torch.int16: "short",
    torch.int8: "int8",
    torch.uint8: "uint8",
    torch.bool: "bool",
}


@dataclass(eq=False)
class Buffer:
    """An array, addressed as name(row, offset) so that its place can be decided last.

    Attributes:
        slot: its entry in the pointer table, if the loop's driver supplies its memory.
        fetch: gives its memory from the trace's constants, if it never changes.
        shared: whether PyTorch must see it too.
    """

    name: str
    shape: Shape
    dtype: torch.dtype
    slot: int | None = None
    fetch: Fetch | None = None
    shared: bool = False

    @property
    def rows(self) -> int:
        return self.shape[0] if self.shape else 1

    @property
    def width(self) -> int:
        return math.prod(self.shape[1:])

    @property
    def free(self) -> bool:
        """Whether it may be put anywhere."""
        return self.slot is None and self.fetch is None and not self.shared

    def at(self, index: Index) -> str:
        return f"{self.name}({index[0] if index else 0}, {flatten(index[1:], self.shape[1:])})"


@dataclass(eq=False)
class Kernel:
    """Statements that fill one row of `writes`, or with `rows=None` one statement of the round.

    Attributes:
        reads: of each buffer, whether only the row being written is read.
        stages: the kernels of a branch or a loop, which `code` opens, in lists that run in turn.
        closing: the statement that ends each pass of a loop.
        flat: code that does all rows in a single loop, where there is such.
        waits: whether it only waits for other ranks to fill `writes`.
        halo: the buffers that only a few of its rows read, and a constant that gives for each row
            how many such reads the rows before it make.
    """

    rows: int | None
    writes: list[Buffer]
    reads: dict[Buffer, bool] = field(default_factory=dict)
    code: str = ""
    work: int = 0
    stages: list[list["Kernel"]] = field(default_factory=list)
    closing: str = ""
    flat: str = ""
    waits: bool = False
    halo: tuple[set[Buffer], "Value"] | None = None


@dataclass(eq=False)
class Value:
    """A tensor as a C++ expression of its index.

    Attributes:
        bases: what a view is a view of; storing a view stores those.
        address: where in memory an entry is, if it is in memory.
        buffer: the buffer that it is, whole and in order, once stored.
        fetch: gives the tensor that it is from the trace's constants, if it never changes.
        counts: whether each entry is its own row's number.
        parts: the two values whose rows it has, one after the other.
    """

    shape: Shape
    dtype: torch.dtype
    load: Load
    bases: Sequence["Value"] | None = None
    address: Callable[[Index], Ix | None] = lambda _: None
    buffer: Buffer | None = None
    fetch: Fetch | None = None
    counts: bool = False
    parts: tuple["Value", "Value"] | None = None

    def view(self, shape: Shape, source: Callable[[Index], Index]) -> "Value":
        """Its entries rearranged: the one at an index is this value's at `source(index)`."""
        return Value(
            shape,
            self.dtype,
            lambda index: self.load(source(index)),
            [self],
            lambda index: self.address(source(index)),
        )

    def transposed(self) -> "Value":
        *batch, rows, columns = self.shape
        value = self.view((*batch, columns, rows), lambda i: [*i[:-2], i[-1], i[-2]])
        if fetch := self.fetch:
            value.fetch = lambda constants: fetch(constants).mT
        return value

    def strides(self, axes: int) -> list[int] | None:
        """The steps in memory along the last `axes` axes; None unless they are even."""
        names = [f"axis{axis}_" for axis in range(len(self.shape))]
        place = self.address([Ix.of(name, n) for name, n in zip(names, self.shape, strict=True)])
        wanted = names[-axes:]
        if place is None or any(n in t and n != t for t, _, _ in place.terms for n in wanted):
            return None
        return [sum(factor for text, factor, _ in place.terms if text == name) for name in wanted]


def loops(
    names: Sequence[str], sizes: Sequence[int], body: str, *, simd: bool = True, clause: str = ""
) -> str:
    """Nested loops round `body`. With `simd`, the innermost is vectorised if it is long enough."""
    for name, size in reversed(list(zip(names, sizes, strict=True))):
        if size > 1:
            pragma = f"#pragma omp simd {clause}\n" if simd and size >= LANES // 2 else ""
            body = f"{pragma}for (int64 {name} = 0; {name} < {size}; ++{name}) {{\n{body}\n}}"
            simd = False
    return body


def entrywise(names: Sequence[str], sizes: Sequence[int], body: str, dtype: torch.dtype) -> str:
    """Vectorised loops round a `body` that may safely run twice for an entry."""
    axes = [(name, size) for name, size in zip(names, sizes, strict=True) if size > 1]
    if not axes:
        return body
    name, size = axes.pop()
    if size < LANES // 2 and axes and axes[-1][1] >= 2 * LANES:
        # Spelt out, a short last axis lets the one before it fill the vectors.
        body = "\n".join(f"{{ const int64 {name} = {i}; {body} }}" for i in range(size))
        name, size = axes.pop()
    lanes = 2 * LANES if dtype == torch.float32 and size >= 2 * LANES else LANES
    if size > lanes and size % lanes:
        # The last vector steps back to end with the row, which leaves no scalar remainder.
        position = f"const int64 {name} = smaller(block * {lanes}, {size - lanes}LL) + lane;"
        body = loops(["block", "lane"], [-(-size // lanes), lanes], f"{position}\n{body}")
    else:
        body = loops([name], [size], body)
    return loops([name for name, _ in axes], [size for _, size in axes], body, simd=False)


def variables(shape: Shape, first: str = ROW) -> tuple[list[str], list[Ix]]:
    """Loop variables over an output, the first being the row."""
    names = [f"i{axis}" if axis else first for axis in range(len(shape))]
    return names, [Ix.of(name, size) for name, size in zip(names, shape, strict=True)]


class Builder:
    """Collects the buffers and kernels of one round."""

    def __init__(self) -> None:
        self.buffers: list[Buffer] = []
        self.kernels: list[Kernel] = []
        self._open = Kernel(None, [])
        self._numbers: dict[torch.dtype, tuple[Buffer, list[Any]]] = {}

    def buffer(self, shape: Shape, dtype: torch.dtype, **place: Any) -> Buffer:
        self.buffers.append(Buffer(f"b{len(self.buffers)}", shape, dtype, **place))
        return self.buffers[-1]

    def view_of(self, buffer: Buffer) -> Value:
        row = Ix.of(ROW, buffer.rows)

        def load(index: Index) -> str:
            own_row = buffer.rows == self._open.rows and bool(index) and index[0] == row
            self._open.reads[buffer] = own_row and self._open.reads.get(buffer, True)
            return buffer.at(index)

        shape = buffer.shape
        return Value(shape, buffer.dtype, load, (), lambda index: flatten(index, shape), buffer)

    def constant(self, node: Constant) -> Value:
        """Read through a pointer, so that the source does not depend on the values."""
        place = node.index
        value = self._fixed(node.shape, node.dtype, node.strides or (), lambda given: given[place])
        value.counts = node.counts
        return value

    def derived(self, value: Value, change: Callable[[Tensor], Tensor], dtype: Any = None) -> Value:
        """A constant after a `change` that keeps its shape, made contiguous."""
        fetch, shape = value.fetch, value.shape
        assert fetch is not None
        strides = tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
        return self._fixed(
            shape, dtype or value.dtype, strides, lambda given: change(fetch(given)).contiguous()
        )

    def computed(self, size: int, fetch: Fetch) -> Value:
        """A vector of ints that follows from the trace's constants."""
        return self._fixed((size,), torch.int32, (1,), lambda given: fetch(given).int())

    def read_by(self, value: Value) -> set[Buffer]:
        """The buffers that loads of `value` read."""
        self._open = probe = Kernel(None, [])
        value.load(variables(value.shape)[1])
        self._open = Kernel(None, [])
        return set(probe.reads)

    def _fixed(self, shape: Shape, dtype: torch.dtype, strides: Shape, fetch: Fetch) -> Value:
        name = self.buffer((1,), dtype, fetch=fetch).name

        def address(index: Index) -> Ix:
            return sum((i * stride for i, stride in zip(index, strides, strict=True)), Ix())

        return Value(shape, dtype, lambda i: f"{name}(0, {address(i)})", (), address, fetch=fetch)

    def scalar(self, number: Any, dtype: torch.dtype) -> Value:
        """A small whole number is written out. Others are read, so that sweeps share a source."""
        if abs(number) < 2**53 and number == int(number) and repr(number) != "-0.0":
            return Value((), dtype, lambda _: f"{CTYPES[dtype]}({int(number)}LL)", ())
        if dtype not in self._numbers:
            fresh: list[Any] = []
            table = self.buffer((1,), dtype, fetch=lambda _: torch.tensor(fresh, dtype=dtype))
            self._numbers[dtype] = table, fresh
        table, numbers = self._numbers[dtype]
        numbers.append(number)
        text = f"{table.name}(0, {len(numbers) - 1})"
        return Value((), dtype, lambda _: text, ())

    def add(self, kernel: Kernel, code: Callable[[], str]) -> None:
        """Add `kernel` with the text that `code` writes, noting what it loads on the way."""
        self._open = kernel
        kernel.code = code()
        self.kernels.append(kernel)
        self._open = Kernel(None, [])

    def kernel(
        self, buffer: Buffer, code: Callable[[], str], work: int = 1, *, whole: bool = False
    ) -> Value:
        """`buffer`, filled by `code` a row at a time, or if `whole` all at once."""
        rows = 1 if whole else buffer.rows
        self.add(Kernel(rows, [buffer], work=work * buffer.rows * buffer.width), code)
        return self.view_of(buffer)

    @contextlib.contextmanager
    def stage(self) -> Iterator[list[Kernel]]:
        """Collect the kernels of a branch or a loop apart from the others."""
        outer, self.kernels = self.kernels, []
        yield self.kernels
        self.kernels = outer

    def fill(self, buffer: Buffer, value: Value) -> Value:
        names, index = variables(value.shape)

        def code() -> str:
            body = f"{buffer.at(index)} = {value.load(index)};"
            # If every operand is a number or laid out like the result, rows need no loop.
            flat = body.replace(buffer.at(index).removeprefix(buffer.name), "(0, entry)")
            alike = all(
                b.width == buffer.width for b in self._open.reads if f"{b.name}(0, e" in flat
            )
            if alike and buffer.rows > 1 and not _VARIABLE.search(flat):
                size = buffer.rows * buffer.width
                self._open.flat = entrywise(["entry"], [size], flat, value.dtype)
            return entrywise(names[1:], value.shape[1:], body, value.dtype)

        return self.kernel(buffer, code)

    def copy(self, value: Value, **place: Any) -> Value:
        """Compute `value` into a new buffer."""
        return self.fill(self.buffer(value.shape, value.dtype, **place), value)

    def store(self, value: Value) -> Value:
        """Make further loads of `value` cheap: it will be read more than once."""
        if value.bases is None:
            stored = self.copy(value)
            value.load, value.address = stored.load, stored.address
            value.bases, value.buffer = (), stored.buffer
        for base in value.bases:
            self.store(base)
        return value

    def in_rows(self, value: Value) -> Value:
        """`value` in memory, with even steps between its rows and none within them."""
        strides = self.store(value).strides(2)
        if strides and (strides[-1] == 1 or value.shape[-1] == 1):
            return value
        return self.derived(value, lambda tensor: tensor) if value.fetch else self.copy(value)

    def broadcast(self, value: Value, shape: Shape) -> Value:
        if value.shape == shape:
            return value
        if math.prod(value.shape) < math.prod(shape):
            self.store(value)
        skipped, sizes = len(shape) - len(value.shape), value.shape
        return value.view(
            shape, lambda i: [j if n > 1 else Ix() for j, n in zip(i[skipped:], sizes, strict=True)]
        )
