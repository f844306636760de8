"""Convex sets, each with the mirror map that its agents step in, and penalties on them."""

from dmdtorch.geometry.ball import Ball
from dmdtorch.geometry.base import Geometry
from dmdtorch.geometry.box import Box, Orthant, Reals
from dmdtorch.geometry.module_weights import ModuleWeights
from dmdtorch.geometry.penalties import L1, Penalty
from dmdtorch.geometry.product import Product
from dmdtorch.geometry.simplex import Simplex

__all__ = [
    "L1",
    "Ball",
    "Box",
    "Geometry",
    "ModuleWeights",
    "Orthant",
    "Penalty",
    "Product",
    "Reals",
    "Simplex",
]
