"""Newton's method over a network: local derivatives, and their sums over spanning trees."""

from dmdtorch.algorithms.newton.method import Newton

__all__ = ["Newton"]
