"""Makes a trace shorter: each value is computed once, and only if it is needed."""

from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_map_only

from dmdtorch.engines.native.trace import Call, Node, Trace

# With as many entries out as in, these keep the entries' order.
_RESHAPES = {"_unsafe_view", "alias", "detach", "expand", "slice", "squeeze", "unsqueeze", "view"}


def _identity(leaf: Any) -> Hashable:
    if isinstance(leaf, Tensor):
        plain = leaf.layout == torch.strided
        return (leaf.data_ptr(), leaf.shape, leaf.stride(), leaf.dtype) if plain else id(leaf)
    # The text tells 1 from 1.0 and 0.0 from −0.0.
    return leaf if isinstance(leaf, Node) else repr(leaf)


def _merged(trace: Trace) -> Trace:
    """Drop repeated calls, and chains of reshapes that end where they began."""
    same: dict[Node, Node] = {}
    reshaped_from: dict[Node, Node] = {}
    earlier: dict[Hashable, Call] = {}
    for call in trace.calls:
        parts = (call.args, call.kwargs)
        call.args, call.kwargs = tree_map_only(Node, lambda node: same.get(node, node), parts)
        if call.name in _RESHAPES and call.outputs:
            source, out = call.args[0], call.outputs[0]
            origin = reshaped_from.get(source, source)
            if (origin.shape, origin.dtype) == (out.shape, out.dtype) and source.size == out.size:
                same[out] = origin
                continue
            if source.size == out.size:
                reshaped_from[out] = origin
        leaves, layout = tree_flatten((call.args, call.kwargs))
        twin = earlier.setdefault((call.op, str(layout), *map(_identity, leaves)), call)
        same.update(zip(call.outputs, twin.outputs, strict=True))
    outputs = [same.get(out, out) if isinstance(out, Node) else out for out in trace.outputs]
    return Trace(trace.inputs, list(earlier.values()), outputs)


def simplified(trace: Trace) -> Trace:
    trace = _merged(trace)
    needed = {node.call for node in trace.outputs if isinstance(node, Node)}
    # A call with no output is a check, such as that a matrix could be factorised.
    needed.update(call for call in trace.calls if not call.outputs)
    for call in reversed(trace.calls):
        if call in needed:
            needed.update(node.call for node in call.inputs)
    return Trace(trace.inputs, [call for call in trace.calls if call in needed], trace.outputs)
