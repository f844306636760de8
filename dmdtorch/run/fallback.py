"""When tracking plays in place of Newton's method."""

import warnings
from typing import NamedTuple

from dmdtorch.algorithms import Newton, Tracking
from dmdtorch.algorithms.newton import suitability
from dmdtorch.errors import DmdWarning, InputError
from dmdtorch.faults import Faults
from dmdtorch.problem.data import has_sparse
from dmdtorch.problem.game import Game
from dmdtorch.problem.placed import PlacedGame
from dmdtorch.problem.sparse_payoffs import matrices_of
from dmdtorch.run.settings import Settings

# Beyond about this many, tracking solves a sparse game sooner, even to nine digits.
_MOST_SPARSE_ACTIONS = 2000


class Handover(NamedTuple):
    """The round from which tracking played, and a clause that says why."""

    round: int
    reason: str


def _from_settings(settings: Settings) -> str | None:
    given = {
        "lr": settings.lr is not None,
        "schedule": settings.schedule != "constant",
        "geometry": settings.geometry is not None,
    }
    if name := next((name for name, chosen in given.items() if chosen), None):
        return f"it finds its own steps, and takes no {name}"
    return "its rounds cannot be compiled" if settings.engine == "compiled" else None


def _from_payoffs(settings: Settings, game: Game) -> str | None:
    sparse = matrices_of(game.splits[0].objective)
    return _if_dense(settings, game, "the sparse payoffs") if sparse else None


def _from_data(settings: Settings, placed: PlacedGame) -> str | None:
    """Newton's method suits a bilinear game, whose second derivatives it takes only once."""
    sparse = any(has_sparse(data) for costs in placed.costs for data in costs.arguments)
    if not placed.ranks.any(sparse) or all(placed.linear):
        return None
    return _if_dense(settings, placed.game, "the sparse data")


def _if_dense(settings: Settings, game: Game, what: str) -> str | None:
    """Newton's method makes a sparse game dense. Whoever asked for it by name is only warned."""
    if (size := game.x.size + game.y.size) <= _MOST_SPARSE_ACTIONS:
        return None
    cause = f"{what} into a dense matrix of {size:,} rows, {8e-6 * size**2:,.0f} MB"
    if isinstance(settings.algorithm, Newton) and settings.algorithm.fallback:
        return f"it would turn {cause}"
    warnings.warn(f"Newton's method turns {cause}. Tracking does not.", DmdWarning, stacklevel=7)
    return None


def before_placing(settings: Settings, game: Game, agents: tuple[int, int]) -> Handover | None:
    """`_give_way` for what is known before anything is allocated."""
    faults = Faults(settings.faults)
    reason = suitability.from_description(game, agents, faults, settings.device)
    return _give_way(settings, _from_settings(settings) or reason or _from_payoffs(settings, game))


def after_placing(settings: Settings, placed: PlacedGame, *, convex: bool) -> Handover | None:
    """`_give_way` for what the sets and the objective show."""
    if not convex:
        return _give_way(settings, "the game is not convex-concave")
    reason = suitability.from_sets(placed) or _from_data(settings, placed)
    return _give_way(settings, reason or suitability.from_objective(placed))


def _give_way(settings: Settings, reason: str | None) -> Handover | None:
    """If there is a reason why Newton's method does not fit, choose tracking or refuse the run."""
    if reason is None:
        return None
    assert isinstance(settings.algorithm, Newton)
    if not settings.algorithm.fallback:
        raise InputError(
            f"Newton's method does not fit this run: {reason}. Use algorithm=tracking, or let "
            "solve choose."
        )
    settings.algorithm = Tracking()
    return Handover(0, f"Newton's method does not fit: {reason}")
