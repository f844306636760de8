"""From a program to kernels."""

import collections
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dmdtorch.engines.native import indexing, pointwise, products, reductions, searches, views
from dmdtorch.engines.native.program import Call, CompileError, Constant, Node, Program, mapped
from dmdtorch.engines.native.values import CTYPES, Buffer, Builder, Index, Kernel, Value

LOWERINGS = {
    name: lowering
    for module in (views, indexing, reductions, products, searches)
    for name, lowering in module.LOWERINGS.items()
}
# An expression of more operators than this is stored, which bounds every recursion and statement.
_LONGEST = 40
# Up to this many entries, reading both sides of a branch costs less than choosing between them.
_BLENDED = 4096


@dataclass
class Callback:
    """A call for PyTorch to make, on buffers and constants.

    For `control.outside`, `op` is None, and the next callback is `WAIT`.
    """

    op: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    targets: dict[int, Buffer]


WAIT = Callback(None, (), {}, {})


class Lowering:
    """Kernels that read the program's inputs from, and write its outputs to, these table slots."""

    def __init__(self, program: Program, inputs: Sequence[int], outputs: Sequence[int]) -> None:
        self.builder = builder = Builder()
        self.callbacks: list[Callback] = []
        self._values: dict[Node, Value] = {}
        self._lengths: dict[Node, int] = {}
        self._uses = collections.Counter(program.outputs)
        self._count(program.calls)
        for node in (*program.inputs, *program.outputs):
            if node.dtype not in CTYPES:
                raise CompileError(f"its state is in {node.dtype}")
        for node, slot in zip(program.inputs, inputs, strict=True):
            self._values[node] = builder.view_of(builder.buffer(node.shape, node.dtype, slot=slot))
        self._lower(program.calls)
        for value, slot in zip(map(self._value, program.outputs), outputs, strict=True):
            if value.buffer and value.buffer.free:
                value.buffer.slot = slot
            else:
                builder.copy(value, slot=slot)

    def _count(self, calls: list[Call]) -> None:
        for call in calls:
            mapped(Node, lambda node: self._uses.update([node]), (call.args, call.kwargs))
            self._uses.update(call.results)
            self._count(call.body)

    def _value(self, node: Node) -> Value:
        if isinstance(node, Constant) and node not in self._values:
            self._values[node] = self.builder.constant(node)
        return self._values[node]

    def _lower(self, calls: list[Call]) -> None:
        control = {"when": self._branch, "repeat_until": self._loop}
        for call in calls:
            results = control.get(call.name, self._native)(call) or self._call_back(call)
            length = 1 + sum(self._lengths.get(node, 0) for node in call.inputs)
            for node, value in zip(call.outputs, results, strict=False):
                if length > _LONGEST and not value.buffer:
                    value = self.builder.copy(value)
                elif self._uses[node] > 1:
                    self.builder.store(value)
                self._values[node] = value
                lazy = value.bases is None or self._uses[node] == 1
                self._lengths[node] = 0 if value.buffer else length if lazy else 1

    def _native(self, call: Call) -> list[Value] | None:
        if call.name == "products":
            return products.paired(self.builder, *mapped(Node, self._value, call.args))
        nodes = (*call.inputs, *call.outputs[:1])
        if (
            call.op is None
            or not call.outputs
            or call.outputs[0].index
            or any(self._uses[node] for node in call.outputs[1:])
            or any(node.dtype not in CTYPES or 0 in node.shape for node in nodes)
            or any(isinstance(node, Constant) and node.strides is None for node in nodes)
            or any(isinstance(arg, complex) for arg in call.args)
        ):
            return None
        args, kwargs = mapped(Node, self._value, (call.args, call.kwargs))
        if call.name in LOWERINGS:
            value = LOWERINGS[call.name](self.builder, call.outputs[0], *args, **kwargs)
        else:
            value = pointwise.lower(self.builder, call.name, call.outputs[0], args, kwargs)
        return value and [value]

    def _call_back(self, call: Call) -> list[Value]:
        """Let PyTorch run an operator that has no lowering, on tensors that share the buffers."""
        if call.body or call.name == "when":
            return []
        builder = self.builder
        reads: dict[Buffer, bool] = {}

        def shared(node: Node) -> Buffer | Constant:
            if isinstance(node, Constant):
                return node
            buffer = self._values[node].buffer
            if buffer is None or buffer.slot is not None:
                buffer = builder.copy(self._values[node]).buffer
            assert buffer is not None
            buffer.shared, reads[buffer] = True, False
            return buffer

        args, kwargs = mapped(Node, shared, (call.args, call.kwargs))
        targets = {n.index: builder.buffer(n.shape, n.dtype, shared=True) for n in call.outputs}
        code = f"if (failed || call_back({len(self.callbacks)})) return 1;  // {call.name}"
        self.callbacks.append(Callback(call.op, args, kwargs, targets))
        if call.name == "outside":
            builder.kernels.append(Kernel(None, [], reads, code))
            code = f"if (call_back({len(self.callbacks)}) || failed) return 1;  // wait"
            self.callbacks.append(WAIT)
        waits = call.name == "outside"
        builder.kernels.append(Kernel(None, list(targets.values()), reads, code, waits=waits))
        return list(map(builder.view_of, targets.values()))

    def _flag(self, node: Node) -> Buffer:
        buffer = self.builder.copy(self._value(node), shared=True).buffer
        assert buffer is not None
        return buffer

    def _enclose(
        self, code: str, stages: list[list[Kernel]], *reads: Buffer, end: str = ""
    ) -> None:
        kernels = [kernel for stage in stages for kernel in stage]
        read = dict.fromkeys((*reads, *(b for kernel in kernels for b in kernel.reads)), False)
        written = [buffer for kernel in kernels for buffer in kernel.writes]
        self.builder.kernels.append(Kernel(None, written, read, code, stages=stages, closing=end))

    def _branch(self, call: Call) -> list[Value]:
        builder, flag = self.builder, self._flag(call.args[0])
        with builder.stage() as stage:
            self._lower(call.body)
            results = [v if v.buffer else builder.copy(v) for v in map(self._value, call.results)]
        self._enclose(f"if (*{flag.name}_)", [stage], flag)
        taken = builder.view_of(flag)

        def either(result: Value, otherwise: Value) -> Value:
            """Chosen where it is read, so that a branch not taken copies nothing."""
            small = (result.buffer.rows * result.buffer.width if result.buffer else 0) <= _BLENDED
            choice = "pick<{kind}>({}, {}, {})" if small else "{kind}({} ? {} : {})"

            def load(index: Index) -> str:
                parts = builder.broadcast(taken, result.shape), result, otherwise
                return choice.format(*(p.load(index) for p in parts), kind=CTYPES[result.dtype])

            return Value(result.shape, result.dtype, load)

        return list(map(either, results, map(self._value, call.args[1])))

    def _loop(self, call: Call) -> list[Value]:
        builder, (limit, starts) = self.builder, call.args
        state = [builder.copy(self._value(node)) for node in starts]
        for node in call.inputs:
            if node not in starts:
                builder.store(self._value(node))
        self._values.update(zip(call.carried, state, strict=True))
        with builder.stage() as step:
            self._lower(call.body)
            done = self._flag(call.results[0])
            # The state is overwritten piece by piece, so no new piece may be read from it.
            old = {value.buffer for value in state} | {None}
            following = [
                builder.copy(value) if value.buffer in old else value
                for value in map(self._value, call.results[1:])
            ]
        with builder.stage() as handover:
            for target, new in zip(state, following, strict=True):
                assert target.buffer is not None
                builder.fill(target.buffer, new)
        header = f"for (int64 pass = 0; pass < {limit}; ++pass)"
        self._enclose(header, [step, handover], end=f"if (*{done.name}_) break;")
        return state
