"""The dtype of running sums."""

import torch
from torch import Tensor


def in_float64(tensor: Tensor) -> Tensor:
    """A float64 copy, on devices that have that type.

    A float32 sum over a million rounds drops most of each new term, which would carry an average
    out of its set and void its certificate.
    """
    return tensor.to(tensor.dtype if tensor.is_mps else torch.float64, copy=True)
