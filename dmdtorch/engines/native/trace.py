"""Records the ATen operators that a function runs, autograd's included.

Whatever does not depend on the function's inputs is computed once, here, and becomes a constant.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.weak import WeakTensorKeyDictionary

from dmdtorch.errors import DmdError, first_line

aten = torch.ops.aten


class CompileError(DmdError):
    """The round cannot be compiled here. It can still run eagerly."""


class _MutationError(Exception):
    """The function writes to a tensor in a way that the recorder cannot follow."""


@dataclass(eq=False)
class Node:
    """One tensor of the trace: output number `index` of `call`, or an input if that is None."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    call: "Call | None" = None
    index: int = 0

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(eq=False)
class Call:
    """One operator call. Among its arguments, a `Node` varies and a tensor is a constant."""

    op: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    outputs: list[Node] = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.op.overloadpacket.__name__

    @property
    def inputs(self) -> list[Node]:
        return [leaf for leaf in tree_leaves((self.args, self.kwargs)) if isinstance(leaf, Node)]


@dataclass
class Trace:
    inputs: list[Node]
    calls: list[Call]
    outputs: list[Node | Tensor]


def _pieces(tensor: Tensor, sizes: Sequence[int], dim: int = 0) -> list[Tensor]:
    starts = [sum(sizes[:i]) for i in range(len(sizes))]
    return [
        aten.slice(tensor, dim, start, start + n) for start, n in zip(starts, sizes, strict=True)
    ]


def _addmm(bias: Tensor, left: Tensor, right: Tensor, *, beta: Any = 1, alpha: Any = 1) -> Tensor:
    product = alpha * (left @ right)
    return product + beta * bias if beta else product


_REWRITES: dict[Any, Callable[..., Any]] = {
    aten.addmm.default: _addmm,
    aten.dot.default: lambda left, right: (left * right).sum(),
    aten.mv.default: lambda matrix, vector: (matrix * vector).sum(1),
    aten.split_with_sizes.default: _pieces,
    aten.unbind.int: lambda t, dim=0: [t.select(dim, i) for i in range(t.shape[dim])],
}
# Torch's own decompositions of these consist of operators that have a lowering.
_DECOMPOSED = {
    *("_log_softmax", "_log_softmax_backward_data", "_softmax", "_softmax_backward_data"),
    *("elu", "elu_backward", "gelu", "gelu_backward", "leaky_relu", "leaky_relu_backward"),
    *("silu", "silu_backward", "logsumexp", "stack", "split"),
}
# These read only their argument's shape and dtype.
_FACTORIES = {
    *("empty_like", "full_like", "ones_like", "zeros_like"),
    *("new_empty", "new_full", "new_ones", "new_zeros"),
}
_RESHAPE_IN_PLACE = {"squeeze_", "t_", "transpose_", "unsqueeze_"}


def _storages(tree: Any) -> set[int]:
    tensors = (leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor))
    return {t.untyped_storage().data_ptr() if t.layout == torch.strided else 0 for t in tensors}


class _Recorder(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.nodes = WeakTensorKeyDictionary()
        self.calls: list[Call] = []
        self._aliased: set[Node] = set()
        # Constants made during the trace may be written to until a recorded call reads them.
        self._unread: set[int] = set()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # The default imports TorchDynamo, which takes longer than the whole compilation.
        return False

    def node(self, tensor: Tensor) -> Node | Tensor:
        return self.nodes.get(tensor, tensor)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        call = Call(func, *tree_map_only(Tensor, self.node, (args, kwargs)))
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise CompileError(f"it draws random numbers ({call.name})")
        if func._schema.is_mutable and (call.inputs or not self._may_write(args, kwargs)):
            call.op = self._plain_form(call)
        if not call.inputs or call.name in _FACTORIES:
            result = func(*args, **kwargs)
            self._unread |= _storages(result) - _storages(args)
            return result
        self._unread -= _storages((args, kwargs))
        _refuse_dynamic(call, args[0])
        rewrite = decomposition_table.get(func) if call.name in _DECOMPOSED else _REWRITES.get(func)
        if rewrite is not None:
            with self:
                return rewrite(*args, **kwargs)
        result = func(*args, **kwargs)
        for index, tensor in enumerate(tree_leaves(result)):
            # An empty tensor holds nothing that could vary.
            if isinstance(tensor, Tensor) and tensor.numel():
                self.nodes[tensor] = Node(tuple(tensor.shape), tensor.dtype, call, index)
                call.outputs.append(self.nodes[tensor])
        self.calls.append(call)
        if func.is_view or (func._schema.is_mutable and call.args[0] in self._aliased):
            self._aliased.update([call.args[0], *call.outputs])
        return result

    def _may_write(self, args: Any, kwargs: dict[str, Any]) -> bool:
        return "out" not in kwargs and _storages(args[0]) <= self._unread

    def _plain_form(self, call: Call) -> Any:
        """The out-of-place twin of an operator, if nothing but its target can see the write."""
        target = call.args[0] if call.args else None
        twin = getattr(getattr(aten, call.name[:-1], None), call.op._overloadname, None)
        if isinstance(target, Node) and call.name.endswith("_") and twin is not None:
            alone = target.call is not None and target not in self._aliased
            same_kind = all(node.dtype == target.dtype for node in call.inputs)
            pointwise = torch.Tag.pointwise in twin.tags and alone and same_kind
            if pointwise or call.name in _RESHAPE_IN_PLACE:
                return twin
        raise _MutationError


def _refuse_dynamic(call: Call, first: Any) -> None:
    if call.name == "index":
        dynamic = any(isinstance(i, Node) and i.dtype == torch.bool for i in call.args[1])
    else:
        tags = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
        dynamic = bool(tags & set(call.op.tags))
    if dynamic:
        raise CompileError(f"Python or a shape depends on a tensor's values ({call.name})")
    # Compiled tensors are all contiguous, each in storage of its own.
    if call.name.startswith("as_strided") and not (
        first.is_contiguous() and first.nbytes == first.untyped_storage().nbytes()
    ):
        raise CompileError("it depends on a tensor's memory layout (as_strided)")


def _record(function: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor]) -> Trace:
    recorder = _Recorder()
    inputs = [tensor.detach() for tensor in inputs]
    sources = [Node(tuple(tensor.shape), tensor.dtype) for tensor in inputs]
    for tensor, node in zip(inputs, sources, strict=True):
        recorder.nodes[tensor] = node
    with recorder:
        outputs = [recorder.node(tensor) for tensor in function(*inputs)]
    return Trace(sources, recorder.calls, outputs)


def trace(function: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor]) -> Trace:
    """Run `function` once and return the calls that depend on its inputs."""
    try:
        try:
            return _record(function, inputs)
        except _MutationError:
            # The slower road: torch rewrites in-place operations as plain ones.
            pure = torch.func.functionalize(make_fx(function)(*inputs))
            return _record(make_fx(pure)(*inputs), inputs)
    except DmdError:
        raise
    except _MutationError:
        raise CompileError("it writes to a tensor that it does not own") from None
    except Exception as error:
        raise CompileError(f"tracing failed: {first_line(error)}") from error
