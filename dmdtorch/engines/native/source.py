"""From kernels to C++: fuse them row by row, place the buffers, and write the text.

A round is written as many short functions, since a C++ compiler's time grows faster than a
function's length. Each gets its buffers as `__restrict` arguments.
"""

import collections
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from dmdtorch.engines.native.values import CTYPES, ROW, Buffer, Builder, Kernel

# With fewer rows, and less work, everything stays in cache and separate loops vectorise better.
_FUSED_ROWS = 64
_PARALLEL_WORK = 100_000
# Bytes in one buffer on the stack, and in all of one function's.
_SMALL, _STACK = 16_384, 131_072
_FUNCTION_CHARACTERS = 6000
_NAME, _FLAG = re.compile(r"\bb\d+(?=\()"), re.compile(r"\b(b\d+)_")


@dataclass(eq=False)
class _Group:
    """Kernels that run in one loop over the rows, or one statement with the groups inside it."""

    rows: int | None
    kernels: list[Kernel] = field(default_factory=list)
    inside: list["_Group"] = field(default_factory=list)

    @property
    def tile(self) -> int:
        """The rows each kernel does in turn: enough to overlap, few enough to stay in cache."""
        widest = max(buffer.width for kernel in self.kernels for buffer in kernel.writes)
        work = sum(kernel.work for kernel in self.kernels) // (self.rows or 1)
        return max(1, min(self.rows or 1, 16, 256 // widest, _PARALLEL_WORK // max(work, 1)))

    @property
    def parallel(self) -> bool:
        work = sum(kernel.work for kernel in self.kernels)
        return work >= _PARALLEL_WORK and (self.rows or 0) > self.tile


def _fuse(kernels: list[Kernel]) -> list[_Group]:
    """Put each kernel in the earliest loop that comes after all it reads of other rows."""
    work: dict[int, int] = collections.Counter()
    for kernel in kernels:
        work[kernel.rows or 0] += kernel.work
    groups: list[_Group] = []
    written_in: dict[Buffer, int] = {}
    for kernel in kernels:
        rows = kernel.rows or 0
        ready = [written_in[b] + (not own) for b, own in kernel.reads.items() if b in written_in]
        fusable = rows >= _FUSED_ROWS or (rows > 1 and work[rows] >= 2 * _PARALLEL_WORK)
        later = range(max(ready, default=0), len(groups) if fusable else 0)
        place = next((i for i in later if groups[i].rows == rows), len(groups))
        if place == len(groups):
            inside = [group for stage in kernel.stages for group in _fuse(stage)]
            groups.append(_Group(kernel.rows, [], inside))
        groups[place].kernels.append(kernel)
        written_in.update(dict.fromkeys(kernel.writes, place))
    return groups


@dataclass(eq=False)
class _Function:
    """Statements of the round, or with `tiled` one tile of that group's rows, from `first` on."""

    statements: list[str]
    tiled: _Group | None = None


def _rows(kernel: Kernel, first: str, last: str) -> str:
    if kernel.rows == 1:
        return f"{{\n{kernel.code}\n}}"
    if kernel.flat and first == "0":
        return kernel.flat
    # Unrolled, a few short rows would take the compiler far longer and run no faster.
    pragma = "#pragma GCC unroll 1\n" * ("for (" in kernel.code)
    return f"{pragma}for (int64 {ROW} = {first}; {ROW} < {last}; ++{ROW}) {{\n{kernel.code}\n}}"


def _outline(groups: list[_Group]) -> Iterator[_Function | str]:
    """The round in order, as functions to call and the statements between them."""
    current, length = _Function([]), 0
    for group in groups:
        kernel, rows = group.kernels[0], group.rows
        plain = rows is not None and len(group.kernels) == 1 and not group.parallel
        if current.statements and (not plain or length > _FUNCTION_CHARACTERS):
            yield current
            current, length = _Function([]), 0
        if plain:
            current.statements.append(_rows(kernel, "0", str(rows)))
            length += len(kernel.code)
        elif rows is not None:
            tile = group.tile
            last = f"first + {tile}" if rows % tile == 0 else f"smaller(first + {tile}, {rows}LL)"
            yield _Function([_rows(each, "first", last) for each in group.kernels], group)
        elif kernel.stages:
            yield from (f"{kernel.code} {{", *_outline(group.inside), f"{kernel.closing}}}")
        else:
            yield kernel.code
    if current.statements:
        yield current


def _bytes(buffer: Buffer, rows: int) -> int:
    return rows * buffer.width * buffer.dtype.itemsize


class Source:
    """The function `one_round`, and what its table must hold after the first `slots` pointers.

    Those are the arena, the threads' workspaces, and then the `constants`.

    Attributes:
        offsets: where in the arena each buffer is that outlives a function.
        arena: its size in bytes.
        workspace: the bytes that each thread needs for its tile.
    """

    def __init__(self, builder: Builder, slots: int) -> None:
        self.constants: list[Buffer] = []
        self.offsets: dict[Buffer, int] = {}
        self.arena = self.workspace = 0
        self._slots = slots
        self._buffers = {buffer.name: buffer for buffer in builder.buffers}
        outline = list(_outline(_fuse(builder.kernels)))
        named = {part: self._named(part) for part in outline if isinstance(part, _Function)}
        self._users = collections.Counter(buffer for found in named.values() for buffer in found)
        for buffer in builder.buffers:
            if buffer.shared:
                self._pointer(buffer)
        self._macros: dict[Buffer, str] = {}
        self._functions: list[str] = []
        body = [
            _FLAG.sub(lambda flag: self._pointer(self._buffers[flag[1]]), part)
            if isinstance(part, str)
            else self._call(part, named[part])
            for part in outline
        ]
        self.text = "\n".join(
            [
                *self._macros.values(),
                *self._functions,
                "static int one_round(void** table, int threads, int (*call_back)(int)) {",
                f"char* const arena = (char*)table[{slots}];\nint failed = 0;",
                *body,
                "return failed;\n}\n",
            ]
        )

    def _named(self, function: _Function) -> list[Buffer]:
        names = dict.fromkeys(_NAME.findall("\n".join(function.statements)))
        return [self._buffers[name] for name in names]

    def _pointer(self, buffer: Buffer) -> str:
        kind = CTYPES.get(buffer.dtype)
        if buffer.slot is not None:
            return f"({kind}*)table[{buffer.slot}]"
        if buffer.fetch is not None:
            if buffer not in self.constants:
                self.constants.append(buffer)
            return f"({kind}*)table[{self._slots + 2 + self.constants.index(buffer)}]"
        if buffer not in self.offsets:
            self.offsets[buffer] = self.arena
            self.arena += _padded(_bytes(buffer, buffer.rows))
        return f"({kind}*)(arena + {self.offsets[buffer]})"

    def _call(self, function: _Function, buffers: list[Buffer]) -> str:
        """Define `function`, and return the statement that runs it."""
        group, room, own = function.tiled, _STACK, 0
        arguments = {"int64 first": "first"} if group else {}
        head = []
        for buffer in buffers:
            kind, local = CTYPES[buffer.dtype], buffer.free and self._users[buffer] == 1
            # Used in one loop only, each row needs it just briefly: it never reaches memory.
            brief = group is not None and local and buffer.rows == group.rows
            rows = group.tile if group and brief else buffer.rows
            row, size = "((row) - first)" if brief else "(row)", _bytes(buffer, rows)
            entry = f"{buffer.name}_[{row} * {buffer.width} + (offset)]"
            self._macros[buffer] = f"#define {buffer.name}(row, offset) {entry}"
            parameter = f"{kind}* __restrict {buffer.name}_"
            if (brief or (local and not group)) and size <= min(_SMALL, room):
                head.append(f"alignas(64) {kind} {buffer.name}_[{rows * buffer.width}];")
                room -= size
            elif brief:
                arguments[parameter] = f"({kind}*)(own + {own})"
                own += _padded(size)
            else:
                arguments[parameter] = self._pointer(buffer)
        name = f"part{len(self._functions)}"
        lines = [*head, "int failed = 0;", *function.statements, "return failed;\n}"]
        self._functions.append("\n".join([f"APART int {name}({', '.join(arguments)}) {{", *lines]))
        call = f"failed |= {name}({', '.join(arguments.values())});"
        if group is None:
            return call
        self.workspace = max(self.workspace, own)
        if own:
            thread = f"{own}LL * thread_number()" if group.parallel else "0"
            call = f"char* const own = (char*)table[{self._slots + 1}] + {thread};\n{call}"
        pragma = "#pragma omp parallel for num_threads(threads) reduction(|:failed)\n"
        header = f"for (int64 first = 0; first < {group.rows}; first += {group.tile})"
        return f"{pragma * group.parallel}{header} {{\n{call}\n}}"


def _padded(size: int) -> int:
    """Whole pairs of cache lines. An odd number keeps large buffers out of each other's sets."""
    return (-(-size // 128) | 1) * 128
