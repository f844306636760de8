"""The numbers about each team that enter the bounds."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dmdtorch import arguments
from dmdtorch.errors import InputError
from dmdtorch.geometry import Ball, Box, Geometry, Simplex
from dmdtorch.graphs import Network
from dmdtorch.problem.game import Game
from dmdtorch.problem.placed import PlacedGame, geometries
from dmdtorch.theory.graph_constants import Mixing, mixing


@dataclass(frozen=True)
class Constants:
    """One team's constants, in the norm in which its mirror map is strongly convex.

    Attributes:
        mixing: n, η, B, Γ and θ.
        modulus: σ, the mirror map's strong convexity.
        lipschitz: L_{l,1}, of every agent's cost in the team's own action.
        rival_lipschitz: L_{l,2}, of every agent's cost in the rival's action.
        start_norm: Λ, the largest norm of an agent's start.
        divergence: Υ², the largest divergence between two points; infinite with entropy.
        start_divergence: the largest from an agent's start. It serves as Υ² at a constant step.
    """

    mixing: Mixing
    modulus: float
    lipschitz: float
    rival_lipschitz: float
    start_norm: float
    divergence: float
    start_divergence: float


def _corners(simplex: Simplex) -> Tensor:
    return simplex.total * torch.eye(simplex.dim, dtype=torch.float64)


def _divergences(geometry: Geometry, starts: Tensor) -> tuple[float, float]:
    """The largest divergence in the set, and from a start. Both are met at extreme points."""
    if isinstance(geometry, Simplex):
        corners = _corners(geometry)
        across = geometry.divergence(corners, corners[0]).max()
        return float(across), max(float(geometry.divergence(c, starts).max()) for c in corners)
    if isinstance(geometry, Box):
        width = geometry.norm(geometry.high - geometry.low)
        reach = geometry.norm((starts - geometry.low).maximum(geometry.high - starts))
    elif isinstance(geometry, Ball):
        width = starts.new_tensor(2 * geometry.radius)
        reach = geometry.radius + geometry.norm(starts - geometry.center)
    else:
        raise InputError(
            f"the largest divergence in {geometry!r} is not known. Build Constants yourself."
        )
    return float(width) ** 2 / 2, float(reach.max()) ** 2 / 2


def _steepest(placed: PlacedGame, team: int, side: int) -> float:
    """The largest dual norm of an agent's gradient in x (side 0) or y (side 1), if bilinear.

    That gradient is affine in the other side's action, so its norm peaks at a corner.
    """
    rival = placed.sets[1 - side]
    if not (isinstance(rival, Simplex) and placed.linear[side]):
        raise InputError(
            "Lipschitz constants are worked out only for bilinear games on simplices. "
            "Pass lipschitz=, a bound on the dual norm of every agent's gradients."
        )
    agents, steepest = placed.agents[team], 0.0
    own = placed.sets[side].start().expand(agents, -1)
    for corner in _corners(rival):
        pair = [own, corner.expand(agents, -1)]
        slopes = placed.agent_gradients(team, *(pair[::-1] if side else pair))[side]
        steepest = max(steepest, float(placed.sets[side].dual_norm(slopes).max()))
    return steepest


def constants(
    game: Game, network: Network, *, geometry: str | None = None, lipschitz: float | None = None
) -> tuple[Constants, Constants]:
    """Both teams' constants, for mirror descent on simplices, boxes or balls.

    Args:
        game: a convex-concave game.
        network: who hears whom.
        geometry: "entropy" or "euclidean" for every simplex, as in `train`.
        lipschitz: one bound for all four Lipschitz constants; needed unless it is a matrix game.

    >>> from dmdtorch.games import matrix
    >>> team1, _ = constants(matrix([[1, -3], [-1, 1]]), Network.ring(4))
    >>> team1.lipschitz, team1.divergence, round(team1.start_divergence, 4)
    (3.0, inf, 0.6931)
    """
    given = None if lipschitz is None else arguments.positive("lipschitz", lipschitz)
    sets = geometries(game, "entropy", geometry)
    placed = PlacedGame(game, network.agents, sets, torch.empty(0, dtype=torch.float64))

    def of_team(team: int, graphs: Mixing) -> Constants:
        starts = placed.start(team)
        return Constants(
            graphs,
            sets[team].modulus,
            given or _steepest(placed, team, team),
            given or _steepest(placed, team, 1 - team),
            float(sets[team].norm(starts).max()),
            *_divergences(sets[team], starts),
        )

    first, second = mixing(network)
    return of_team(0, first), of_team(1, second)
