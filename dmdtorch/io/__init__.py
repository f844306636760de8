"""Games and networks from users' files."""

from dmdtorch.io.loaders import load_custom, load_interdiction, load_matrix, load_network

__all__ = ["load_custom", "load_interdiction", "load_matrix", "load_network"]
