"""The exact method as an optimizer."""

import dataclasses
from typing import Any

from torch import Tensor

from dmdtorch.algorithms.base import Agreement, TeamSetup
from dmdtorch.algorithms.tracking import Tracking
from dmdtorch.errors import InputError
from dmdtorch.nn.arena import Arena
from dmdtorch.optim.base import GeometricOptimizer


class GradientTracking(GeometricOptimizer):
    """Optimistic gradient tracking with restarts; `algorithms.Tracking` gives the equations.

    It takes the arena, not its parameters, because it gossips over the arena's links. There is
    one parameter group for each team, and each team's average is in `state[p]["average"]`.

    Args:
        arena: whose estimates to move.
        lr: the first step size; by default, chosen from the game and the network.
        **parts: the switches of `algorithms.Tracking`.

    >>> import dmdtorch as dmd
    >>> model = dmd.nn.Arena(dmd.games.power_alloc(), dmd.Network.ring(6))
    >>> optimizer = GradientTracking(model)
    >>> for k in range(5000):
    ...     optimizer.zero_grad()
    ...     model.mix(k)
    ...     model().backward()
    ...     optimizer.step()
    ...     if model.gap() < 1e-9:
    ...         break
    >>> model.gap() < 1e-9
    True
    """

    def __init__(self, arena: Arena, lr: float | None = None, **parts: Any) -> None:
        if not isinstance(arena, Arena):
            raise InputError("GradientTracking takes the Arena itself: GradientTracking(model).")
        self.arena, self.algorithm = arena, Tracking(**parts)
        agreement = self.algorithm.agree(arena.placed, arena.communication)
        arena.exchanges = agreement.exchanges
        groups = [{"params": [p], "team": team} for team, p in enumerate((arena.x, arena.y))]
        defaults = {
            "lr": agreement.lr if lr is None else lr,
            "agreement": dataclasses.asdict(agreement),
        }
        super().__init__(groups, defaults)
        for parameter in (arena.x, arena.y):
            self.state[parameter] = self.algorithm.start(parameter.detach().clone())
        self._setups: dict[Any, TeamSetup] = {}

    def __getstate__(self) -> dict[str, Any]:
        own = {"arena": self.arena, "algorithm": self.algorithm, "_setups": {}}
        return super().__getstate__() | own

    def moved(self, parameter: Any, gradient: Tensor, group: dict[str, Any]) -> Tensor:
        place = (group["team"], parameter.dtype, parameter.device, *group["agreement"].values())
        if place not in self._setups:
            geometry = parameter.geometry.with_mirror(self.algorithm.mirror)
            self._setups[place] = TeamSetup(
                geometry, Agreement(**group["agreement"]), gradient.new_empty(0)
            )
        inbox = self.arena.inboxes[group["team"]]
        # The arena's loss is weighted for mirror descent; the tracker needs the plain gradient.
        gradient = gradient.clone() if inbox.mass is None else gradient * inbox.mass
        state = self.algorithm.update(
            self.state[parameter], inbox, gradient, group["lr"], self._setups[place]
        )
        self.state[parameter] = state
        return state["estimate"]
