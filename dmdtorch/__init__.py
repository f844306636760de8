"""Distributed no-regret learning in two-team zero-sum games."""

from dmdtorch import (
    algorithms,
    errors,
    faults,
    former_names,
    games,
    geometry,
    graphs,
    io,
    metrics,
    nn,
    optim,
    theory,
)
from dmdtorch.games import Game
from dmdtorch.geometry import (
    L1,
    Ball,
    Box,
    CappedSimplex,
    Geometry,
    ModuleWeights,
    Orthant,
    Penalty,
    Polytope,
    Private,
    Product,
    Reals,
    Simplex,
    Spectrahedron,
)
from dmdtorch.graphs import Network
from dmdtorch.problem.modules.game import ModuleGame
from dmdtorch.run import Comparison, Result, compare, solve, train

former_names.install()

__version__ = "0.1.0"

__all__ = [
    "L1",
    "Ball",
    "Box",
    "CappedSimplex",
    "Comparison",
    "Game",
    "Geometry",
    "ModuleGame",
    "ModuleWeights",
    "Network",
    "Orthant",
    "Penalty",
    "Polytope",
    "Private",
    "Product",
    "Reals",
    "Result",
    "Simplex",
    "Spectrahedron",
    "algorithms",
    "compare",
    "errors",
    "faults",
    "games",
    "geometry",
    "graphs",
    "io",
    "metrics",
    "nn",
    "optim",
    "solve",
    "theory",
    "train",
]
