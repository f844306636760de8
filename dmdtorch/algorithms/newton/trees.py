"""Spanning trees of a team's graph, and exact sums over them."""

import functools
import operator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

from dmdtorch.distributed.ranks import Halo, Ranks
from dmdtorch.graphs.sequence import WeightSequence


def all_links(sequence: WeightSequence) -> sparse.csr_array:
    """Entry (i, j) is positive if i hears j in any of the sequence's listed rounds."""
    return functools.reduce(operator.add, sequence.matrices)


@dataclass(frozen=True)
class Tree:
    """Shortest paths between agent 0, the root, and all others.

    Attributes:
        parents: of agents 1, 2, …
        depths: likewise.
    """

    parents: np.ndarray
    depths: np.ndarray

    @classmethod
    def within(cls, links: sparse.sparray, *, down: bool = False) -> Self:
        """The tree in which every parent hears its children, or with `down` is heard by them."""
        if links.shape[0] == 1:
            return cls(np.zeros(0, int), np.zeros(0, int))
        links = links.T if down else links
        depths, parents = dijkstra(links, indices=0, return_predecessors=True, unweighted=True)
        return cls(parents[1:].astype(int), depths[1:].astype(int))

    @property
    def children(self) -> np.ndarray:
        return np.arange(1, len(self.parents) + 1)


class _Level(NamedTuple):
    """The messages from one depth to this rank's agents: rows `sources` go to rows `parents`."""

    halo: Halo
    sources: Tensor
    parents: Tensor


def _level(children: np.ndarray, parents: np.ndarray, agents: int, ranks: Ranks) -> _Level:
    own, bounds = ranks.rows(agents), ranks.bounds(agents)
    senders, receivers = (np.searchsorted(bounds, end, "right") - 1 for end in (children, parents))
    sent, heard = senders == ranks.rank, receivers == ranks.rank
    send = {
        int(peer): torch.from_numpy(children[sent & (receivers == peer)] - own.start)
        for peer in np.unique(receivers[sent & ~heard])
    }
    peers, counts = np.unique(senders[heard & ~sent], return_counts=True)
    # Rows from other ranks arrive after this rank's own, in the order of their agents.
    sources = np.where(sent, children - own.start, len(own) + np.cumsum(heard & ~sent) - 1)
    halo = Halo(send, dict(zip(peers.tolist(), counts.tolist(), strict=True)))
    return _Level(halo, *map(torch.from_numpy, (sources[heard], parents[heard] - own.start)))


class TreeSum:
    """Each agent adds its children's messages to its own row, and sends that to its parent.

    The order of the additions is the tree's, so neither a delay nor the number of ranks changes a
    bit of the sum.
    """

    def __init__(self, tree: Tree, ranks: Ranks) -> None:
        self._ranks, agents = ranks, len(tree.parents) + 1
        order = np.argsort(-tree.depths, kind="stable")
        levels = np.split(order, np.flatnonzero(np.diff(tree.depths[order])) + 1)
        self._levels = [
            _level(level + 1, tree.parents[level], agents, ranks) for level in levels if len(level)
        ]

    def messages(self, rows: Tensor) -> Tensor:
        """What each of this rank's agents sends on. The root's row is the team's sum."""
        rows = rows.clone(memory_format=torch.contiguous_format) if self._levels else rows
        for halo, sources, parents in self._levels:
            halo = Halo(
                {peer: own.to(rows.device) for peer, own in halo.send.items()}, halo.receive
            )
            (known,) = self._ranks.fetch([(halo, rows)])
            rows.index_add_(0, parents.to(rows.device), known[sources])
        return rows
