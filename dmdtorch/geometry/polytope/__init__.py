"""Sets given by linear constraints, and the active-set method that steps in them."""

from dmdtorch.geometry.polytope.polytope import Polytope

__all__ = ["Polytope"]
