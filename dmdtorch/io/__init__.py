"""Games and networks from users' files."""

from dmdtorch.io.loaders import load_custom, load_interdiction, load_matrix, load_network
from dmdtorch.io.table_games import load_classifier, load_portfolio, load_robust_learning

__all__ = [
    "load_classifier",
    "load_custom",
    "load_interdiction",
    "load_matrix",
    "load_network",
    "load_portfolio",
    "load_robust_learning",
]
