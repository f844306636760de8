"""W(0), W(1), …: which matrix a round uses."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from torch import Tensor

from dmdtorch.errors import InputError
from dmdtorch.graphs.weights import Rule, as_topology, is_graph


class Periodic:
    """Round k uses graph k mod K. Each is a graph or a weight matrix; a plain list means this."""

    def __init__(self, graphs: Iterable[Any]) -> None:
        self.graphs = list(graphs)


class Pool:
    """Each round uses one of the graphs, drawn uniformly from the run's seed and the round."""

    def __init__(self, graphs: Iterable[Any]) -> None:
        self.graphs = list(graphs)


@dataclass(frozen=True)
class WeightSequence:
    """One of a network's four sequences, checked against Assumption 2.

    Attributes:
        matrices: the period, the pool, or the first rounds of a function of k.
        pooled: whether rounds draw from `matrices` at random.
        function: gives the checked W(k), where there is no finite list.
        push_sum: whether only the columns sum to 1, so that agents must carry a mass.
        names: the agents' names, where a graph had them.
        within_team: false for the links between the teams.
    """

    matrices: tuple[sparse.csr_array, ...]
    pooled: bool = False
    function: Callable[[int], sparse.csr_array] | None = None
    push_sum: bool = False
    names: tuple[str, ...] | None = None
    within_team: bool = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrices[0].shape

    @property
    def fixed(self) -> bool:
        """Whether every round has the same matrix."""
        return len(self.matrices) == 1 and self.function is None

    @property
    def symmetric(self) -> bool:
        """Whether every W(k) is known to be symmetric."""
        return not self.function and all(abs(w - w.T).max() < 1e-14 for w in self.matrices)


def members(graphs: Any) -> list[Any]:
    """The graphs or matrices in a fixed graph, a list, a [K, n, n] array, a period or a pool."""
    if isinstance(graphs, Periodic | Pool):
        return graphs.graphs
    if isinstance(graphs, list | tuple):
        rows_of_one_matrix = graphs and not is_graph(graphs[0]) and _rank(graphs[0]) == 1
        return [graphs] if rows_of_one_matrix else list(graphs)
    return list(graphs) if getattr(graphs, "ndim", None) == 3 else [graphs]


def _rank(value: Any) -> int:
    if isinstance(value, list | tuple):
        return 1 + (_rank(value[0]) if value else 0)
    return getattr(value, "ndim", 0)


def names_of(graph: Any) -> tuple[str, ...] | None:
    return as_topology(graph).names if is_graph(graph) else None


def as_matrix(value: Any, rule: Rule, what: str) -> sparse.csr_array:
    """A private CSR copy of a weight matrix in any form, or of the weights `rule` gives a graph."""
    if is_graph(value):
        value = rule(value)
    if isinstance(value, Tensor):
        value = value.detach().cpu()
        if value.is_sparse or value.is_sparse_csr:
            value = value.to_sparse_coo().coalesce()
            value = sparse.coo_array((value.values().numpy(), value.indices().numpy()), value.shape)
    try:
        if not sparse.issparse(value):
            value = np.asarray(value.numpy() if isinstance(value, Tensor) else value, np.float64)
        if value.ndim != 2 or 0 in value.shape:
            raise ValueError(f"the shape is {value.shape}")
        matrix = sparse.csr_array(value, dtype=np.float64, copy=True)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be a graph or a matrix of numbers: {error}.") from None
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix
