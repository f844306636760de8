"""Operators written in terms of others that have a lowering. Tracing applies these.

A rewrite that returns `NotImplemented` leaves the call as it is. Torch's own decompositions are
not used, since they import SymPy, which takes longer than a compilation.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._C import DispatchKey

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


def _split(tensor: Tensor, size: int, dim: int = 0) -> list[Tensor]:
    starts = range(0, tensor.shape[dim], size)
    return [aten.slice(tensor, dim, start, start + size) for start in starts]


def _softmax(tensor: Tensor, dim: int, *_: Any) -> Tensor:
    grown = (tensor - tensor.amax(dim, True)).exp()
    return grown / grown.sum(dim, True)


def _log_softmax(tensor: Tensor, dim: int, *_: Any) -> Tensor:
    shifted = tensor - tensor.amax(dim, True)
    return shifted - shifted.exp().sum(dim, True).log()


def _logsumexp(tensor: Tensor, dim: Any, keep: bool = False) -> Any:
    if not tensor.is_floating_point():
        return NotImplemented
    top = tensor.amax(dim, True)
    top = top.masked_fill(top.isinf(), 0)
    total = (tensor - top).exp().sum(dim, keep).log()
    return total + top.reshape(total.shape)


def _elu(tensor: Tensor, alpha: float = 1, scale: float = 1, inner: float = 1) -> Tensor:
    return torch.where(tensor > 0, scale * tensor, alpha * scale * (inner * tensor).expm1())


def _elu_backward(
    slope: Tensor, alpha: float, scale: float, inner: float, is_result: bool, tensor: Tensor
) -> Tensor:
    below = tensor + alpha * scale if is_result else alpha * scale * (inner * tensor).exp()
    return slope * torch.where(tensor <= 0, inner * below, scale)


def _normal_cdf(tensor: Tensor, approximate: str) -> tuple[Tensor, Tensor]:
    """Φ as gelu has it, and its derivative."""
    square = tensor * tensor
    if approximate == "none":
        density = (-0.5 * square).exp() / math.sqrt(2 * math.pi)
        return 0.5 * (1 + (tensor * math.sqrt(0.5)).erf()), density
    rate, bend = math.sqrt(2 / math.pi), 0.044715
    wave = (rate * tensor * (1 + bend * square)).tanh()
    return 0.5 * (1 + wave), 0.5 * rate * (1 - wave * wave) * (1 + 3 * bend * square)


def _gelu_backward(slope: Tensor, tensor: Tensor, approximate: str = "none") -> Tensor:
    cdf, density = _normal_cdf(tensor, approximate)
    return slope * (cdf + tensor * density)


def _silu_backward(slope: Tensor, tensor: Tensor) -> Tensor:
    gate = tensor.sigmoid()
    return slope * gate * (1 + tensor * (1 - gate))


REWRITES: dict[Any, Callable[..., Any]] = {
    aten.addmm.default: _addmm,
    aten._sparse_addmm.default: _addmm,
    aten.dot.default: lambda left, right: (left * right).sum(),
    aten.mv.default: lambda matrix, vector: matrix.mm(vector[:, None])[:, 0],
    aten.split_with_sizes.default: _pieces,
    aten.unbind.int: lambda t, dim=0: [t.select(dim, i) for i in range(t.shape[dim])],
    aten.split.Tensor: _split,
    aten.stack.default: lambda tensors, dim=0: torch.cat([t.unsqueeze(dim) for t in tensors], dim),
    aten._softmax.default: _softmax,
    aten._softmax_backward_data.default: lambda g, p, dim, _: p * (g - (g * p).sum(dim, True)),
    aten._log_softmax.default: _log_softmax,
    aten._log_softmax_backward_data.default: lambda g, y, dim, _: g - y.exp() * g.sum(dim, True),
    aten.logsumexp.default: _logsumexp,
    aten.elu.default: _elu,
    aten.elu_backward.default: _elu_backward,
    aten.gelu.default: lambda t, approximate="none": t * _normal_cdf(t, approximate)[0],
    aten.gelu_backward.default: _gelu_backward,
    aten.silu.default: lambda t: t * t.sigmoid(),
    aten.silu_backward.default: _silu_backward,
    aten.leaky_relu.default: lambda t, leak=0.01: torch.where(t > 0, t, leak * t),
    aten.leaky_relu_backward.default: lambda g, t, leak, _: torch.where(t > 0, g, leak * g),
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

# Below this size, or above this share of nonzeros, the dense product is the faster one.
_SPARSE_ENTRIES, _SPARSE_SHARE = 8192, 0.06


def rewrite_of(op: Any) -> Callable[..., Any] | None:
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
