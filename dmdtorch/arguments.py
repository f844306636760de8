"""Checks of plain arguments, so that every bad number gets the same kind of message."""

import contextlib
import math
import numbers
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch
from torch import Tensor

from dmdtorch.errors import InputError


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def count(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int. Whole floats pass, since 1e6 is how people write a million."""
    if not _is_number(value) or value != int(value) or value < least:
        kind = "a positive whole number" if least == 1 else f"a whole number, {least} or more"
        raise InputError(f"{name} must be {kind}, not {value!r}.")
    return int(value)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Return `value` as a finite float above zero."""
    if not _is_number(value) or value < 0 or (value == 0 and not or_zero):
        kind = "zero or a positive number" if or_zero else "a positive number"
        raise InputError(f"{name} must be {kind}, not {value!r}.")
    return float(value)


def chance(name: str, value: Any) -> float:
    """Return `value` as a probability in [0, 1)."""
    if not _is_number(value) or not 0 <= value < 1:
        raise InputError(f"{name} must be a chance, at least 0 and below 1, not {value!r}.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    """Return `value` if it is a bool; a string such as "no" would otherwise count as true."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return bool(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Return `value` if it is one of `options`."""
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} must be one of {', '.join(options)}; not {value!r}.")
    return value


def _masked_entries(value: Any) -> int:
    if isinstance(value, list | tuple):
        return sum(_masked_entries(part) for part in value if not isinstance(part, float | int))
    if isinstance(value, torch.masked.MaskedTensor):
        return int((~value.get_mask()).sum())
    # The type is looked for by its attribute, since importing numpy.ma takes time.
    return (
        int(np.sum(value.mask)) if isinstance(value, np.ndarray) and hasattr(value, "mask") else 0
    )


def unmasked(name: str, value: Any) -> None:
    """Refuse masked entries: a conversion would drop the mask and use the numbers under it."""
    if hidden := _masked_entries(value):
        raise InputError(
            f"{name} is a masked array, and its masked entries ({hidden:,}) would count as "
            "numbers. Give them values with .filled(value), or leave their rows out."
        )


def finite_tensor(name: str, value: Any) -> Tensor:
    """Return a float64 copy of `value` on the CPU, which must hold finite numbers."""
    unmasked(name, value)
    try:
        if not isinstance(value, Tensor):
            value = torch.from_numpy(np.array(value, dtype=np.float64))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers: {error}") from None
    tensor = value.detach().cpu().to(torch.float64, copy=True)
    if not tensor.isfinite().all():
        raise InputError(f"{name} holds a NaN or an infinity.")
    return tensor


def _group_room(folder: Path, limit: str, usage: str, prefix: str) -> float:
    """What one control group may still take. Cached files count as used, but give way."""
    try:
        room = int((folder / limit).read_text()) - int((folder / usage).read_text())
    except (OSError, ValueError):  # There is no such group, or its limit is "max".
        return math.inf
    with contextlib.suppress(OSError, ValueError):
        stats = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        room += sum(int(stats.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
    return max(room, 0)


def free_memory(root: Path = Path("/")) -> float:
    """The bytes that this process can still take, within its container's or its job's limit."""
    free = float(psutil.virtual_memory().available)
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return free
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers:
            files = ("memory.max", "memory.current", "")
        elif "memory" in controllers.split(","):
            files = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
        else:
            continue
        # Every ancestor's limit binds, and a container sees its own group as the root.
        group, mount = Path(path.lstrip("/")), root / "sys/fs/cgroup" / controllers
        free = min(free, *(_group_room(mount / part, *files) for part in (group, *group.parents)))
    return free


def fits_in_memory(what: str, size: float) -> None:
    """Refuse `size` bytes that the process cannot have, before they are allocated."""
    if size > 2**26 and size > (free := free_memory()):
        raise InputError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is "
            "free. Use a smaller size."
        )


def seconds(variable: str, default: str) -> float:
    """A time limit from the environment."""
    text = os.environ.get(variable, default)
    with contextlib.suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise InputError(f"{variable} must be a positive number of seconds, not {text!r}.")
