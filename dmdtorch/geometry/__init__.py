"""Convex sets, each with the mirror map that its agents step in, and penalties on them."""

from dmdtorch.geometry.ball import Ball
from dmdtorch.geometry.base import Geometry, Penalised
from dmdtorch.geometry.box import Box, Orthant, Reals
from dmdtorch.geometry.capped_simplex import CappedSimplex
from dmdtorch.geometry.module_weights import ModuleWeights
from dmdtorch.geometry.penalties import L1, Penalty
from dmdtorch.geometry.polytope import Polytope
from dmdtorch.geometry.private import Private
from dmdtorch.geometry.product import Product
from dmdtorch.geometry.simplex import Simplex
from dmdtorch.geometry.spectrahedron import Spectrahedron

__all__ = [
    "L1",
    "Ball",
    "Box",
    "CappedSimplex",
    "Geometry",
    "ModuleWeights",
    "Orthant",
    "Penalised",
    "Penalty",
    "Polytope",
    "Private",
    "Product",
    "Reals",
    "Simplex",
    "Spectrahedron",
]
