"""Convex sets, each with the mirror map that its agents step in."""

from dmdtorch.geometry.ball import Ball
from dmdtorch.geometry.base import Geometry
from dmdtorch.geometry.box import Box
from dmdtorch.geometry.module_weights import ModuleWeights
from dmdtorch.geometry.product import Product
from dmdtorch.geometry.simplex import Simplex

__all__ = ["Ball", "Box", "Geometry", "ModuleWeights", "Product", "Simplex"]
