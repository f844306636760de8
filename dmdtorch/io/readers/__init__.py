"""Readers of users' files: payoffs, networks, weights, returns and data sets.

Every reader returns plain NumPy or NetworkX data and raises `InputError` for a file it cannot
use. None unpickles. Formats, options and limits are listed in docs/files.md.
"""

from dmdtorch.io.readers.arcs import ArcNetwork, read_arcs
from dmdtorch.io.readers.dataset import Dataset, read_dataset
from dmdtorch.io.readers.payoffs import Payoffs, read_payoffs
from dmdtorch.io.readers.returns import Returns, read_returns
from dmdtorch.io.readers.table import Table, read_table
from dmdtorch.io.readers.topology import read_topology
from dmdtorch.io.readers.weights import read_weights

__all__ = [
    "ArcNetwork",
    "Dataset",
    "Payoffs",
    "Returns",
    "Table",
    "read_arcs",
    "read_dataset",
    "read_payoffs",
    "read_returns",
    "read_table",
    "read_topology",
    "read_weights",
]
