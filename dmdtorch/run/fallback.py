"""When tracking plays in place of Newton's method."""

import warnings
from typing import NamedTuple

from dmdtorch.algorithms import Newton, Tracking
from dmdtorch.algorithms.newton import suitability
from dmdtorch.errors import DmdWarning, InputError
from dmdtorch.faults import Faults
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
    """Newton's method makes sparse payoffs dense. Whoever asked for it by name is only warned."""
    size = game.x.size + game.y.size
    if size <= _MOST_SPARSE_ACTIONS or not matrices_of(game.splits[0].objective):
        return None
    cause = f"the sparse payoffs into a dense matrix of {size:,} rows, {8e-6 * size**2:,.0f} MB"
    if isinstance(settings.algorithm, Newton) and settings.algorithm.fallback:
        return f"it would turn {cause}"
    warnings.warn(
        f"Newton's method turns {cause}. Tracking keeps them sparse.", DmdWarning, stacklevel=6
    )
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
    return _give_way(settings, suitability.from_sets(placed) or suitability.from_objective(placed))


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
