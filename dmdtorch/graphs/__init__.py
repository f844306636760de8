"""Who hears whom: topologies, weight rules, and sequences W(k)."""

from dmdtorch.graphs.network import Network
from dmdtorch.graphs.sequence import Periodic, Pool
from dmdtorch.graphs.topology import (
    Topology,
    complete,
    exponential,
    grid,
    path,
    random,
    ring,
    star,
)
from dmdtorch.graphs.weights import (
    algebraic_connectivity,
    laplacian,
    metropolis,
    push_sum,
    with_connectivity,
)

__all__ = [
    "Network",
    "Periodic",
    "Pool",
    "Topology",
    "algebraic_connectivity",
    "complete",
    "exponential",
    "grid",
    "laplacian",
    "metropolis",
    "path",
    "push_sum",
    "random",
    "ring",
    "star",
    "with_connectivity",
]
