"""Starting a run from an earlier answer."""

import copy
from typing import Any

import torch
from torch import Tensor

from dmdtorch import arguments
from dmdtorch.errors import InputError
from dmdtorch.geometry import Geometry
from dmdtorch.geometry.private import Sharing
from dmdtorch.problem.game import Game
from dmdtorch.problem.placed import geometries
from dmdtorch.run.record.result import Result
from dmdtorch.run.settings import Settings

# Multiplicative steps never raise a weight of 0, so the usual start keeps this share.
_SEEDED_SHARE = 1e-6


def started_from(start: Result | tuple[Any, Any], game: Game, settings: Settings) -> Game:
    """A copy of `game` in which all agents start at that answer, or at the nearest feasible one."""
    if isinstance(start, Result):
        listed = start.game.listed_actions()
        if listed is not None and game.listed_actions() is not None:
            if game.y_names != start.game.y_names:
                raise InputError(
                    "start is the result of a game in which team 2 has other actions, so team 1's "
                    "list of actions does not carry over."
                )
            game = game.with_actions(listed)
        start = (start.x, start.y)
    if not (isinstance(start, tuple | list) and len(start) == 2):
        raise InputError(
            f"start must be an earlier Result or a pair (x, y), not a {type(start).__name__}. "
            "To go on with the run in a folder, use resume=."
        )
    sets = geometries(game, settings.algorithm.mirror, settings.geometry)
    started = copy.copy(game)
    started.starts = (_point("x", start[0], sets[0]), _point("y", start[1], sets[1]))
    return started


def _point(name: str, value: Any, geometry: Geometry) -> Tensor:
    point = torch.atleast_1d(arguments.finite_tensor(f"start's {name}", value))
    rows = Sharing.of(geometry) and point.ndim > len(geometry.shape)
    shape = (
        (*(geometry._agent_axis or point.shape[:1]), *geometry.shape) if rows else geometry.shape
    )
    if point.shape != tuple(shape):
        raise InputError(
            f"start's {name} has shape {tuple(point.shape)}, and this game's {name} has shape "
            f"{tuple(shape)}. Start from the answer of a game of the same size."
        )
    point = geometry.project(point)
    return point.lerp(geometry.start(), _SEEDED_SHARE) if geometry.entropic_simplices else point
