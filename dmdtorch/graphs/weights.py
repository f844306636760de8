"""Rules that turn a graph into a mixing matrix W."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from dmdtorch import arguments
from dmdtorch.errors import InputError
from dmdtorch.graphs.topology import Topology

Rule = Callable[[Any], sparse.csr_array]


def is_graph(value: object) -> bool:
    """True of a `Topology` and of a NetworkX graph, without importing NetworkX."""
    return isinstance(value, Topology) or hasattr(value, "is_directed")


def as_topology(graph: Any) -> Topology:
    if not is_graph(graph):
        raise InputError(f"expected a Topology or a NetworkX graph, not {type(graph).__name__}.")
    return graph if isinstance(graph, Topology) else Topology.from_networkx(graph)


def with_self_weights(links: sparse.csr_array) -> sparse.csr_array:
    """Add to the diagonal whatever each row lacks of 1."""
    return sparse.csr_array(links + sparse.diags_array(1 - links.sum(axis=1)))


def metropolis(graph: Any) -> sparse.csr_array:
    """w_ij = 1 / (1 + max(d_i, d_j)) on each link of an undirected graph, d being the degrees.

    >>> from dmdtorch.graphs import ring
    >>> metropolis(ring(4)).toarray()[0].round(2).tolist()
    [0.33, 0.33, 0.0, 0.33]
    """
    topology = as_topology(graph)
    if topology.directed:
        raise InputError("Metropolis weights need an undirected graph. Use push_sum weights.")
    links = topology.adjacency.copy()
    degree = np.diff(links.indptr)
    links.data = 1 / (1 + np.maximum(degree.repeat(degree), degree[links.indices]))
    return with_self_weights(links)


def laplacian(graph: Any, step: float | None = None) -> sparse.csr_array:
    """W = I − step·L, with L the Laplacian. By default step = 1 / (1 + the largest degree)."""
    adjacency = as_topology(graph).adjacency
    largest = adjacency.sum(axis=1).max()
    step = 1 / (1 + largest) if step is None else arguments.positive("the Laplacian step", step)
    if step * largest >= 1:
        raise InputError(
            f"a Laplacian step of {step:g} leaves an agent no weight on itself. "
            f"Use a step below {1 / largest:g}."
        )
    return with_self_weights(step * adjacency)


def push_sum(graph: Any) -> sparse.csr_array:
    """Each sender splits equally among itself and its listeners, so that columns sum to 1."""
    topology = as_topology(graph)
    links = sparse.csr_array(topology.adjacency + sparse.eye_array(topology.agents))
    links.data = 1 / np.bincount(links.indices)[links.indices]
    return links


def _suited(graph: Any) -> sparse.csr_array:
    topology = as_topology(graph)
    return push_sum(topology) if topology.directed else metropolis(topology)


def weight_rule(weights: str | Rule) -> Rule:
    """The rule of this name. "auto" is Metropolis, or push-sum on a directed graph."""
    if callable(weights):
        return weights
    rules: dict[str, Rule] = {
        "auto": _suited,
        "metropolis": metropolis,
        "laplacian": laplacian,
        "push_sum": push_sum,
    }
    return rules[arguments.choice("weights", weights, rules)]


def algebraic_connectivity(graph: Any) -> float:
    """λ₂, the second smallest eigenvalue of an undirected graph's Laplacian."""
    topology = as_topology(graph)
    if topology.directed or topology.agents < 2:
        raise InputError("algebraic connectivity needs an undirected graph of two or more agents.")
    matrix = sparse.diags_array(topology.adjacency.sum(axis=1)) - topology.adjacency
    if topology.agents <= 500:
        return float(np.linalg.eigvalsh(matrix.toarray())[1])
    from scipy.sparse.linalg import eigsh

    start = np.random.default_rng(0).normal(size=topology.agents)
    return float(eigsh(matrix.tocsc(), 2, sigma=-1e-9, v0=start, return_eigenvectors=False).max())


def with_connectivity(graph: Any, connectivity: float) -> Topology:
    """The graph with all link strengths scaled so that λ₂ equals `connectivity`.

    Strengths reach W only through `laplacian`; give it one fixed `step` to compare graphs.

    >>> from dmdtorch.graphs import ring
    >>> round(algebraic_connectivity(with_connectivity(ring(6), 0.4)), 12)
    0.4
    """
    topology = as_topology(graph)
    present = algebraic_connectivity(topology)
    if present < 1e-13:
        raise InputError("the graph is not connected, so no scaling gives it a positive λ₂.")
    scale = arguments.positive("connectivity", connectivity) / present
    return Topology(scale * topology.adjacency, topology.names)
