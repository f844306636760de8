"""A table of examples: checking it, holding rows out, and dividing the rest among agents."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmdtorch import arguments
from dmdtorch.errors import InputError
from dmdtorch.sparse import finite_csr, is_sparse

# A feature's names and its weights in all the copies that a round makes, for each class.
_FEATURE_BYTES = 400


@dataclass(frozen=True)
class Examples:
    """Rows of raw features `[rows, d]`, with labels and groups as positions in their names.

    The features are a tensor, or a SciPy matrix if they are sparse.
    """

    features: Any
    labels: Tensor
    groups: Tensor
    feature_names: tuple[str, ...]
    class_names: tuple[str, ...]
    group_names: tuple[str, ...]

    def take(self, rows: Tensor) -> "Examples":
        features = _rows(self.features, rows)
        return replace(self, features=features, labels=self.labels[rows], groups=self.groups[rows])


def _rows(features: Any, rows: Tensor) -> Any:
    return features[rows.numpy()] if is_sparse(features) else features.index_select(0, rows)


def _categories(
    what: str, given: Any, names: Sequence[str] | None, rows: int
) -> tuple[Tensor, tuple[str, ...]]:
    arguments.unmasked(what, given)
    values = given.detach().cpu().numpy() if isinstance(given, Tensor) else np.asarray(given)
    if values.shape != (rows,):
        raise InputError(f"{what} has shape {values.shape}; give one for each of {rows} rows.")
    for row, value in enumerate(values.tolist() if values.dtype.kind not in "iub" else ()):
        if value is None or value != value:
            raise InputError(f"{what} has no value in row {row}.")
    values = values.astype(str) if values.dtype == object else values
    found, codes = np.unique(values, return_inverse=True)
    if names is not None and len(names) != len(found):
        raise InputError(f"{what} has {len(found)} different values, but {len(names)} names.")
    return torch.from_numpy(codes).long(), tuple(map(str, found if names is None else names))


def examples(
    features: Any,
    labels: Any,
    groups: Any,
    feature_names: Sequence[str] | None,
    class_names: Sequence[str] | None,
    group_names: Sequence[str] | None,
) -> Examples:
    """Check a user's arrays. Names go with the sorted values, and default to those values."""
    table: Any = (finite_csr if is_sparse(features) else arguments.finite_tensor)(
        "features", features
    )
    if table.ndim != 2 or 0 in table.shape:
        raise InputError(f"features has shape {tuple(table.shape)}; give [rows, features].")
    rows, width = table.shape
    classes, class_names = _categories("labels", labels, class_names, rows)
    size = _FEATURE_BYTES * width * len(class_names)
    arguments.fits_in_memory(f"a model of {width:,} features and {len(class_names)} classes", size)
    if feature_names is None:
        feature_names = [f"feature {i + 1}" for i in range(width)]
    if len(feature_names) != width:
        raise InputError(f"feature_names has {len(feature_names)} entries for {width} features.")
    members, group_names = _categories("groups", groups, group_names, rows)
    if len(class_names) < 2:
        raise InputError("all labels are the same. Give examples of at least two classes.")
    names = tuple(map(str, feature_names))
    return Examples(table, classes, members, names, class_names, group_names)


def generated_examples(seed: int, rows: int = 3000) -> Examples:
    """Two classes on either side of a curve, and a cue that gives the class away 9 times in 10.

    A model that leans on the cue does well on average and badly in the two small groups where the
    cue misleads.
    """
    generator = torch.Generator().manual_seed(arguments.count("seed", seed, least=0))
    along, across, cue, idle = torch.randn(4, rows, generator=generator, dtype=torch.float64)
    labels, misled = torch.arange(rows) % 2, (torch.arange(rows) % 20 < 2).long()
    side = 2 * labels - 1
    across = across + side + 0.7 * along.square()
    cue = 0.3 * cue + side * (1 - 2 * misled)
    return Examples(
        torch.stack([along, across, cue, idle], 1),
        labels,
        2 * misled + labels,
        ("along", "across", "cue", "idle"),
        ("below", "above"),
        ("below", "above", "below with false cue", "above with false cue"),
    )


def hold_out(table: Examples, share: float, generator: torch.Generator) -> list[Examples]:
    """The rows to train on, shuffled, and `share` of each group, rounded down, to test on."""
    order = torch.randperm(len(table.groups), generator=generator)
    held = torch.zeros(len(order), dtype=torch.bool)
    for group in range(len(table.group_names)):
        members = (table.groups[order] == group).nonzero().flatten()
        held[members[: int(share * len(members))]] = True
    return [table.take(order[~held]), table.take(order[held])]


def shards(table: Examples, agents: int) -> dict[str, Any]:
    """Each agent's rows `[agents, rows, …]`; the last agent has about twice as many as the first.

    The mean of weight·loss over agents and rows is the sum of the groups' mean losses. A short
    shard is filled up with its own rows again, at shared weight, so no draw of a batch is wasted.
    """
    rows = len(table.groups)
    if agents > rows:
        raise InputError(f"{rows:,} training rows are too few for {agents:,} agents.")
    growth = torch.linspace(1, 2, agents, dtype=torch.float64).cumsum(0)
    ends = ((rows - agents) * growth / growth[-1]).round().long() + torch.arange(1, agents + 1)
    sizes = ends.diff(prepend=ends.new_zeros(1))
    index = (ends - sizes)[:, None] + torch.arange(int(sizes.max())) % sizes[:, None]
    copies = index.flatten().bincount() * table.groups.bincount()[table.groups]
    if is_sparse(table.features):
        features = [_rows(table.features, own) for own in index]
    else:
        features = _rows(table.features, index.flatten()).unflatten(0, index.shape)
    return {
        "features": features,
        "label": table.labels[index],
        "group": table.groups[index],
        "weight": index.numel() / copies[index].double(),
    }
