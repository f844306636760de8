"""Bounds on single coordinates, which may be infinite."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmdtorch import arguments
from dmdtorch.errors import InputError


def _bound(name: str, value: Any, missing: float) -> Tensor:
    arguments.unmasked(name, value)
    try:
        if not isinstance(value, Tensor):
            value = torch.from_numpy(np.array(missing if value is None else value, np.float64))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers: {error}") from None
    bound = torch.atleast_1d(value.detach().cpu().to(torch.float64, copy=True))
    if bound.isnan().any():
        raise InputError(f"{name} holds a NaN or a None. Write {missing} where there is no bound.")
    if (bound == -missing).any():
        raise InputError(f"{name} holds {-missing}, an infinity that no number can meet.")
    return bound


def checked(kind: str, low: Any, high: Any) -> tuple[Tensor, Tensor]:
    """Both bounds of a `kind` of set as float64 tensors of one shape. None means no bound."""
    lower = _bound(f"a {kind}'s low", low, -math.inf)
    upper = _bound(f"a {kind}'s high", high, math.inf)
    try:
        lower, upper = (bound.contiguous() for bound in torch.broadcast_tensors(lower, upper))
    except RuntimeError:
        raise InputError(
            f"a {kind}'s low has shape {tuple(lower.shape)} and its high {tuple(upper.shape)}."
        ) from None
    if lower.numel() == 0:
        raise InputError(f"a {kind} needs at least one coordinate.")
    if (lower > upper).any():
        where = (lower > upper).nonzero()[0].tolist()
        raise InputError(f"the {kind} is empty: low is above high at index {where}.")
    return lower, upper


def window(point: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """The bounds, with each infinite one moved to max(1, |point|) from the point."""
    reach = point.abs().clamp_min(1)
    low, high = low.to(point), high.to(point)
    return low.where(low.isfinite(), point - reach), high.where(high.isfinite(), point + reach)
