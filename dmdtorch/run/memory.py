"""Refusing a run that cannot fit in memory."""

import socket
from dataclasses import dataclass
from typing import Self

import torch

from dmdtorch import arguments
from dmdtorch.distributed.ranks import Ranks
from dmdtorch.problem.game import Game
from dmdtorch.problem.modules.game import ModuleGame
from dmdtorch.run.settings import Settings

_GRAPH_BYTES_PER_AGENT = 150


@dataclass(frozen=True)
class Host:
    """How many of a run's ranks draw on this machine's memory, and whether rank 0 is one."""

    local_ranks: int = 1
    all_ranks: int = 1
    leads: bool = True

    @classmethod
    def of(cls, ranks: Ranks) -> Self:
        """All ranks must call this together."""
        names = ranks.share(socket.gethostname())
        own = names[ranks.rank]
        return cls(names.count(own), ranks.size, names[0] == own)


def check_fits(
    game: Game | ModuleGame, agents: tuple[int, int], settings: Settings, host: Host
) -> None:
    """Refuse a run whose estimates cannot fit, before its graph or its state is allocated."""
    kept = sum(
        tensor.numel() > 1 for tensor in settings.algorithm.start(torch.zeros(1, 2)).values()
    )
    # The state before, during and after a block, and a round's intermediates.
    copies = (3 * kept + 3) * host.local_ranks / host.all_ranks
    if host.leads and host.local_ranks < host.all_ranks:
        # Rank 0 gathers the other hosts' agents for checkpoints and results.
        copies += kept * (1 - host.local_ranks / host.all_ranks)
    sizes = game.sizes if isinstance(game, ModuleGame) else (game.x.size, game.y.size)
    numbers = agents[0] * sizes[0] + agents[1] * sizes[1]
    # Each rank builds the whole graph.
    graphs = _GRAPH_BYTES_PER_AGENT * sum(agents) * host.local_ranks
    what = f"a run of {agents[0]:,} against {agents[1]:,} agents"
    if host.all_ranks > 1:
        what += f", with {host.local_ranks} of its {host.all_ranks} ranks on this host,"
    arguments.fits_in_memory(what, numbers * copies * settings.dtype.itemsize + graphs)
