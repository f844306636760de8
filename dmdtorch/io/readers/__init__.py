"""Readers of users' files (docs/files.md). Each takes the options of `Source`, and returns plain
NumPy or NetworkX data with `readings` that say what was read. None unpickles.
"""

from dmdtorch.io.readers.dataset import Dataset, read_dataset
from dmdtorch.io.readers.formats import read_table
from dmdtorch.io.readers.generators import read_generators
from dmdtorch.io.readers.networks import ArcNetwork, read_arcs, read_topology, read_weights
from dmdtorch.io.readers.payoffs import Payoffs, read_payoffs
from dmdtorch.io.readers.returns import Returns, read_returns
from dmdtorch.io.readers.table import Table

__all__ = ["ArcNetwork", "Dataset", "Payoffs", "Returns", "Table", "read_arcs", "read_dataset"]
__all__ += ["read_generators", "read_payoffs", "read_returns", "read_table", "read_topology"]
__all__ += ["read_weights"]
