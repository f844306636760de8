"""Graphs before they have mixing weights. All are built as edge lists, never dense."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from dmdtorch import arguments
from dmdtorch.errors import InputError

# Building, weighing and checking a graph holds a few copies of its index and value arrays.
_BYTES_PER_LINK = 100


@dataclass(frozen=True)
class Topology:
    """`adjacency[i, j]` is the strength of the link over which agent i hears agent j."""

    adjacency: sparse.csr_array
    names: tuple[str, ...] | None = None

    @property
    def agents(self) -> int:
        return self.adjacency.shape[0]

    @property
    def directed(self) -> bool:
        return (self.adjacency != self.adjacency.T).nnz > 0

    @classmethod
    def from_edges(
        cls, agents: int, senders: ArrayLike, receivers: ArrayLike, *, directed: bool = False
    ) -> "Topology":
        """Links of strength 1. Repeated links count once and self-loops not at all."""
        tails, heads = np.asarray(senders, np.int32), np.asarray(receivers, np.int32)
        if not directed:
            tails, heads = np.concatenate([tails, heads]), np.concatenate([heads, tails])
        keep = tails != heads
        links = (np.ones(keep.sum()), (heads[keep], tails[keep]))
        adjacency = sparse.csr_array(links, shape=(agents, agents))
        adjacency.data[:] = 1
        return cls(adjacency)

    @classmethod
    def from_networkx(cls, graph: Any) -> "Topology":
        """Agents in the graph's node order; an arc u → v means that v hears u."""
        index = {node: position for position, node in enumerate(graph)}
        agents = arguments.count("the number of nodes in a graph", len(index))
        edges = np.array([(index[u], index[v]) for u, v in graph.edges()]).reshape(-1, 2)
        plain = cls.from_edges(agents, edges[:, 0], edges[:, 1], directed=graph.is_directed())
        return cls(plain.adjacency, tuple(map(str, graph)))


def _nodes(agents: int, degree: float) -> np.ndarray:
    """The nodes of a graph of this mean degree, once it is known to fit."""
    arguments.fits_in_memory(f"a graph on {agents:,} agents", _BYTES_PER_LINK * agents * degree)
    return np.arange(agents, dtype=np.int32)


def _circulant(agents: int, hops: ArrayLike, directed: bool) -> Topology:
    hops = np.asarray(hops, np.int64)
    nodes = _nodes(agents, len(hops) * (1 if directed else 2))
    heads = (nodes[:, None] + hops) % agents
    return Topology.from_edges(agents, nodes.repeat(len(hops)), heads.ravel(), directed=directed)


def ring(agents: int, *, reach: int = 1, directed: bool = False) -> Topology:
    """Each agent is linked to the next `reach` agents round a circle."""
    agents = arguments.count("agents", agents)
    return _circulant(
        agents, np.arange(1, min(arguments.count("reach", reach) + 1, agents)), directed
    )


def exponential(agents: int, *, directed: bool = False) -> Topology:
    """Links of length 1, 2, 4, … round a circle: fast mixing at logarithmic degree."""
    agents = arguments.count("agents", agents)
    return _circulant(agents, 2 ** np.arange((agents - 1).bit_length()), directed)


def complete(agents: int) -> Topology:
    """Everyone hears everyone."""
    agents = arguments.count("agents", agents)
    _nodes(agents, agents)
    return Topology.from_edges(agents, *np.triu_indices(agents, 1))


def path(agents: int) -> Topology:
    """Agents in a line."""
    nodes = _nodes(arguments.count("agents", agents), 2)
    return Topology.from_edges(len(nodes), nodes[:-1], nodes[1:])


def star(agents: int) -> Topology:
    """Agent 0 is linked to every other."""
    nodes = _nodes(arguments.count("agents", agents), 2)
    return Topology.from_edges(len(nodes), np.zeros_like(nodes), nodes)


def grid(agents: int, *, columns: int | None = None) -> Topology:
    """A lattice filled row by row, as square as possible unless `columns` is given."""
    nodes = _nodes(arguments.count("agents", agents), 4)
    width = (
        math.isqrt(len(nodes) - 1) + 1 if columns is None else arguments.count("columns", columns)
    )
    right = nodes[:-1][nodes[1:] % width != 0]
    down = nodes[:-width]
    return Topology.from_edges(len(nodes), np.r_[right, down], np.r_[right + 1, down + width])


def random(agents: int, *, degree: float = 4, directed: bool = False, seed: int = 0) -> Topology:
    """A connected random graph of about this mean degree: a random cycle plus random links.

    A directed one is strongly connected, and in general not balanced.
    """
    degree = arguments.positive("degree", degree)
    if degree < (least := 1 if directed else 2):
        raise InputError(f"degree must be at least {least}, that of the connecting cycle.")
    agents = arguments.count("agents", agents)
    degree = min(degree, agents - 1)
    generator = np.random.default_rng(arguments.count("seed", seed, least=0))
    cycle = generator.permutation(_nodes(agents, degree))
    extra = generator.integers(agents, size=(2, max(0, round(agents * (degree / least - 1)))))
    tails, heads = np.r_[cycle, extra[0]], np.r_[np.roll(cycle, 1), extra[1]]
    return Topology.from_edges(agents, tails, heads, directed=directed)
