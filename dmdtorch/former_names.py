"""Where earlier releases kept what users' subclasses import and their pickled modules name."""

import sys

from dmdtorch import precision
from dmdtorch.algorithms import agreement, base
from dmdtorch.certify import gap, reference
from dmdtorch.distributed import ranks
from dmdtorch.nn import Arena
from dmdtorch.problem import adapters, bilinear, costs, game, placed
from dmdtorch.problem.modules import batching, launch, loader, parameter, projection, team, weights
from dmdtorch.run.record import result

_MODULES = {
    "games.adapters": adapters,
    "games.bilinear": bilinear,
    "games.costs": costs,
    "games.game": game,
    "games.match": placed,
    "metrics.gap": gap,
    "metrics.reference": reference,
    "nn.batching": batching,
    "nn.launch": launch,
    "nn.loader": loader,
    "nn.module_team": team,
    "nn.parameter": parameter,
    "nn.projection": projection,
    "nn.weights": weights,
    "ranks": ranks,
    "run.result": result,
}
_ATTRIBUTES = (
    (base, "Ground", agreement.TeamSetup),
    (placed, "Match", placed.PlacedGame),
    (precision, "wide", precision.in_float64),
    (ranks.Ranks, "agree", ranks.Ranks.jointly),
    (Arena, "match", Arena.placed),
)


def install() -> None:
    """Make the former names lead to today's objects."""
    for name, module in _MODULES.items():
        sys.modules[f"dmdtorch.{name}"] = module
        package, _, leaf = f"dmdtorch.{name}".rpartition(".")
        setattr(sys.modules[package], leaf, module)
    for owner, name, value in _ATTRIBUTES:
        setattr(owner, name, value)
