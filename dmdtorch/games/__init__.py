"""`Game`, and the built-in games."""

from dmdtorch.games.game import Game
from dmdtorch.games.interdiction import interdiction, interdiction_fig2
from dmdtorch.games.matrix import matrix
from dmdtorch.games.power_alloc import power_alloc

__all__ = ["Game", "interdiction", "interdiction_fig2", "matrix", "power_alloc"]
