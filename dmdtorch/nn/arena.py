"""Both teams and their network as one module."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from dmdtorch.certify import checks
from dmdtorch.certify.gap import certificate, feasible, value, whole_action
from dmdtorch.errors import DmdWarning, NumericalError
from dmdtorch.faults import Fault
from dmdtorch.graphs import Network
from dmdtorch.nn.base_arena import BaseArena
from dmdtorch.nn.team import Team
from dmdtorch.problem.game import Game
from dmdtorch.problem.modules.stacks import Stacks
from dmdtorch.problem.modules.weights import Weights
from dmdtorch.problem.placed import PlacedGame, geometries


class _Estimates(Stacks):
    """A team's one parameter, whose rows keep their shape."""

    def __init__(self, estimates: Tensor) -> None:
        super().__init__({"estimates": estimates}, len(estimates), estimates.detach())

    def joined(self, tensors: Weights) -> Tensor:
        return tensors["estimates"].clone()

    def parted(self, rows: Tensor) -> Weights:
        return {"estimates": rows.to(self.weights["estimates"])}


class Arena(BaseArena):
    """A game on a network. Its two parameters are the teams' estimates, `x` and `y`.

    `mix(k)` replaces each estimate by the mix of its neighbours' and notes what each agent hears
    of its rivals. Calling the module then gives a loss whose gradient, row by row, is each agent's
    own; no gradient flows through the mixing or into the rivals. A penalty is not in that loss:
    it comes with the parameter's geometry, and the optimizer takes its proximal step.

    Args:
        game: the game. A module in it is copied, and is not among the parameters.
        network: who hears whom.
        geometry: "entropy" or "euclidean", for every simplex in the game.
        faults: what goes wrong, from `dmdtorch.faults`.
        seed: decides the faults, the draws from graph pools, and mini-batches.
        dtype: of the estimates; the game's data and the weights follow them, also after `.to()`.
        device: likewise.

    >>> import dmdtorch as dmd
    >>> model = Arena(dmd.games.power_alloc(), Network.ring(6))
    >>> optimizer = dmd.optim.MirrorDescent(model.parameters(), lr=0.5)
    >>> for k in range(200):
    ...     optimizer.zero_grad()
    ...     model.mix(k)
    ...     model().backward()
    ...     optimizer.step()
    >>> round(model.value(), 2)
    0.58
    """

    def __init__(
        self,
        game: Game,
        network: Network,
        *,
        geometry: str | None = None,
        faults: Fault | Sequence[Fault] | None = None,
        seed: int = 0,
        dtype: torch.dtype = torch.float64,
        device: torch.device | str = "cpu",
    ) -> None:
        super().__init__(network, faults, seed)
        self.game = game
        sets = (game.x, game.y) if geometry is None else geometries(game, geometry, geometry)
        placed = PlacedGame(game, network.agents, sets, torch.empty(0, dtype=dtype, device=device))
        for notice in checks.examine(placed).notices:
            warnings.warn(notice, DmdWarning, stacklevel=2)
        self.team1, self.team2 = (
            Team(placed.sets[t], network.agents[t], placed.start(t)) for t in (0, 1)
        )
        self._splits = game.splits
        self._connected = self._connect(placed, self._placement())

    @property
    def x(self) -> Tensor:
        return self.team1.estimates

    @property
    def y(self) -> Tensor:
        return self.team2.estimates

    def stacks(self) -> list[Stacks]:
        return [_Estimates(self.x), _Estimates(self.y)]

    def _placement(self) -> tuple[Any, ...]:
        # The splits are replaced when the game gets new data.
        like = self.x
        return like.dtype, like.device, id(self.game.splits)

    def _place(self) -> PlacedGame:
        self._splits = self.game.splits  # While they are held, no others can have their id.
        sets = (self.team1.geometry, self.team2.geometry)
        return PlacedGame(self.game, self.network.agents, sets, self.x.detach())

    def forward(self) -> Tensor:
        heard, placed = [rival["estimates"] for rival in self._rivals()], self.placed
        values = placed.local_values((self.x, self.y), heard, self.round, self.seed)
        loss = self._total([sign * own for sign, own in zip(placed.signs, values, strict=True)])
        if not loss.isfinite() and (
            culprit := checks.first_non_finite(self.round, placed, objective=values)
        ):
            raise NumericalError(culprit)
        return loss

    def _points(self, x: Tensor | None, y: Tensor | None) -> list[Tensor]:
        placed, points = self.placed.precise.whole, []
        for team, (own, given) in enumerate(((self.x, x), (self.y, y))):
            if given is None:
                given = placed.shown(team, placed.mean_action(team, own.detach()))
            point = whole_action(placed, team, given).to(placed.like)
            points.append(feasible(placed.sets[team], point[None], self.x))
        return points

    def value(self, x: Tensor | None = None, y: Tensor | None = None) -> float:
        """U at (x, y), with the penalties; by default at the teams' mean estimates."""
        return float(value(self.placed.precise, *self._points(x, y)))

    def gap(self, x: Tensor | None = None, y: Tensor | None = None) -> float:
        """The gap of (x, y), as `metrics.evaluate` has it; by default of the mean estimates."""
        return float(certificate(self.placed.precise, *self._points(x, y))[1])
