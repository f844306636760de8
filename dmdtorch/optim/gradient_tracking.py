"""The exact method as an optimizer."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from dmdtorch.algorithms.agreement import Agreement, TeamSetup
from dmdtorch.algorithms.pair import Pair, paired, parted
from dmdtorch.algorithms.teams import Teams
from dmdtorch.algorithms.tracking import Tracking
from dmdtorch.errors import InputError
from dmdtorch.nn.arena import Arena
from dmdtorch.optim.base import GeometricOptimizer
from dmdtorch.run.record import upgrade
from dmdtorch.run.settings import Settings


class GradientTracking(GeometricOptimizer):
    """Optimistic gradient tracking with restarts; `algorithms.Tracking` gives the equations.

    It takes the arena, not its parameters, because it gossips over the arena's links. There is
    one parameter group for each team, and each team's average is in `state[p]["average"]`.
    A group added later belongs to no team; its parameters take plain steps of its `lr`.

    Args:
        arena: whose estimates to move.
        lr: the first step size; by default, found by probing the game.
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
        agreement = self._agreed(lr_given=lr is not None)
        first, second = Settings(lr=agreement.lr if lr is None else lr).team_lr
        groups = [
            {"params": [arena.x], "team": 0, "lr": first},
            {"params": [arena.y], "team": 1, "lr": second},
        ]
        super().__init__(groups, {"lr": first} | _stored(agreement))
        for parameter in (arena.x, arena.y):
            self.state[parameter] = self.algorithm.start(parameter.detach().clone())
        self._adopt(agreement)

    def _agreed(self, *, lr_given: bool) -> Agreement:
        agreement = self.algorithm.agree(self.arena.placed, self.arena.communication)
        # Agents with one cost in the game may still differ in the loss that the loop builds.
        return dataclasses.replace(agreement, lr_given=lr_given, alike=False)

    def _adopt(self, agreement: Agreement) -> None:
        self.arena.exchanges, self.arena.spectra = agreement.exchanges, agreement.spectra
        self._setups: dict[Any, list[TeamSetup]] = {}

    def __getstate__(self) -> dict[str, Any]:
        own = {"arena": self.arena, "algorithm": self.algorithm, "_setups": {}}
        return super().__getstate__() | own

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        saved = upgrade.optimizer_state(state_dict, self.algorithm)
        for parameter, stored in zip((self.arena.x, self.arena.y), saved["teams"], strict=True):
            # Torch casts every entry to the parameter's dtype, which would narrow the average.
            like = self.algorithm.start(parameter.detach())
            if like.keys() != stored.keys():
                raise InputError(
                    "this state is from a GradientTracking with other switches. Pass the same ones."
                )
            self.state[parameter] = {n: stored[n].to(like[n], copy=True) for n in like}
        agreed = saved["agreement"]
        agreement = Agreement(**agreed) if agreed else self._agreed(lr_given=False)
        for group in self.param_groups:
            group.update(_stored(agreement))
        self._adopt(agreement)

    def moved(self, parameter: Any, gradient: Tensor, group: dict[str, Any]) -> Tensor:
        geometry = getattr(parameter, "geometry", None)
        if geometry is None:
            return parameter - group["lr"] * gradient
        return geometry.step(parameter, gradient, group["lr"])

    def move(self, due: Sequence[tuple[Any, dict[str, Any]]]) -> None:
        super().move([(parameter, group) for parameter, group in due if "team" not in group])
        if any("team" in group for _, group in due):
            self._move_teams()

    def _teams(self, states: list[dict[str, Tensor]]) -> Teams:
        arena, like = self.arena, self.arena.x.detach()
        place = (like.dtype, like.device)
        if place not in self._setups:
            agreement = Agreement(**self.param_groups[0]["agreement"])
            self._setups[place] = [
                TeamSetup(team.geometry.with_mirror(self.algorithm.mirror), agreement, like)
                for team in (arena.team1, arena.team2)
            ]
        lr = Pair(*(float(group["lr"]) for group in self.param_groups[:2]))
        setups = self._setups[place]
        return Teams(arena.placed, arena.communication, setups, states, arena.round, lr, arena.seed)

    def _move_teams(self) -> None:
        """Both teams at once, since the step rules of each listen to the other."""
        parameters, inboxes = (self.arena.x, self.arena.y), self.arena.inboxes
        gradients = []
        for parameter, inbox in zip(parameters, inboxes, strict=True):
            gradient = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad
            # The arena's loss is weighted for mirror descent; the tracker needs the plain gradient.
            gradients.append(gradient * (1 if inbox.mass is None else inbox.mass))
        states = [self.state[parameter] for parameter in parameters]
        state = self.algorithm.advance(
            paired(*states), self._teams(states), Pair(*inboxes), Pair(*gradients)
        )
        for parameter, own in zip(parameters, parted(state), strict=True):
            self.state[parameter] = own
            if parameter.grad is not None:
                parameter.copy_(own["estimate"])


def _stored(agreement: Agreement) -> dict[str, Any]:
    """What each parameter group carries into the `state_dict`."""
    return {"format": upgrade.FORMAT, "agreement": dataclasses.asdict(agreement)}
