"""The paper's constants and bounds, as functions of a game and a network."""

from dmdtorch.theory.bounds import consensus_bound, regret_bound, value_error_bound
from dmdtorch.theory.graph_constants import Mixing, mixing
from dmdtorch.theory.team_constants import Constants, constants

__all__ = [
    "Constants",
    "Mixing",
    "consensus_bound",
    "constants",
    "mixing",
    "regret_bound",
    "value_error_bound",
]
