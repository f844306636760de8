"""From kernels to C++: fuse them row by row, place the buffers, and write the text.

A round is written as many short functions, since a C++ compiler's time grows faster than a
function's length. Each gets its buffers as `__restrict` arguments.
"""

import collections
import re
from dataclasses import dataclass, field

from dmdtorch.engines.native.index import Ix
from dmdtorch.engines.native.values import CTYPES, ROW, Buffer, Builder, Kernel, Value

# With fewer rows, and less work, everything stays in cache and separate loops vectorise better.
_FUSED_ROWS = 64
_PARALLEL_WORK, _LIGHT_WORK = 100_000, 20_000
# Bytes in one buffer on the stack, and in all of one function's.
_SMALL, _STACK = 16_384, 131_072
_FUNCTION_CHARACTERS = 6000
_NAME, _FLAG = re.compile(r"\bb\d+(?=\()"), re.compile(r"\b(b\d+)_")


@dataclass(eq=False)
class _Group:
    """Kernels that run in one loop over the rows, or one statement with the groups inside it.

    Attributes:
        halos: if it runs both before and after a wait, its kernels' counts of reads of the halo.
    """

    rows: int | None
    kernels: list[Kernel] = field(default_factory=list)
    inside: list["_Group"] = field(default_factory=list)
    halos: list[Value] = field(default_factory=list)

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
    return _overlapped(groups)


def _overlapped(groups: list[_Group]) -> list[_Group]:
    """The groups, with what can be done while messages are under way moved ahead of the wait.

    A loop that reads the halo in a few rows only is there twice: first for the tiles that have no
    such row, and after the wait for the others.
    """
    ordered: list[_Group] = []
    waiting: list[_Group] = []
    for group in groups:
        missing = {b for late in waiting for kernel in late.kernels for b in kernel.writes}
        stuck = [kernel for kernel in group.kernels if not missing.isdisjoint(kernel.reads)]
        if group.rows is None:
            ordered += waiting
            waiting = []
            (waiting if group.kernels[0].waits else ordered).append(group)
        elif not stuck:
            ordered.append(group)
        else:
            halos = [k.halo[1] for k in stuck if k.halo and missing & set(k.reads) <= k.halo[0]]
            if len(halos) == len(stuck) and group.rows > group.tile:
                group.halos = halos
                ordered.append(group)
            waiting.append(group)
    return ordered + waiting


@dataclass(eq=False)
class _Function:
    """Statements of the round, or with `tiled` one tile of that group's rows, from `first` on.

    Attributes:
        seldom: whether it is light work in a branch, which is not worth optimising.
    """

    seldom: bool
    tiled: _Group | None = None
    statements: list[str] = field(default_factory=list)
    work: int = 0


def _rows(kernel: Kernel, first: str, last: str) -> str:
    if kernel.rows == 1:
        return f"{{\n{kernel.code}\n}}"
    if kernel.flat and first == "0":
        return kernel.flat
    # Unrolled, a few short rows would take the compiler far longer and run no faster.
    pragma = "#pragma GCC unroll 1\n" * ("for (" in kernel.code)
    return f"{pragma}for (int64 {ROW} = {first}; {ROW} < {last}; ++{ROW}) {{\n{kernel.code}\n}}"


def _outline(groups: list[_Group], in_branch: bool = False) -> list[_Function | str]:
    """The round in order, as functions to call and the statements between them."""
    outline: list[_Function | str] = []
    for group in groups:
        kernel, rows = group.kernels[0], group.rows
        if kernel.stages:
            inside = _outline(group.inside, in_branch or not kernel.closing)
            outline += [f"{kernel.code} {{", *inside, f"{kernel.closing}}}"]
            continue
        if rows is None:
            outline.append(kernel.code)
            continue
        work = sum(each.work for each in group.kernels)
        seldom = in_branch and work < _LIGHT_WORK * len(group.kernels)
        if again := [
            part for part in outline if isinstance(part, _Function) and part.tiled is group
        ]:
            outline += again
            continue
        if len(group.kernels) > 1 or group.parallel or group.halos:
            tile = group.tile
            last = f"first + {tile}" if rows % tile == 0 else f"smaller(first + {tile}, {rows}LL)"
            statements = [_rows(each, "first", last) for each in group.kernels]
            if group.halos:
                ends = [[Ix.of(f"({end})", rows + 1)] for end in ("first", last)]
                reads = " || ".join(" != ".join(map(own.load, ends)) for own in group.halos)
                statements.insert(0, f"if (({reads}) != arrived) return 0;")
            outline.append(_Function(seldom and not group.halos, group, statements, work))
            continue
        current = outline[-1] if outline else None
        if not (
            isinstance(current, _Function)
            and (current.seldom, current.tiled) == (seldom, None)
            and sum(map(len, current.statements)) < _FUNCTION_CHARACTERS
        ):
            outline.append(current := _Function(seldom))
        current.statements.append(_rows(kernel, "0", str(rows)))
        current.work += work
    return outline


def _bytes(buffer: Buffer, rows: int) -> int:
    return rows * buffer.width * buffer.dtype.itemsize


def _padded(size: int) -> int:
    """Whole pairs of cache lines. An odd number keeps large buffers out of each other's sets."""
    return (-(-size // 128) | 1) * 128


@dataclass
class _Unit:
    """The makings of one library."""

    macros: dict[Buffer, str] = field(default_factory=dict)
    functions: list[str] = field(default_factory=list)
    work: int = 0

    def text(self, signature: str, slots: int, body: list[str]) -> str:
        start = f"{signature} {{\nchar* const arena = (char*)table[{slots}];\nint failed = 0;"
        lines = [*self.macros.values(), *self.functions, start, *body, "return failed;\n}\n"]
        return "\n".join(lines)


class Source:
    """A round in C++, and what its table must hold after the first `slots` pointers.

    Those are the arena, the threads' workspaces, the function `seldom`, and then the `constants`.

    Attributes:
        text: the function `one_round`.
        seldom: the function `seldom`, with the light work of the branches; empty if there is none.
        seldom_work: roughly how many numbers that touches.
        offsets: where in the arena each buffer is that outlives a function.
        arena: its size in bytes.
        workspace: the bytes that each thread needs for its tile.
    """

    def __init__(self, builder: Builder, slots: int) -> None:
        self.constants: dict[Buffer, int] = {}
        self.offsets: dict[Buffer, int] = {}
        self.arena = self.workspace = 0
        self._slots = slots
        self._buffers = {buffer.name: buffer for buffer in builder.buffers}
        outline = _outline(_fuse(builder.kernels))
        named = {part: self._named(part) for part in outline if isinstance(part, _Function)}
        self._users = collections.Counter(buffer for found in named.values() for buffer in found)
        for buffer in builder.buffers:
            if buffer.shared:
                self._pointer(buffer)
        main, seldom, body = _Unit(), _Unit(), []
        cases: list[str] = []
        calls: dict[_Function, str] = {}
        for part in outline:
            if isinstance(part, str):
                body.append(_FLAG.sub(lambda flag: self._pointer(self._buffers[flag[1]]), part))
            elif part.seldom:
                function = f"((int (*)(void**, int, int))table[{slots + 2}])"
                body.append(f"failed |= {function}(table, threads, {len(cases)});")
                call = self._call(seldom, part, named[part])
                cases.append(f"if (number == {len(cases)}) {{\n{call}\n}}")
            elif part in calls:
                body.append(f"{{ const bool arrived = true;\n{calls[part]}\n}}")
            else:
                calls[part] = call = self._call(main, part, named[part])
                twice = part.tiled and part.tiled.halos
                body.append(f"{{ const bool arrived = false;\n{call}\n}}" if twice else call)
        signature = "static int one_round(void** table, int threads, int (*call_back)(int))"
        self.text = main.text(signature, slots, body)
        signature = 'extern "C" int seldom(void** table, int threads, int number)'
        self.seldom = seldom.text(signature, slots, cases) if cases else ""
        self.seldom_work = seldom.work

    def _named(self, function: _Function) -> list[Buffer]:
        names = dict.fromkeys(_NAME.findall("\n".join(function.statements)))
        return [self._buffers[name] for name in names]

    def _pointer(self, buffer: Buffer) -> str:
        kind = CTYPES.get(buffer.dtype)
        if buffer.slot is not None:
            return f"({kind}*)table[{buffer.slot}]"
        if buffer.fetch is not None:
            place = self.constants.setdefault(buffer, len(self.constants))
            return f"({kind}*)table[{self._slots + 3 + place}]"
        if buffer not in self.offsets:
            self.offsets[buffer] = self.arena
            self.arena += _padded(_bytes(buffer, buffer.rows))
        return f"({kind}*)(arena + {self.offsets[buffer]})"

    def _call(self, unit: _Unit, function: _Function, buffers: list[Buffer]) -> str:
        """Define `function`, and return the statement that runs it."""
        group, room, own = function.tiled, _STACK, 0
        arguments = {"int64 first": "first"} if group else {}
        if group and group.halos:
            arguments["bool arrived"] = "arrived"
        head = []
        for buffer in buffers:
            kind, local = CTYPES[buffer.dtype], buffer.free and self._users[buffer] == 1
            # Used in one loop only, each row needs it just briefly: it never reaches memory.
            brief = group is not None and local and buffer.rows == group.rows
            rows = group.tile if group and brief else buffer.rows
            row, size = "((row) - first)" if brief else "(row)", _bytes(buffer, rows)
            entry = f"{buffer.name}_[{row} * {buffer.width} + (offset)]"
            unit.macros[buffer] = f"#define {buffer.name}(row, offset) {entry}"
            parameter = f"{kind}* __restrict {buffer.name}_"
            if (brief or (local and not group)) and size <= min(_SMALL, room):
                head.append(f"alignas(64) {kind} {buffer.name}_[{rows * buffer.width}];")
                room -= size
            elif brief:
                arguments[parameter] = f"({kind}*)(own + {own})"
                own += _padded(size)
            else:
                arguments[parameter] = self._pointer(buffer)
        name = f"part{len(unit.functions)}"
        lines = [*head, "int failed = 0;", *function.statements, "return failed;\n}"]
        unit.functions.append("\n".join([f"APART int {name}({', '.join(arguments)}) {{", *lines]))
        call = f"failed |= {name}({', '.join(arguments.values())});"
        unit.work += function.work
        if group is None:
            return call
        self.workspace = max(self.workspace, own)
        if own:
            thread = f"{own}LL * thread_number()" if group.parallel else "0"
            call = f"char* const own = (char*)table[{self._slots + 1}] + {thread};\n{call}"
        pragma = "#pragma omp parallel for num_threads(threads) reduction(|:failed)\n"
        header = f"for (int64 first = 0; first < {group.rows}; first += {group.tile})"
        return f"{pragma * group.parallel}{header} {{\n{call}\n}}"
