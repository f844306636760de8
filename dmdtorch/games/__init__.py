"""`Game`, and the built-in games."""

from dmdtorch.games.dispatch import dispatch
from dmdtorch.games.gan import gan
from dmdtorch.games.interdiction import interdiction, interdiction_fig2
from dmdtorch.games.learned import learned
from dmdtorch.games.matrix import matrix
from dmdtorch.games.portfolio import portfolio
from dmdtorch.games.power_alloc import power_alloc
from dmdtorch.games.robust_learning import robust_learning
from dmdtorch.problem.data import pad_shards
from dmdtorch.problem.game import Game

__all__ = [
    "Game",
    "dispatch",
    "gan",
    "interdiction",
    "interdiction_fig2",
    "learned",
    "matrix",
    "pad_shards",
    "portfolio",
    "power_alloc",
    "robust_learning",
]
