"""The numbers about each team that enter the bounds."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dmdtorch import arguments
from dmdtorch.errors import InputError
from dmdtorch.geometry import (
    Ball,
    Box,
    CappedSimplex,
    Geometry,
    Penalised,
    Product,
    Simplex,
    Spectrahedron,
)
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


def _farthest(geometry: Geometry, points: Tensor) -> Tensor:
    """The largest divergence from each point to any other, which is met at an extreme point."""
    if isinstance(geometry, Product):
        pairs = zip(geometry.parts, geometry.split(points), strict=True)
        return torch.stack([_farthest(*pair) for pair in pairs]).sum(0)
    if isinstance(geometry, Simplex):
        return torch.stack([geometry.divergence(c, points) for c in _corners(geometry)]).amax(0)
    if isinstance(geometry, Box):
        return geometry.norm((points - geometry.low).maximum(geometry.high - points)) ** 2 / 2
    if isinstance(geometry, Ball):
        return (geometry.radius + geometry.norm(points - geometry.center)) ** 2 / 2
    if isinstance(geometry, CappedSimplex | Spectrahedron):
        # All their extreme points have one norm, so the farthest has the least inner product.
        return geometry.divergence(geometry.linear_minimizer(points), points)
    raise InputError(
        f"the largest divergence in {geometry!r} is not known. Build Constants yourself."
    )


def _divergences(geometry: Geometry, starts: Tensor) -> tuple[float, float]:
    """The largest divergence in the set, and from a start."""
    # In each of the known sets, one extreme point is as far from the rest as any other.
    corner = geometry.linear_minimizer(torch.ones_like(starts[:1]))
    return float(_farthest(geometry, corner)), float(_farthest(geometry, starts).max())


def _require_covered(game: Game) -> None:
    if any(game.team_sharing):
        raise InputError("the paper's bounds do not cover Private variables.")
    for name, geometry, penalty in (("x", game.x, game.x_penalty), ("y", game.y, game.y_penalty)):
        if not geometry.bounded:
            raise InputError(
                f"the paper's bounds need bounded sets, and the set of {name}, {geometry!r}, is "
                "unbounded. Use a Box or a Ball that holds the equilibrium."
            )
        if penalty is not None or isinstance(geometry, Penalised):
            raise InputError(
                f"the paper's bounds do not cover proximal steps, and {name} has a penalty. Add it "
                "to the objective and count it in lipschitz=."
            )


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
    """Both teams' constants, for mirror descent on any bounded built-in set but a polytope.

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
    _require_covered(game)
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
