"""Where `torch.vmap` would change a function's meaning in silence: mend the call, or refuse it."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch._C._functorch import get_unwrapped, is_batchedtensor
from torch.overrides import TorchFunctionMode

_REQUIRES_GRAD = Tensor.requires_grad.__get__  # type: ignore[attr-defined]
_AUTOGRAD = {
    Tensor.register_hook,
    Tensor.retain_grad,
    Tensor.grad_fn.__get__,  # type: ignore[union-attr]
}


def _embedding(
    weight: Tensor, indices: Tensor, padding_idx: int = -1, *others: Any, **options: Any
) -> Tensor:
    """Vmap lays the agents' tables end to end, and looks all indices up in that one table.

    So only the first agent has a padding row, and an index past the end reads the next agent's.
    """
    # A table that is not batched raises torch's own error for such an index.
    torch.embedding(torch.zeros(1, device=weight.device).expand(len(weight), 1), indices)
    rows = torch.embedding(weight, indices, -1, *others, **options)
    if padding_idx < 0:
        return rows
    return torch.where((indices == padding_idx)[..., None], rows.detach(), rows)


def _functional_embedding(indices: Tensor, weight: Tensor, **options: Any) -> Tensor:
    if options["max_norm"] is not None:
        torch.embedding_renorm_(weight.detach(), indices, options["max_norm"], options["norm_type"])
    padding = -1 if options["padding_idx"] is None else options["padding_idx"] % len(weight)
    return _embedding(weight, indices, padding, options["scale_grad_by_freq"])


class _Guard(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.called: set[Any] = set()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.called.add(func)
        if func == _REQUIRES_GRAD and is_batchedtensor(args[0]):
            # A batched tensor denies it, and code that asks first would skip its hook.
            return get_unwrapped(args[0]).requires_grad
        if func in _AUTOGRAD and is_batchedtensor(args[0]):
            raise RuntimeError("it hooks into the backward pass")
        kwargs = kwargs or {}
        if (kwargs.get("sparse") or kwargs.get("sparse_grad")) and any(
            isinstance(t, Tensor) and is_batchedtensor(t) and get_unwrapped(t).requires_grad
            for t in args
        ):
            raise RuntimeError("it has sparse gradients")
        if func is torch.nn.functional.embedding and is_batchedtensor(args[1]):
            return _functional_embedding(*args, **kwargs)
        if func is torch.embedding and args and is_batchedtensor(args[0]):
            return _embedding(*args, **kwargs)
        return func(*args, **kwargs)


@contextlib.contextmanager
def guarded() -> Iterator[set[Any]]:
    """A block for the inside of `vmap`. It gives the set of torch's functions called so far."""
    no_checkpoints = torch.autograd.graph.disable_saved_tensors_hooks(
        "it uses activation checkpointing, or other hooks on saved tensors"
    )
    with no_checkpoints, _Guard() as guard:
        yield guard.called
