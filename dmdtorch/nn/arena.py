"""Both teams and their network as one module."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from dmdtorch import arguments
from dmdtorch.draws import Draws
from dmdtorch.errors import DmdWarning, InputError, NumericalError
from dmdtorch.graphs import Network
from dmdtorch.graphs.communication import SEQUENCES, Communication, Inbox
from dmdtorch.metrics.gap import certificate, feasible, member
from dmdtorch.nn.mixing import GraphMixing
from dmdtorch.nn.team import Team
from dmdtorch.problem import checks
from dmdtorch.problem.game import Game
from dmdtorch.problem.placed import PlacedGame, geometries


class Arena(nn.Module):
    """A game on a network. Its two parameters are the teams' estimates, `x` and `y`.

    `mix(k)` replaces each estimate by the mix of its neighbours' and notes what each agent hears
    of its rivals. Calling the module then gives a loss whose gradient, row by row, is each agent's
    own; no gradient flows through the mixing or into the rivals.

    Args:
        game: the game. A module in it is copied, and is not among the parameters.
        network: who hears whom.
        geometry: "entropy" or "euclidean", for every simplex in the game.
        seed: decides the draws from graph pools, and mini-batches.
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
        seed: int = 0,
        dtype: torch.dtype = torch.float64,
        device: torch.device | str = "cpu",
    ) -> None:
        super().__init__()
        self.game, self.network, self.seed = game, network, arguments.count("seed", seed, least=0)
        self.mixing = nn.ModuleDict()
        for name, sequence in zip(SEQUENCES, network.sequences, strict=True):
            self.mixing[name] = layer = GraphMixing(sequence)
            layer.draws = Draws.seeded(seed).fold(name)
        sets = (game.x, game.y) if geometry is None else geometries(game, geometry, geometry)
        placed = PlacedGame(game, network.agents, sets, torch.empty(0, dtype=dtype, device=device))
        for notice in checks.examine(placed).notices:
            warnings.warn(notice, DmdWarning, stacklevel=2)
        self.team1, self.team2 = (Team(sets[t], network.agents[t], placed.start(t)) for t in (0, 1))
        self._connected: tuple[PlacedGame, Communication] | None = self._connect(placed)
        for team, estimates in enumerate((self.x, self.y)):
            state = self.communication.start(team, estimates.detach(), ())
            self.register_buffer(f"mass{team + 1}", state.get("mass"))
        self.inboxes: list[Inbox] = []
        self.exchanges = 1
        self._round = 0

    @property
    def x(self) -> Tensor:
        return self.team1.estimates

    @property
    def y(self) -> Tensor:
        return self.team2.estimates

    def _connect(self, placed: PlacedGame) -> tuple[PlacedGame, Communication]:
        channels = [self.get_submodule(f"mixing.{name}").channel(placed.like) for name in SEQUENCES]  # type: ignore[operator]
        return placed, Communication(channels)

    def _place(self) -> tuple[PlacedGame, Communication]:
        like = self.x.detach()
        if self._connected is None or (
            self._connected[0].like.dtype,
            self._connected[0].like.device,
        ) != (
            like.dtype,
            like.device,
        ):
            sets = (self.team1.geometry, self.team2.geometry)
            self._connected = self._connect(PlacedGame(self.game, self.network.agents, sets, like))
        return self._connected

    @property
    def placed(self) -> PlacedGame:
        return self._place()[0]

    @property
    def communication(self) -> Communication:
        return self._place()[1]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_connected": None}

    @torch.no_grad()
    def mix(self, k: int) -> None:
        """Round k's exchange. Both teams hear the estimates as they were before it."""
        self._round = arguments.count("the round", k, least=0)
        states = [{"estimate": estimates.detach().clone()} for estimates in (self.x, self.y)]
        for state, mass in zip(states, (self.mass1, self.mass2), strict=True):
            if isinstance(mass, Tensor):
                state["mass"] = mass
        self.inboxes = self.communication.exchange(self._round, states, self.exchanges)
        for estimates, state, inbox in zip((self.x, self.y), states, self.inboxes, strict=True):
            estimates.copy_(inbox.mixed)
            if inbox.mass is not None:
                state["mass"].copy_(inbox.mass)

    def forward(self) -> Tensor:
        if not self.inboxes:
            raise InputError("no agent has heard its rivals yet. Call mix(k) first, every round.")
        heard = [inbox.heard.to(self.x) for inbox in self.inboxes]
        values = self.placed.local_values((self.x, self.y), heard, self._round, self.seed)
        for team, inbox in enumerate(self.inboxes):
            if inbox.mass is not None:
                values[team] = values[team] / inbox.mass.flatten()
        loss = self.placed.loss(values)
        if not loss.isfinite() and (
            culprit := checks.first_non_finite(self._round, self.placed, objective=values)
        ):
            raise NumericalError(culprit)
        return loss

    def _measure(self, x: Tensor | None, y: Tensor | None) -> tuple[Tensor, Tensor]:
        x, y = (
            own.mean(0) if given is None else given for own, given in ((self.x, x), (self.y, y))
        )
        placed, points = self.placed.precise, []
        for name, point, geometry in zip("xy", (x, y), placed.sets, strict=True):
            points.append(
                feasible(geometry, member(name, point, geometry).to(placed.like)[None], self.x)
            )
        return certificate(placed, *points)

    def value(self, x: Tensor | None = None, y: Tensor | None = None) -> float:
        """U at (x, y); by default at the teams' mean estimates."""
        return float(self._measure(x, y)[0])

    def gap(self, x: Tensor | None = None, y: Tensor | None = None) -> float:
        """The certified gap of (x, y); by default of the teams' mean estimates."""
        return float(self._measure(x, y)[1])
