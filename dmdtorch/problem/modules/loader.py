"""Dealing a dataset out to agents."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves
from torch.utils.data import (
    ConcatDataset,
    DataLoader,
    Dataset,
    IterableDataset,
    Subset,
    TensorDataset,
)

from dmdtorch import arguments
from dmdtorch.distributed.ranks import Ranks
from dmdtorch.draws import Draws, seeded_torch
from dmdtorch.errors import InputError
from dmdtorch.problem.modules.batches import mapped, tensors_of
from dmdtorch.problem.modules.launch import launched_ranks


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


def _size(dataset: Any) -> int:
    indexed = hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")
    if not indexed or isinstance(dataset, IterableDataset | DataLoader):
        raise InputError(
            f"a {type(dataset).__name__} cannot be dealt out. Pass a Dataset that has a length "
            "and integer indices."
        )
    return len(dataset)


def _are_shards(dataset: Any, agents: int | None) -> bool:
    """With a number of agents, a plain list is a dataset unless it holds datasets."""
    listed = isinstance(dataset, list | tuple) and len(dataset) > 0
    return listed and (agents is None or isinstance(dataset[0], Dataset | DataLoader))


def _own_shards(datasets: Any, agents: int | None) -> list[Tensor]:
    """Each agent's indices into the datasets laid end to end."""
    if agents not in (None, len(datasets)):
        raise InputError(f"there are {len(datasets)} datasets for {agents} agents. Give each one.")
    for agent, own in enumerate(datasets):
        if isinstance(own, tuple | Mapping) and any(hasattr(t, "shape") for t in tree_leaves(own)):
            raise InputError(
                f"agent {agent}'s dataset is a {type(own).__name__} of arrays. Make it a "
                "TensorDataset; or, if the list is one dataset, pass agents=."
            )
        if not _size(own):
            raise InputError(f"agent {agent}'s dataset is empty.")
    sizes = [len(own) for own in datasets]
    return list(torch.arange(sum(sizes)).split(sizes))


class AgentLoader:
    """Yields batches of shape `[agents, batch_size, …]`, each row from that agent's own shard.

    Given one dataset, it deals the examples out, in shards that differ in size by at most one.
    Given a list with one dataset for each agent, it takes those, of any sizes. An epoch takes every
    agent through its shard in a fresh order, and lasts until the largest is done; an agent that has
    run out starts over.

    Args:
        dataset: anything with a length and integer indices, as for a `DataLoader`; or a list of
            such datasets.
        agents: the team's size. A list of datasets needs none.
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
        shards: each agent's indices into `dataset`, in which a list is laid end to end.
        epoch: the epoch that begins next.

    >>> dataset = TensorDataset(torch.randn(12, 5), torch.arange(12) % 3)
    >>> inputs, labels = next(iter(AgentLoader(dataset, agents=3, batch_size=2, skew=1.0)))
    >>> inputs.shape, labels.tolist()
    (torch.Size([3, 2, 5]), [[0, 0], [1, 1], [2, 2]])
    >>> AgentLoader([torch.zeros(3), torch.ones(40)], batch_size=2).batch(7)
    tensor([[0., 0.],
            [1., 1.]])
    """

    # The last pass's first epoch and the batches that it has yielded, and whether to go on with it.
    _place, _resuming = (0, 0), False
    _ordered: tuple[tuple[int, int], np.ndarray] | None = None

    def __init__(
        self,
        dataset: Any,
        agents: int | None = None,
        batch_size: int | None = None,
        *,
        skew: float = 0.0,
        labels: Any = None,
        rounds: int | None = None,
        seed: int = 0,
        distributed: bool | Ranks = True,
        **options: Any,
    ) -> None:
        if arguments.positive("skew", skew, or_zero=True) > 1:
            raise InputError(f"skew is a share of the examples, from 0 to 1, not {skew!r}.")
        if taken := {"shuffle", "sampler", "batch_sampler", "drop_last"} & options.keys():
            raise InputError(f"AgentLoader orders the examples itself, and takes no {min(taken)}.")
        if batch_size is None:
            raise InputError("AgentLoader needs batch_size=, the examples for each agent.")
        self.batch_size, self._options = arguments.count("batch_size", batch_size), options
        self.seed, self.epoch = arguments.count("seed", seed, least=0), 0
        if _are_shards(dataset, agents):
            if skew or labels is not None:
                raise InputError("skew and labels deal out one dataset. These are dealt already.")
            self.shards, dataset = _own_shards(dataset, agents), ConcatDataset(dataset)
        else:
            size, agents = _size(dataset), arguments.count("agents", agents)
            if size < agents:
                raise InputError(f"the dataset has {size} examples, too few for {agents} agents.")
            if skew and labels is None:
                labels = _labels_of(dataset)
            self.shards = _shards(size, agents, skew, labels, self.seed)
        self.dataset = dataset
        self._rows = launched_ranks(distributed).rows(len(self.shards))
        self._epoch_length = -(-max(map(len, self.shards)) // self.batch_size)
        self._length = self._epoch_length if rounds is None else arguments.count("rounds", rounds)

    def __len__(self) -> int:
        return self._length

    def _order(self, agent: int, epoch: int) -> np.ndarray:
        shuffled = np.random.default_rng([self.seed, agent, epoch + 1]).permutation(
            self.shards[agent].numpy()
        )
        return np.resize(shuffled, (self._epoch_length, self.batch_size))

    def _indices(self, k: int) -> list[int]:
        """Round k's examples, agent after agent."""
        epoch, step = divmod(k, self._epoch_length)
        if self._ordered is None or self._ordered[0] != (self.seed, epoch):
            orders = [self._order(agent, epoch) for agent in self._rows]
            self._ordered = (self.seed, epoch), np.concatenate(orders, 1)
        return self._ordered[1][step].tolist()

    def _by_agent(self, collated: Any) -> Any:
        shape = (len(self._rows), self.batch_size)
        for part in tree_leaves(collated):
            for held in tensors_of(part) or [part]:
                if not isinstance(held, Tensor) or held.shape[:1] != (shape[0] * shape[1],):
                    raise InputError(
                        "a batch must collate to tensors with one row for each example, and this "
                        f"one holds a {type(held).__name__}. Encode text as numbers, or pass "
                        "collate_fn=."
                    )
        return mapped(lambda tensor: tensor.unflatten(0, shape), collated)

    def _batches(self, rounds: range, options: Mapping[str, Any]) -> Iterator[Any]:
        if not self._rows:  # A rank with no agents must still take part in every round.
            return (None for _ in rounds)
        indices = map(self._indices, rounds)
        batches: Any
        if type(self.dataset) is TensorDataset and not options:
            # One indexing operation a tensor, where a DataLoader makes one for each example.
            batches = (list(self.dataset[torch.tensor(picks)]) for picks in indices)
        else:
            # With no generator of its own it draws from the global one, which a resumed pass
            # would then do once more than an unbroken one.
            seed = Draws.seeded(self.seed).fold("workers", rounds.start, self._rows.start).key
            options = {"generator": torch.Generator().manual_seed(seed), **options}
            batches = DataLoader(self.dataset, batch_sampler=indices, **options)
        return map(self._by_agent, batches)

    def batch(self, k: int) -> Any:
        """Round k's batch, counted over all epochs, read in this process.

        It follows from the seed and k alone, also where the dataset draws from torch's generator.
        """
        k = arguments.count("the round", k, least=0)
        options = {name: value for name, value in self._options.items() if name == "collate_fn"}
        key = Draws.seeded(self.seed).fold("examples", k, self._rows.start).key
        with seeded_torch(key, torch.device("cpu")):
            return next(self._batches(range(k, k + 1), options))

    def __iter__(self) -> Iterator[Any]:
        first, done = self._place if self._resuming else (self.epoch, 0)
        self._resuming, start = False, first * self._epoch_length
        rounds = range(start + done, start + len(self))
        for k, batch in zip(rounds, self._batches(rounds, self._options), strict=True):
            self.epoch, self._place = k // self._epoch_length + 1, (first, k + 1 - start)
            yield batch

    def _layout(self) -> dict[str, Any]:
        sizes = [len(shard) for shard in self.shards]
        return {"seed": self.seed, "batch_size": self.batch_size, "shard sizes": sizes}

    def state_dict(self) -> dict[str, Any]:
        """Its position, after the last batch that it has yielded."""
        first, done = self._place
        # Setting `epoch` leaves the pass that was under way.
        under_way = self.epoch == first + -(-done // self._epoch_length)
        return self._layout() | {"epoch": self.epoch, "pass": [first, done if under_way else 0]}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Make the next pass yield what the stored one had left, if it had any."""
        for name, own in self._layout().items():
            if state.get(name) != own:
                raise InputError(
                    f"this position is from a loader with {name} {state.get(name)}, not {own}."
                )
        first, done = state["pass"]
        self.epoch, self._place = state["epoch"], (first, done)
        self._resuming = 0 < done < len(self)
