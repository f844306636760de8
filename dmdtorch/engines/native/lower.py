"""From a trace to kernels."""

import collections
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from dmdtorch.engines.native import pointwise, reductions, views
from dmdtorch.engines.native.trace import Call, Node, Trace
from dmdtorch.engines.native.values import Buffer, Builder, Kernel, Value

_LOWERINGS = views.LOWERINGS | reductions.LOWERINGS


def _call_back(builder: Builder, call: Call, values: dict[Node, Value]) -> list[Value]:
    """Let PyTorch run an operator that has no lowering, on tensors that share the buffers."""
    reads: dict[Buffer, bool] = {}

    def as_tensor(leaf: Any) -> Any:
        if not isinstance(leaf, Node):
            return leaf
        buffer = values[leaf].buffer
        if buffer is None or buffer.slot is not None:
            buffer = builder.copy(values[leaf]).buffer
        assert buffer is not None
        if buffer.tensor is None:
            buffer.tensor = torch.zeros(buffer.shape, dtype=buffer.dtype)
        reads[buffer] = False
        return buffer.tensor

    args, kwargs = tree_map(as_tensor, (call.args, call.kwargs))
    targets = [torch.zeros(node.shape, dtype=node.dtype) for node in call.outputs]
    writes = [builder.buffer(tuple(t.shape), t.dtype, tensor=t) for t in targets]

    def run() -> None:
        result = call.op(*args, **kwargs)
        results = [result] if isinstance(result, Tensor) else tree_leaves(result)
        for target, node in zip(targets, call.outputs, strict=True):
            target.copy_(results[node.index])

    code = f"if (failed || call_back({len(builder.callbacks)})) return 1;  // {call.name}"
    builder.callbacks.append(run)
    builder.kernels.append(Kernel(None, writes, reads, code))
    return [builder.view_of(buffer) for buffer in writes]


def _lower_call(builder: Builder, call: Call, values: dict[Node, Value]) -> Value | None:
    def as_value(leaf: Any) -> Any:
        if isinstance(leaf, Tensor):
            return builder.constant(leaf)
        return values[leaf] if isinstance(leaf, Node) else leaf

    args, kwargs = tree_map(as_value, (call.args, call.kwargs))
    if any(0 in leaf.shape for leaf in tree_leaves(args) if isinstance(leaf, Value)):
        return None
    if call.name in _LOWERINGS:
        return _LOWERINGS[call.name](builder, call.outputs[0], *args, **kwargs)
    return pointwise.lower(builder, call.name, call.outputs[0], args, kwargs)


def lower(trace: Trace, input_slots: Sequence[int], output_slots: Sequence[int]) -> Builder:
    """Kernels that read the trace's inputs from, and write its outputs to, these table slots."""
    builder = Builder()
    values = {
        node: builder.view_of(builder.buffer(node.shape, node.dtype, slot=slot))
        for node, slot in zip(trace.inputs, input_slots, strict=True)
    }
    uses = collections.Counter(node for call in trace.calls for node in call.inputs)
    uses.update(node for node in trace.outputs if isinstance(node, Node))
    for call in trace.calls:
        only_first = call.outputs and not any(uses[node] for node in call.outputs[1:])
        value = _lower_call(builder, call, values) if only_first else None
        results = [value] if value else _call_back(builder, call, values)
        for node, result in zip(call.outputs, results, strict=False):
            values[node] = builder.store(result) if uses[node] > 1 else result
    for output, slot in zip(trace.outputs, output_slots, strict=True):
        value = values[output] if isinstance(output, Node) else builder.constant(output)
        if value.buffer and value.buffer.slot is None and value.buffer.tensor is None:
            value.buffer.slot = slot
        else:
            builder.copy(value, slot=slot)
    return builder
