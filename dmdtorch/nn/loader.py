"""Dealing a dataset out to agents."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map
from torch.utils.data import DataLoader, IterableDataset, Subset, TensorDataset

from dmdtorch import arguments
from dmdtorch.errors import InputError
from dmdtorch.nn.launch import launched_ranks


def _labels_of(dataset: Any) -> Any:
    """The labels, without reading the examples where the dataset allows it."""
    if isinstance(dataset, Subset) and hasattr(dataset.dataset, "targets"):
        return np.asarray(dataset.dataset.targets)[np.asarray(dataset.indices)]
    if hasattr(dataset, "targets"):
        return dataset.targets
    if type(dataset) is TensorDataset and len(dataset.tensors) > 1:
        return dataset.tensors[1]
    example = dataset[0]
    if isinstance(example, Mapping) and "label" in example:
        return [dataset[index]["label"] for index in range(len(dataset))]
    if isinstance(example, tuple | list) and len(example) > 1:
        return [dataset[index][1] for index in range(len(dataset))]
    raise InputError(
        "skew needs labels, and the examples are neither (input, label) pairs nor dicts with a "
        '"label". Pass labels=, one for each example.'
    )


def _shards(size: int, agents: int, skew: float, labels: Any, seed: int) -> list[Tensor]:
    order = np.random.default_rng(seed).permutation(size)
    by_label, at_random = np.split(order, [round(skew * size)])
    if skew:
        labels = np.asarray(labels.detach().cpu() if isinstance(labels, Tensor) else labels)
        if labels.shape not in ((size,), (size, 1)):
            raise InputError(
                f"the labels have shape {labels.shape}, and skew needs one label for each of the "
                f"{size} examples. Pass labels=."
            )
        by_label = by_label[labels.ravel()[by_label].argsort(kind="stable")]
    # The larger parts come first in one split and last in the other, which evens the sizes out.
    parts = np.array_split(by_label, agents), np.array_split(at_random, agents)[::-1]
    return [torch.from_numpy(np.concatenate(pair)) for pair in zip(*parts, strict=True)]


class AgentLoader:
    """Deals a dataset out to agents, and yields batches of shape `[agents, batch_size, …]`.

    Each example belongs to one agent, and the shards differ in size by at most one. An epoch takes
    every agent through its shard in a fresh order; the last batch is filled up from its start.

    Args:
        dataset: anything with a length and integer indices, as for a `DataLoader`.
        agents: the team's size.
        batch_size: examples for each agent in a batch.
        skew: the share of the examples that is sorted by label and dealt in consecutive runs. At 0
            all shards are random samples, and at 1 each holds as few labels as it can.
        labels: one for each example. By default the dataset's `targets`, or else each example's
            second entry or its "label".
        rounds: yield this many batches, over as many epochs as that takes; by default one epoch.
        seed: decides the shards and the orders.
        distributed: under torchrun, read only the examples of this rank's agents.
        **options: passed to `DataLoader`, such as `num_workers` or `collate_fn`.

    Attributes:
        shards: each agent's indices into the dataset.
        epoch: the epoch that begins next. Set it to resume.

    >>> dataset = TensorDataset(torch.randn(12, 5), torch.arange(12) % 3)
    >>> inputs, labels = next(iter(AgentLoader(dataset, agents=3, batch_size=2, skew=1.0)))
    >>> inputs.shape, labels.tolist()
    (torch.Size([3, 2, 5]), [[0, 0], [1, 1], [2, 2]])
    """

    def __init__(
        self,
        dataset: Any,
        agents: int,
        batch_size: int,
        *,
        skew: float = 0.0,
        labels: Any = None,
        rounds: int | None = None,
        seed: int = 0,
        distributed: bool = True,
        **options: Any,
    ) -> None:
        indexed = hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")
        if not indexed or isinstance(dataset, IterableDataset):
            raise InputError(
                f"a {type(dataset).__name__} cannot be dealt out. Pass a Dataset that has a length "
                "and integer indices."
            )
        agents, size = arguments.count("agents", agents), len(dataset)
        if size < agents:
            raise InputError(f"the dataset has {size} examples, too few for {agents} agents.")
        if arguments.positive("skew", skew, or_zero=True) > 1:
            raise InputError(f"skew is a share of the examples, from 0 to 1, not {skew!r}.")
        if taken := {"shuffle", "sampler", "batch_sampler", "drop_last"} & options.keys():
            raise InputError(f"AgentLoader orders the examples itself, and takes no {min(taken)}.")
        self.dataset, self._options = dataset, options
        self.batch_size = arguments.count("batch_size", batch_size)
        self.seed, self.epoch = arguments.count("seed", seed, least=0), 0
        if skew and labels is None:
            labels = _labels_of(dataset)
        self.shards = _shards(size, agents, skew, labels, self.seed)
        self._rows = launched_ranks(arguments.flag("distributed", distributed)).rows(agents)
        self._epoch_length = -(-max(map(len, self.shards)) // self.batch_size)
        self._length = self._epoch_length if rounds is None else arguments.count("rounds", rounds)

    def __len__(self) -> int:
        return self._length

    def _order(self, agent: int, epoch: int) -> np.ndarray:
        shuffled = np.random.default_rng([self.seed, agent, epoch + 1]).permutation(
            self.shards[agent].numpy()
        )
        return np.resize(shuffled, (self._epoch_length, self.batch_size))

    def _indices(self) -> Iterator[list[int]]:
        """Each round's examples, agent after agent."""
        while True:
            self.epoch += 1
            orders = [self._order(agent, self.epoch - 1) for agent in self._rows]
            yield from (picks.tolist() for picks in np.concatenate(orders, 1))

    def _by_agent(self, collated: Any) -> Tensor:
        if not isinstance(collated, Tensor) or collated.shape[:1] != (
            len(self._rows) * self.batch_size,
        ):
            raise InputError(
                "a batch must collate to tensors with one row for each example, and this one "
                f"holds a {type(collated).__name__}. Encode text as numbers, or pass collate_fn=."
            )
        return collated.unflatten(0, (len(self._rows), self.batch_size))

    def __iter__(self) -> Iterator[Any]:
        if not self._rows:  # A rank with no agents must still take part in every round.
            return itertools.repeat(None, len(self))
        indices = itertools.islice(self._indices(), len(self))
        batches: Any
        if type(self.dataset) is TensorDataset and not self._options:
            # One indexing operation a tensor, where a DataLoader makes one for each example.
            batches = (list(self.dataset[torch.tensor(picks)]) for picks in indices)
        else:
            batches = DataLoader(self.dataset, batch_sampler=indices, **self._options)
        return (tree_map(self._by_agent, batch) for batch in batches)
