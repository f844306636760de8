"""Operators written in terms of others that have a lowering. Tracing applies these.

A rewrite that returns `NotImplemented` leaves the call as it is.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._C import DispatchKey
from torch._decomp import decomposition_table

aten = torch.ops.aten


def _pieces(tensor: Tensor, sizes: Sequence[int], dim: int = 0) -> list[Tensor]:
    pieces, start = [], 0
    for size in sizes:
        pieces.append(aten.slice(tensor, dim, start, start + size))
        start += size
    return pieces


def _addmm(bias: Tensor, left: Tensor, right: Tensor, *, beta: Any = 1, alpha: Any = 1) -> Tensor:
    product = left @ right if alpha == 1 else alpha * (left @ right)
    return product.add(bias, alpha=beta) if beta else product


def _extreme(reduce: Callable[..., Tensor], locate: Callable[..., Tensor]) -> Callable[..., Any]:
    return lambda tensor, dim, keep=False: (reduce(tensor, dim, keep), locate(tensor, dim, keep))


def _truth(reduce: Callable[..., Tensor]) -> Callable[..., Any]:
    def rewrite(tensor: Tensor, dim: Any = None, keep: bool = False) -> Any:
        if tensor.dtype == torch.uint8 or dim == []:
            return NotImplemented
        return reduce(tensor.bool(), () if dim is None else dim, keep)

    return rewrite


def _norm(
    tensor: Tensor, order: float = 2, dim: Any = None, keep: bool = False, *, dtype: Any = None
) -> Any:
    if dtype or tensor.is_complex() or order not in (1, 2, math.inf):
        return NotImplemented
    if order == 2:
        return (tensor * tensor).sum(dim or (), keep).sqrt()
    return (torch.sum if order == 1 else torch.amax)(tensor.abs(), dim or (), keep)


def _nan_to_num(tensor: Tensor, nan: Any = None, high: Any = None, low: Any = None) -> Any:
    if not tensor.is_floating_point():
        return NotImplemented
    largest = torch.finfo(tensor.dtype).max
    clean = tensor.masked_fill(tensor.isnan(), nan or 0)
    clean = clean.masked_fill(tensor == math.inf, largest if high is None else high)
    return clean.masked_fill(tensor == -math.inf, -largest if low is None else low)


def _log_sigmoid(tensor: Tensor) -> tuple[Tensor, Tensor]:
    small = (-tensor.abs()).exp()
    return tensor.clamp_max(0) - small.log1p(), small


def _logit_loss(
    logits: Tensor, target: Tensor, weight: Any = None, positive: Any = None, reduction: int = 1
) -> Any:
    if weight is not None or positive is not None or logits.dtype != target.dtype:
        return NotImplemented
    losses = (1 - target) * logits - _log_sigmoid(logits)[0]
    return losses if reduction == 0 else losses.mean() if reduction == 1 else losses.sum()


REWRITES: dict[Any, Callable[..., Any]] = {
    aten.addmm.default: _addmm,
    aten._sparse_addmm.default: _addmm,
    aten.dot.default: lambda left, right: (left * right).sum(),
    aten.mv.default: lambda matrix, vector: matrix.mm(vector[:, None])[:, 0],
    aten.split_with_sizes.default: _pieces,
    aten.unbind.int: lambda t, dim=0: [t.select(dim, i) for i in range(t.shape[dim])],
    aten.max.default: torch.amax,
    aten.min.default: torch.amin,
    aten.max.dim: _extreme(torch.amax, torch.argmax),
    aten.min.dim: _extreme(torch.amin, torch.argmin),
    **dict.fromkeys((aten.any.default, aten.any.dim, aten.any.dims), _truth(torch.amax)),
    **dict.fromkeys((aten.all.default, aten.all.dim, aten.all.dims), _truth(torch.amin)),
    aten.linalg_vector_norm.default: _norm,
    aten.nan_to_num.default: _nan_to_num,
    aten.addcmul.default: lambda base, a, b, value=1: base + value * a * b,
    aten.addcdiv.default: lambda base, a, b, value=1: base + value * a / b,
    aten.log_sigmoid_forward.default: _log_sigmoid,
    aten.log_sigmoid_backward.default: lambda slope, tensor, _: slope * (-tensor).sigmoid(),
    aten.binary_cross_entropy_with_logits.default: _logit_loss,
}
# Torch's own decompositions of these consist of operators that have a lowering.
_DECOMPOSED = {
    *("_log_softmax", "_log_softmax_backward_data", "_softmax", "_softmax_backward_data"),
    *("elu", "elu_backward", "gelu", "gelu_backward", "leaky_relu", "leaky_relu_backward"),
    *("silu", "silu_backward", "logsumexp", "stack", "split"),
}

# Below this size, or above this share of nonzeros, the dense product is the faster one.
_SPARSE_ENTRIES, _SPARSE_SHARE = 8192, 0.06


def rewrite_of(op: Any) -> Callable[..., Any] | None:
    if op.namespace == "aten" and op.overloadpacket.__name__ in _DECOMPOSED:
        return decomposition_table.get(op)
    # Autograd takes composite operators apart, but it does not see those that a rewrite calls.
    composite = DispatchKey.CompositeImplicitAutograd
    if op not in REWRITES and torch._C._dispatch_has_kernel_for_dispatch_key(op.name(), composite):
        return functools.partial(op._op_dk, composite)
    return REWRITES.get(op)


def sparse_product(matrix: Tensor, dense: Tensor) -> Any:
    """matrix·dense as a gather of rows, if the constant `matrix` is sparse or mostly zeros."""
    if not matrix.is_floating_point():
        return NotImplemented
    if matrix.layout == torch.strided and (
        matrix.numel() < _SPARSE_ENTRIES or matrix.count_nonzero() > _SPARSE_SHARE * matrix.numel()
    ):
        return NotImplemented
    entries = matrix.to_sparse().coalesce()
    rows, columns = entries.indices().int()
    offsets = torch.searchsorted(rows, torch.arange(len(matrix) + 1), out_int32=True)
    if not len(rows):
        return dense.new_zeros(len(matrix), dense.shape[1])
    return torch.embedding_bag(dense, columns, offsets, False, 0, False, entries.values(), True)[0]
