"""Where the precision must not be the caller's: running sums, mixing and projections."""

import contextlib

import torch
from torch import Tensor


def in_float64(tensor: Tensor) -> Tensor:
    """A float64 copy, on devices that have that type.

    A float32 sum over a million rounds drops most of each new term, which would carry an average
    out of its set and void its certificate.
    """
    return tensor.to(tensor.dtype if tensor.is_mps else torch.float64, copy=True)


def without_autocast(like: Tensor) -> contextlib.AbstractContextManager[object]:
    """A block in which products on this tensor's device keep their dtype."""
    kind = like.device.type
    casting = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if casting else contextlib.nullcontext()
