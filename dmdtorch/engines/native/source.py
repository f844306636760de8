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


def _macro(buffer: Buffer, stride: int) -> str:
    return f"#define {buffer.name}(row, offset) {buffer.name}_[(row) * {stride} + (offset)]"


def _on_stack(buffer: Buffer, size: int) -> str:
    return f"alignas(64) {ctype(buffer.dtype)} {buffer.name}_[{size}];"


def _loop(group: _Group, local: list[Buffer]) -> str:
    body = "\n".join(
        [*(_on_stack(b, b.width) for b in local), *(f"{{\n{k.code}\n}}" for k in group.kernels)]
    )
    if group.rows is None:
        return body
    parallel = group.rows > 1 and sum(kernel.work for kernel in group.kernels) >= _PARALLEL_WORK
    pragma = "#pragma omp parallel for num_threads(threads)\n" if parallel else ""
    return f"{pragma}for (int64 {ROW} = 0; {ROW} < {group.rows}; ++{ROW}) {{\n{body}\n}}"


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
        if free and len(users[buffer]) == 1 and buffer.width <= min(_SMALL, room):
            # Used in one loop only, so each row needs it just briefly: it never reaches memory.
            local[min(users[buffer])].append(buffer)
            head.append(_macro(buffer, 0))
            room -= buffer.width
            continue
        head.append(_macro(buffer, buffer.width))
        if free and size <= min(_SMALL, room):
            head.append(_on_stack(buffer, size))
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
