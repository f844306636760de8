"""What the optimizers that play an arena's round share."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from dmdtorch.algorithms import Algorithm, Pair
from dmdtorch.algorithms.agreement import Agreement
from dmdtorch.engines.round import Round, agreed
from dmdtorch.errors import InputError
from dmdtorch.geometry import Geometry
from dmdtorch.graphs.communication import State
from dmdtorch.nn.base_arena import BaseArena, Connection
from dmdtorch.optim.base import GeometricOptimizer
from dmdtorch.run.record import upgrade
from dmdtorch.run.settings import Settings


class ArenaOptimizer(GeometricOptimizer):
    """Holds an algorithm's state for an arena, with one parameter group for each team.

    A group added later belongs to no team; its parameters take plain steps of its `lr`.
    """

    _known: tuple[Connection, Round] | None = None

    def __init__(self, arena: BaseArena, algorithm: Algorithm, lr: Any) -> None:
        self.arena, self.algorithm = arena, algorithm
        given = None if lr is None else Settings(lr=lr).team_lr
        agreement, stacks = self._agreed(given), arena.stacks()
        sizes = given or (agreement.lr, agreement.lr)
        groups = [
            {"params": list(own.parameters.values()), "team": team, "lr": sizes[team]}
            for team, own in enumerate(stacks)
        ]
        super().__init__(groups, {"lr": sizes[0]} | _stored(agreement))
        for key, own in zip(self._keys(), stacks, strict=True):
            self.state[key] = algorithm.start(own.read())
        self._adopt(agreement)

    def _agreed(self, lr: tuple[float, float] | None) -> Agreement:
        return agreed(self.algorithm, self.arena.placed, self.arena.communication, lr)

    def _adopt(self, agreement: Agreement) -> None:
        for group in self.param_groups:
            group.update(_stored(agreement))
        self._known = None

    def _keys(self) -> list[Any]:
        """Each team's state stands under its first parameter, if it has one."""
        groups = self.param_groups[:2]
        return [next(iter(group["params"]), f"team{group['team'] + 1}") for group in groups]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"arena": self.arena, "algorithm": self.algorithm}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        saved = upgrade.optimizer_state(state_dict, self.algorithm)
        likes = [self.algorithm.start(own.read()) for own in self.arena.stacks()]
        for like, stored in zip(likes, saved["teams"], strict=True):
            if like.keys() != stored.keys() or like["estimate"].shape != stored["estimate"].shape:
                raise InputError(
                    "this state is from another arena or algorithm, or from one with other "
                    "switches. Pass the same ones."
                )
        super().load_state_dict(state_dict)
        # Torch casts every entry to the parameter's dtype, which would narrow an average.
        for key, like, stored in zip(self._keys(), likes, saved["teams"], strict=True):
            self.state[key] = {name: stored[name].to(like[name], copy=True) for name in like}
        self._adopt(Agreement(**saved["agreement"]) if saved["agreement"] else self._agreed(None))

    def moved(self, parameter: Any, gradient: Tensor, group: dict[str, Any]) -> Tensor:
        geometry = getattr(parameter, "geometry", None)
        if geometry is None:
            return parameter - group["lr"] * gradient
        return geometry.step(parameter, gradient, group["lr"])

    def _new_round(self, exchange: Round, agreement: Agreement, sets: Sequence[Geometry]) -> Round:
        placed, seed = exchange.placed, self.arena.seed
        return Round(placed, exchange.communication, self.algorithm, agreement, seed, sets)

    @property
    def _round(self) -> Round:
        connection = self.arena.connection
        if self._known is None or self._known[0] is not connection:
            exchange = connection.exchange
            sets = [own.with_mirror(self.algorithm.mirror) for own in exchange.placed.sets]
            agreement = Agreement(**self.param_groups[0]["agreement"])
            self._known = connection, self._new_round(exchange, agreement, sets)
        return self._known[1]

    @property
    def _lr(self) -> Pair:
        return Pair(*(float(group["lr"]) for group in self.param_groups[:2]))

    def _keep(self, states: Sequence[State]) -> None:
        for key, own in zip(self._keys(), self.arena.remember(states), strict=True):
            self.state[key] = own


def _stored(agreement: Agreement) -> dict[str, Any]:
    """What each parameter group carries into the `state_dict`."""
    return {"format": upgrade.FORMAT, "agreement": dataclasses.asdict(agreement)}
