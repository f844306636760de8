"""The compiler's working material: lazy values, the buffers behind them, and loop kernels."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from dmdtorch.engines.native.index import Ix, flatten
from dmdtorch.engines.native.trace import CompileError

Shape = tuple[int, ...]
Load = Callable[[Sequence[Ix]], str]

ROW = "row"
LANES = 8
_TYPES = {
    torch.float64: "double",
    torch.float32: "float",
    torch.int64: "int64",
    torch.int32: "int",
    torch.bool: "bool",
}


def ctype(dtype: torch.dtype) -> str:
    if dtype not in _TYPES:
        raise CompileError(f"it uses {dtype}")
    return _TYPES[dtype]


@dataclass(eq=False)
class Buffer:
    """An array, addressed as name(row, offset) so that its place can be decided last.

    Attributes:
        tensor: its memory, if PyTorch must see it too.
        slot: its entry in the pointer table, if the loop's driver supplies its memory.
    """

    name: str
    shape: Shape
    dtype: torch.dtype
    tensor: Tensor | None = None
    slot: int | None = None

    @property
    def rows(self) -> int:
        return self.shape[0] if self.shape else 1

    @property
    def width(self) -> int:
        return math.prod(self.shape[1:])

    def at(self, index: Sequence[Ix]) -> str:
        return f"{self.name}({index[0] if index else 0}, {flatten(index[1:], self.shape[1:])})"


@dataclass(eq=False)
class Kernel:
    """Statements that fill one row of `writes`, or with `rows=None` a call back into PyTorch.

    `reads` tells of each buffer whether only the row being written is read.
    """

    rows: int | None
    writes: list[Buffer]
    reads: dict[Buffer, bool] = field(default_factory=dict)
    code: str = ""
    work: int = 0


@dataclass(eq=False)
class Value:
    """A tensor as a C++ expression of its index.

    Attributes:
        bases: what a view is a view of; storing a view stores those.
        buffer: the buffer that it is, whole and in order, once stored.
        constant: the tensor that it is, if it never changes.
    """

    shape: Shape
    dtype: torch.dtype
    load: Load
    bases: Sequence["Value"] | None = None
    buffer: Buffer | None = None
    constant: Tensor | None = None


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


def variables(shape: Shape) -> tuple[list[str], list[Ix]]:
    """Loop variables over an output, the first being the row."""
    names = [f"i{axis}" if axis else ROW for axis in range(len(shape))]
    return names, [Ix.of(name, size) for name, size in zip(names, shape, strict=True)]


class Builder:
    """Collects the buffers and kernels of one round."""

    def __init__(self) -> None:
        self.buffers: list[Buffer] = []
        self.kernels: list[Kernel] = []
        self.callbacks: list[Callable[[], None]] = []
        self._open = Kernel(None, [])

    def buffer(self, shape: Shape, dtype: torch.dtype, **place: Any) -> Buffer:
        self.buffers.append(Buffer(f"b{len(self.buffers)}", shape, dtype, **place))
        return self.buffers[-1]

    def view_of(self, buffer: Buffer) -> Value:
        def load(index: Sequence[Ix]) -> str:
            own_row = buffer.rows == self._open.rows and list(index[:1]) == [
                Ix.of(ROW, buffer.rows)
            ]
            self._open.reads[buffer] = own_row and self._open.reads.get(buffer, True)
            return buffer.at(index)

        return Value(buffer.shape, buffer.dtype, load, (), buffer)

    def constant(self, tensor: Tensor) -> Value:
        """Read through a pointer, so that the source does not depend on the values."""
        tensor = tensor.detach().resolve_neg()
        if tensor.layout != torch.strided:
            raise CompileError("it uses a sparse tensor")
        name, strides = self.buffer((1,), tensor.dtype, tensor=tensor).name, tensor.stride()

        def load(index: Sequence[Ix]) -> str:
            return f"{name}(0, {sum((i * s for i, s in zip(index, strides, strict=True)), Ix())})"

        return Value(tuple(tensor.shape), tensor.dtype, load, (), constant=tensor)

    def scalar(self, number: Any, dtype: torch.dtype) -> Value:
        if math.isfinite(number) and number == int(number) and abs(number) < 2**53 and number != 0:
            return Value((), dtype, lambda _: f"{ctype(dtype)}({int(number)}LL)", ())
        return self.constant(torch.tensor(number, dtype=dtype))

    def kernel(self, buffer: Buffer, code: Callable[[], str], work: int = 1) -> Value:
        """Add the kernel whose text `code` writes, noting what it loads on the way."""
        self._open = Kernel(buffer.rows, [buffer], work=work * buffer.rows * buffer.width)
        self._open.code = code()
        self.kernels.append(self._open)
        return self.view_of(buffer)

    def copy(self, value: Value, **place: Any) -> Value:
        """Compute `value` into a new buffer."""
        buffer = self.buffer(value.shape, value.dtype, **place)
        names, index = variables(value.shape)

        def code() -> str:
            return loops(names[1:], value.shape[1:], f"{buffer.at(index)} = {value.load(index)};")

        return self.kernel(buffer, code)

    def store(self, value: Value) -> Value:
        """Make further loads of `value` cheap: it will be read more than once."""
        if value.bases is None:
            stored = self.copy(value)
            value.load, value.bases, value.buffer = stored.load, (), stored.buffer
        for base in value.bases:
            self.store(base)
        return value

    def broadcast(self, value: Value, shape: Shape) -> Value:
        if value.shape == shape:
            return value
        if math.prod(value.shape) < math.prod(shape):
            self.store(value)

        def load(index: Sequence[Ix]) -> str:
            own = index[len(shape) - len(value.shape) :]
            return value.load([i if n > 1 else Ix() for i, n in zip(own, value.shape, strict=True)])

        return Value(shape, value.dtype, load, [value])
