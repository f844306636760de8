"""The agents' private data: one part or a flat dict of parts, each with the agent axis first.

A part is a tensor, or a `PerAgent` list where the agents' entries do not stack.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmdtorch import arguments
from dmdtorch.errors import InputError
from dmdtorch.sparse import SparseMatrix, is_sparse, unstacked

Data = Tensor | dict[str, Tensor]


class PerAgent(list[Any]):
    """A tensor or a `SparseMatrix` for each agent. It stands where a stack of them would."""

    def __getitem__(self, agents: Any) -> Any:
        if isinstance(agents, list):
            return PerAgent(self[agent] for agent in agents)
        found = super().__getitem__(agents)
        return PerAgent(found) if isinstance(agents, slice) else found

    def is_floating_point(self) -> bool:
        return all(own.dtype.is_floating_point for own in self)


def leaves(data: Data) -> list[Tensor]:
    return list(data.values()) if isinstance(data, dict) else [data]


def map_data(function: Callable[[Tensor], Tensor], data: Data) -> Data:
    return {k: function(v) for k, v in data.items()} if isinstance(data, dict) else function(data)


def is_stacked(data: Data) -> bool:
    return not any(isinstance(leaf, PerAgent) for leaf in leaves(data))


def has_sparse(data: Data) -> bool:
    return any(
        is_sparse(own) for leaf in leaves(data) if isinstance(leaf, PerAgent) for own in leaf
    )


def numbers(leaf: Any) -> Iterator[tuple[Tensor, Tensor, torch.Size]]:
    """For runs of agents: the numbers `[agents, n]`, their flat places, and an entry's shape."""
    for own in leaf if isinstance(leaf, PerAgent) else [leaf]:
        if isinstance(own, SparseMatrix):
            entries = own.scipy().tocoo()
            places = np.ravel_multi_index(entries.coords, entries.shape)
            yield torch.tensor(entries.data)[None], torch.from_numpy(places), own.shape
        else:
            stack = own if own is leaf else own[None]
            shape = stack.shape[1:]
            yield stack.reshape(len(stack), shape.numel()), torch.arange(shape.numel()), shape


def _copy(tensor: Tensor) -> Tensor:
    """A copy in which an axis that was made by `expand` still takes no memory."""
    compact = tensor[tuple(slice(None if stride else 1) for stride in tensor.stride())]
    return compact.clone().expand(tensor.shape)


def _as_tensor(data: Any, what: str, copy: bool) -> Tensor:
    if isinstance(data, tuple) and any(hasattr(part, "shape") for part in data):
        raise InputError(f"{what} is a tuple of arrays. Name them in a dict, or stack the agents'.")
    if isinstance(data, list | tuple) and any(map(is_sparse, data)):
        raise InputError(f"{what} lists sparse matrices. Give an agent one, or a dict of them.")
    arguments.unmasked(what, data)
    try:
        if isinstance(data, Tensor):
            return _copy(data.detach()) if copy else data.detach()
        if isinstance(data, list) and data and all(isinstance(part, Tensor) for part in data):
            return torch.stack(data).detach()
        return torch.from_numpy(np.array(data))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{what} must be a tensor or a dict of tensors: {error}") from None


def _entry(given: Any, what: str, copy: bool) -> Any:
    """One agent's tensor or sparse matrix."""
    if is_sparse(given) and given.ndim == 1:  # It is no longer than the vectors that it meets.
        given = given.to_dense() if isinstance(given, Tensor) else given.toarray()
    if is_sparse(given):
        return given if isinstance(given, SparseMatrix) else SparseMatrix.of(what, given)
    tensor = _as_tensor(given, what, copy)
    if not tensor.isfinite().all():
        raise InputError(f"{what} holds a NaN or an infinity.")
    return tensor


def _part(data: Any, what: str, copy: bool) -> Any:
    if is_sparse(data):
        if data.ndim != 3:
            raise InputError(
                f"{what} is one sparse matrix, of shape {tuple(data.shape)}. Give a list with a "
                "matrix for each agent: [matrix] for a single agent, or [matrix[:100], "
                "matrix[100:]] to share its rows out."
            )
        data = unstacked(data)
    if isinstance(data, np.ndarray) and data.dtype == object and data.ndim == 1:
        data = list(data)
    if not isinstance(data, list):
        return _as_tensor(data, what, copy)
    arguments.unmasked(what, data)
    if not any(map(is_sparse, data)):
        with contextlib.suppress(InputError):
            return _as_tensor(data, what, copy)
    entries = PerAgent(_entry(own, f"{what} of agent {i}", copy) for i, own in enumerate(data))
    for agent, own in enumerate(entries):
        if own.ndim != entries[0].ndim:
            raise InputError(
                f"{what} has shape {tuple(entries[0].shape)} for agent 0 and {tuple(own.shape)} "
                f"for agent {agent}. The lengths may differ, but not the number of axes."
            )
    return entries


def _by_name(records: list[Mapping[str, Any]], what: str) -> dict[str, list[Any]]:
    """One dict for each agent, as one list for each name."""
    for agent, record in enumerate(records):
        if record.keys() != records[0].keys():
            raise InputError(
                f"{what} has the names {list(records[0])} for agent 0 and {list(record)} for "
                f"agent {agent}. Give every agent the same names."
            )
    return {name: [record[name] for record in records] for name in records[0]}


def _is_named(data: Any) -> bool:
    return isinstance(data, Mapping) and not is_sparse(data)  # SciPy's DOK format is a dict.


def _is_records(data: Any) -> bool:
    return isinstance(data, list) and bool(data) and all(map(_is_named, data))


@torch.inference_mode(False)  # Autograd refuses tensors made in inference mode.
def as_data(data: Any, what: str, *, copy: bool = True) -> Data:
    """A part or a dict of parts, finite and with one leading agent axis."""
    if _is_records(data):
        data = _by_name(data, what)
    if _is_named(data):
        named = {key: as_data(part, f"{what}[{key!r}]", copy=copy) for key, part in data.items()}
        if not named or any(isinstance(leaf, dict) for leaf in named.values()):
            raise InputError(f"{what} must be a tensor or a flat, non-empty dict of tensors.")
        if len({len(leaf) for leaf in named.values()}) > 1:
            sizes = ", ".join(f"{key}: {len(leaf)}" for key, leaf in named.items())
            raise InputError(f"{what} disagrees on the number of agents ({sizes}).")
        return named  # type: ignore[return-value]
    if isinstance(tensor := _part(data, what, copy), PerAgent):
        return tensor  # type: ignore[return-value]
    if tensor.ndim == 0 or len(tensor) == 0:
        raise InputError(f"{what} has shape {tuple(tensor.shape)}; its first axis is the agents.")
    if not tensor.sum().isfinite() and len(bad := (~tensor.isfinite()).nonzero()):
        raise InputError(f"{what} holds a NaN or an infinity, at agent {bad[0, 0]}.")
    return tensor


def check_axes(data: Data, what: str, *, by_round: bool, batches: bool) -> None:
    """All tensors must agree on the axes that rounds and mini-batches are taken from."""
    axes = ["rounds"] * by_round + ["rows"] * batches
    if not axes:
        return
    if by_round and has_sparse(data):
        raise InputError(
            f"with by_round=True, each agent's {what} is [rounds, …], and cannot be sparse. Give "
            "dense slices, or draw rows with batch_size."
        )
    rounds = leaves(data)[0][0].shape[:by_round]
    for agent in range(1 if is_stacked(data) else len(leaves(data)[0])):
        shapes = [leaf[agent].shape for leaf in leaves(data)]
        sizes, *others = {shape[: len(axes)] for shape in shapes}
        if others or len(sizes) < len(axes) or 0 in sizes or sizes[:by_round] != rounds:
            options = " and ".join(["by_round=True"] * by_round + ["batch_size"] * batches)
            advice = " Repeat what does not change along axis 1, with expand." * by_round
            raise InputError(
                f"with {options}, all {what} must have the shape [agents, {', '.join(axes)}, …], "
                f"with the same number of {' and of '.join(axes)}; agent {agent} has "
                f"{', '.join(str(tuple(shape)) for shape in shapes)}.{advice}"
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
    named = shards if _is_named(shards) else {"rows": shards}
    if "weight" in named:
        raise InputError('shards has an entry "weight", the name of the added weights. Rename it.')
    tensors = {
        name: [_entry(part, f"shard {i} of {name!r}", False) for i, part in enumerate(parts)]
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
        name: [
            part.scipy()[turn.numpy()] if is_sparse(part) else part[turn]
            for part, turn in zip(parts, turns, strict=True)
        ]
        for name, parts in tensors.items()
    }
    copies = torch.stack([turn.bincount()[turn] for turn in turns]).double()
    data = as_data(padded, "shards")
    assert isinstance(data, dict)
    return data | {"weight": copies.numel() / sum(sizes) / copies}
