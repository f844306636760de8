"""Games and networks from users' files."""

import importlib
from types import ModuleType

from dmdtorch.io.generators import load_dispatch
from dmdtorch.io.loaders import load_custom, load_interdiction, load_matrix, load_network
from dmdtorch.io.table_games import load_classifier, load_portfolio, load_robust_learning

__all__ = [
    "load_classifier",
    "load_custom",
    "load_dispatch",
    "load_interdiction",
    "load_matrix",
    "load_network",
    "load_portfolio",
    "load_robust_learning",
]


def __getattr__(name: str) -> ModuleType:
    if name != "readers":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f"{__name__}.readers")
