"""From kernels to C++: fuse them row by row, place the buffers, and write the text."""

import re
from dataclasses import dataclass, field

import torch
from torch import Tensor

from dmdtorch.engines.native.values import ROW, Buffer, Builder, Kernel, ctype

# With fewer rows everything stays in cache anyway, and separate loops vectorise better.
_FUSED_ROWS = 64
_PARALLEL_WORK = 100_000
# Entries in one buffer on the stack, and in all of them.
_SMALL, _STACK = 2048, 32_768


@dataclass
class _Group:
    """Kernels that run in one loop over the rows."""

    rows: int | None
    kernels: list[Kernel] = field(default_factory=list)

    @property
    def tile(self) -> int:
        """The rows each kernel does in turn: enough to overlap, few enough to stay in cache."""
        widest = max(buffer.width for kernel in self.kernels for buffer in kernel.writes)
        return max(1, min(self.rows or 1, 16, 256 // widest))


def _fuse(kernels: list[Kernel]) -> list[_Group]:
    """Put each kernel in the earliest loop that comes after all it reads of other rows."""
    groups: list[_Group] = []
    written_in: dict[Buffer, int] = {}
    for kernel in kernels:
        ready = [written_in[b] + (not own) for b, own in kernel.reads.items() if b in written_in]
        fusable = (kernel.rows or 0) >= _FUSED_ROWS
        later = range(max(ready, default=0), len(groups) if fusable else 0)
        place = next((i for i in later if groups[i].rows == kernel.rows), len(groups))
        if place == len(groups):
            groups.append(_Group(kernel.rows))
        groups[place].kernels.append(kernel)
        written_in.update(dict.fromkeys(kernel.writes, place))
    return groups


def _macro(buffer: Buffer, row: str = "(row)") -> str:
    return f"#define {buffer.name}(row, offset) {buffer.name}_[{row} * {buffer.width} + (offset)]"


def _on_stack(buffer: Buffer, rows: int) -> str:
    return f"alignas(64) {ctype(buffer.dtype)} {buffer.name}_[{rows * buffer.width}];"


def _loop(group: _Group, local: list[Buffer]) -> str:
    if group.rows is None:
        return group.kernels[0].code
    rows, tile = group.rows, group.tile
    last = f"first + {tile}" if rows % tile == 0 else f"smaller(first + {tile}, {rows}LL)"
    each_row = f"for (int64 {ROW} = first; {ROW} < {last}; ++{ROW})"
    body = [_on_stack(buffer, tile) for buffer in local]
    body += [f"{each_row} {{\n{kernel.code}\n}}" for kernel in group.kernels]
    header = f"for (int64 first = 0; first < {rows}; first += {tile}) {{"
    if rows > tile and sum(kernel.work for kernel in group.kernels) >= _PARALLEL_WORK:
        header = f"#pragma omp parallel for num_threads(threads)\n{header}"
    return "\n".join([header, *body, "}"])


def write(builder: Builder, slots: int) -> tuple[str, list[Tensor]]:
    """The function `one_round`, and the tensors whose pointers follow the first `slots`."""
    groups = _fuse(builder.kernels)
    users: dict[Buffer, set[int]] = {}
    for position, group in enumerate(groups):
        for kernel in group.kernels:
            for buffer in (*kernel.reads, *kernel.writes):
                users.setdefault(buffer, set()).add(position)
    named = set(re.findall(r"\bb\d+\b", " ".join(kernel.code for kernel in builder.kernels)))

    head, room = [], _STACK
    tensors: list[Tensor] = []
    local: list[list[Buffer]] = [[] for _ in groups]
    for buffer in (buffer for buffer in builder.buffers if buffer.name in named):
        free = buffer.slot is None and buffer.tensor is None
        size = buffer.rows * buffer.width
        home = min(users.get(buffer, [0]))
        if (
            free
            and len(users[buffer]) == 1
            and (held := groups[home].tile * buffer.width) <= min(_SMALL, room)
        ):
            # Used in one loop only, so each row needs it just briefly: it never reaches memory.
            local[home].append(buffer)
            head.append(_macro(buffer, "((row) - first)"))
            room -= held
            continue
        head.append(_macro(buffer))
        if free and size <= min(_SMALL, room):
            head.append(_on_stack(buffer, buffer.rows))
            room -= size
            continue
        slot = buffer.slot
        if slot is None:
            slot = slots + len(tensors)
            tensors.append(
                torch.empty(size, dtype=buffer.dtype) if buffer.tensor is None else buffer.tensor
            )
        kind = ctype(buffer.dtype)
        head.append(f"{kind}* __restrict const {buffer.name}_ = ({kind}*)table[{slot}];")
    body = "\n".join([*head, *map(_loop, groups, local)])
    signature = "static int one_round(void** table, int threads, int (*call_back)(int))"
    return f"{signature} {{\nint failed = 0;\n{body}\nreturn failed;\n}}\n", tensors
