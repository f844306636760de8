"""Refusing a run that cannot fit in memory."""

import torch

from dmdtorch import arguments
from dmdtorch.problem.game import Game
from dmdtorch.run.settings import Settings


def check_fits(game: Game, agents: tuple[int, int], settings: Settings, processes: int = 1) -> None:
    """Refuse a run whose estimates cannot fit, before its graph or its state is allocated."""
    state = settings.algorithm.start(torch.zeros(1, 2))
    # The state before, during and after a block, and a round's intermediates.
    copies = 3 * sum(tensor.numel() > 1 for tensor in state.values()) + 3
    numbers = (agents[0] * game.x.size + agents[1] * game.y.size) / processes
    size = numbers * copies * settings.dtype.itemsize + 150 * sum(agents)
    arguments.fits_in_memory(f"a run of {agents[0]:,} against {agents[1]:,} agents", size)
