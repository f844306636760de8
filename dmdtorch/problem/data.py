"""The agents' private data: a tensor or a flat dict of tensors, with the agent axis first."""

from collections.abc import Callable, Mapping, Sized
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmdtorch import arguments
from dmdtorch.errors import InputError

Data = Tensor | dict[str, Tensor]


def leaves(data: Data) -> list[Tensor]:
    return list(data.values()) if isinstance(data, dict) else [data]


def map_data(function: Callable[[Tensor], Tensor], data: Data) -> Data:
    return {k: function(v) for k, v in data.items()} if isinstance(data, dict) else function(data)


def _copy(tensor: Tensor) -> Tensor:
    """A copy in which an axis that was made by `expand` still takes no memory."""
    if tensor.layout != torch.strided:
        return tensor.clone()
    compact = tensor[tuple(slice(None if stride else 1) for stride in tensor.stride())]
    return compact.clone().expand(tensor.shape)


def _refuse_ragged(parts: list[Any], what: str) -> None:
    lengths = [len(p) for p in parts if isinstance(p, Sized) and getattr(p, "ndim", True)]
    if len(lengths) == len(parts) and len(set(lengths)) > 1:
        raise InputError(
            f"{what} holds shards of unequal length, from {min(lengths):,} to {max(lengths):,} "
            "rows. Pass data=dmdtorch.games.pad_shards(shards), which pads them and gives each row "
            'a weight, and let the objective return (own["weight"] * losses).mean().'
        )


def _as_tensor(data: Any, what: str, copy: bool) -> Tensor:
    if isinstance(data, tuple) and any(hasattr(part, "shape") for part in data):
        raise InputError(f"{what} is a tuple of arrays. Name them in a dict, or stack the agents'.")
    arguments.unmasked(what, data)
    if isinstance(data, list):
        _refuse_ragged(data, what)
    try:
        if isinstance(data, Tensor):
            return _copy(data.detach()) if copy else data.detach()
        if isinstance(data, list) and data and all(isinstance(part, Tensor) for part in data):
            return torch.stack(data).detach()
        return torch.from_numpy(np.array(data))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{what} must be a tensor or a dict of tensors: {error}") from None


def _by_name(records: list[Mapping[str, Any]], what: str) -> dict[str, list[Any]]:
    """One dict for each agent, as one list for each name."""
    for agent, record in enumerate(records):
        if record.keys() != records[0].keys():
            raise InputError(
                f"{what} has the names {list(records[0])} for agent 0 and {list(record)} for "
                f"agent {agent}. Give every agent the same names."
            )
    return {name: [record[name] for record in records] for name in records[0]}


def _is_records(data: Any) -> bool:
    return isinstance(data, list) and bool(data) and all(isinstance(p, Mapping) for p in data)


@torch.inference_mode(False)  # Autograd refuses tensors made in inference mode.
def as_data(data: Any, what: str, *, copy: bool = True) -> Data:
    """A tensor or a dict of tensors, finite and with one leading agent axis."""
    if _is_records(data):
        data = _by_name(data, what)
    if isinstance(data, Mapping):
        named = {key: as_data(part, f"{what}[{key!r}]", copy=copy) for key, part in data.items()}
        if not named or not all(isinstance(leaf, Tensor) for leaf in named.values()):
            raise InputError(f"{what} must be a tensor or a flat, non-empty dict of tensors.")
        if len({len(leaf) for leaf in named.values()}) > 1:
            sizes = ", ".join(f"{key}: {len(leaf)}" for key, leaf in named.items())
            raise InputError(f"{what} disagrees on the number of agents ({sizes}).")
        return named  # type: ignore[return-value]
    tensor = _as_tensor(data, what, copy)
    if tensor.ndim == 0 or len(tensor) == 0:
        raise InputError(f"{what} has shape {tuple(tensor.shape)}; its first axis is the agents.")
    if not tensor.sum().isfinite() and len(bad := (~tensor.isfinite()).nonzero()):
        raise InputError(f"{what} holds a NaN or an infinity, at agent {bad[0, 0]}.")
    return tensor


def check_axes(data: Data, what: str, *, by_round: bool, batches: bool) -> None:
    """All tensors must agree on the axes that rounds and mini-batches are taken from."""
    axes = ["rounds"] * by_round + ["rows"] * batches
    found = {leaf.shape[1 : 1 + len(axes)] for leaf in leaves(data)}
    if len(found) > 1 or any(len(sizes) < len(axes) or 0 in sizes for sizes in found):
        options = " and ".join(["by_round=True"] * by_round + ["batch_size"] * batches)
        shapes = ", ".join(str(tuple(leaf.shape)) for leaf in leaves(data))
        advice = " Repeat what does not change along axis 1, with expand." * by_round
        raise InputError(
            f"with {options}, all {what} must have the shape [agents, {', '.join(axes)}, …], with "
            f"the same number of {' and of '.join(axes)}; it has {shapes}.{advice}"
        )


def pad_shards(shards: Any) -> dict[str, Tensor]:
    """Shards of unequal length as one game's data, with a "weight" for each row.

    A short shard is filled up with its own rows again, and the copies of a row share its weight.
    If each agent returns `(own["weight"] * losses).mean()`, then U is the mean loss over all the
    real rows, and a mini-batch estimates it without bias.

    Args:
        shards: a list with one array `[rows, …]` for each agent, which gets the name "rows"; or
            a list with one dict of such arrays for each agent; or a dict of such lists.

    >>> data = pad_shards([[1.0, 2.0, 3.0], [10.0]])
    >>> data["rows"].tolist(), (data["weight"] * data["rows"]).mean().item()
    ([[1.0, 2.0, 3.0], [10.0, 10.0, 10.0]], 4.0)
    """
    if _is_records(shards):
        shards = _by_name(shards, "shards")
    named = shards if isinstance(shards, Mapping) else {"rows": shards}
    if "weight" in named:
        raise InputError('shards has an entry "weight", the name of the added weights. Rename it.')
    tensors = {
        name: [_as_tensor(part, f"shard {i} of {name!r}", False) for i, part in enumerate(parts)]
        for name, parts in named.items()
    }
    lengths = {name: [len(p) if p.ndim else 0 for p in parts] for name, parts in tensors.items()}
    sizes = next(iter(lengths.values()), [])
    if not sizes or 0 in sizes or any(other != sizes for other in lengths.values()):
        raise InputError(
            f"every shard needs at least one row, and as many under each name; they have {lengths}."
        )
    turns = [torch.arange(max(sizes)) % size for size in sizes]
    padded = {
        name: [part[turn] for part, turn in zip(parts, turns, strict=True)]
        for name, parts in tensors.items()
    }
    copies = torch.stack([turn.bincount()[turn] for turn in turns]).double()
    data = as_data(padded, "shards")
    assert isinstance(data, dict)
    return data | {"weight": copies.numel() / sum(sizes) / copies}
