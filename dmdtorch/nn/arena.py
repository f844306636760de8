"""Both teams and their network as one module."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from dmdtorch import arguments
from dmdtorch.certify import checks
from dmdtorch.certify.gap import certificate, feasible, value, whole_action
from dmdtorch.draws import Draws
from dmdtorch.errors import DmdWarning, NumericalError
from dmdtorch.geometry.operators import with_derivative
from dmdtorch.graphs import Network
from dmdtorch.graphs.communication import SEQUENCES, Communication, Inbox
from dmdtorch.graphs.gossip import Spectrum
from dmdtorch.nn.loop_checks import LoopChecks
from dmdtorch.nn.mixing import GraphMixing, heard_rivals
from dmdtorch.nn.team import Team
from dmdtorch.problem.game import Game
from dmdtorch.problem.placed import PlacedGame, geometries


class Arena(nn.Module):
    """A game on a network. Its two parameters are the teams' estimates, `x` and `y`.

    `mix(k)` replaces each estimate by the mix of its neighbours' and notes what each agent hears
    of its rivals. Calling the module then gives a loss whose gradient, row by row, is each agent's
    own; no gradient flows through the mixing or into the rivals. A penalty is not in that loss:
    it comes with the parameter's geometry, and the optimizer takes its proximal step.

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

    spectra: Sequence[Spectrum | None] = (None, None)
    """For each team, what accelerated gossip knows of its links. `GradientTracking` sets it."""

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
        self.team1, self.team2 = (
            Team(placed.sets[t], network.agents[t], placed.start(t)) for t in (0, 1)
        )
        self._connected: tuple[PlacedGame, Communication] | None = self._connect(placed)
        for team, estimates in enumerate((self.x, self.y)):
            state = self.communication.start(team, estimates.detach(), ())
            self.register_buffer(f"mass{team + 1}", state.get("mass"))
        self.inboxes: list[Inbox] = []
        self.exchanges = 1
        self.round = 0
        self._checks = LoopChecks()

    @property
    def x(self) -> Tensor:
        return self.team1.estimates

    @property
    def y(self) -> Tensor:
        return self.team2.estimates

    def _connect(self, placed: PlacedGame) -> tuple[PlacedGame, Communication]:
        self._splits = self.game.splits
        channels = [self.get_submodule(f"mixing.{name}").channel(placed.like) for name in SEQUENCES]  # type: ignore[operator]
        return placed, Communication(channels, sharing=self.game.sharing)

    def _place(self) -> tuple[PlacedGame, Communication]:
        like = self.x.detach()
        known = self._connected
        if (
            known is None
            or (known[0].like.dtype, known[0].like.device) != (like.dtype, like.device)
            or self._splits is not self.game.splits  # The game has been given new data.
        ):
            sets = (self.team1.geometry, self.team2.geometry)
            known = self._connect(PlacedGame(self.game, self.network.agents, sets, like))
            self._connected = known
        return known

    @property
    def placed(self) -> PlacedGame:
        return self._place()[0]

    @property
    def communication(self) -> Communication:
        return self._place()[1]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_connected": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An arena that release 0.1 pickled lacks these.
        super().__setstate__({"_checks": LoopChecks(), "round": 0} | state)

    def mix(self, k: int) -> None:
        """Round k's exchange. Both teams hear the estimates as they were before it."""
        self._exchange(k, mixing=True)

    def hear(self, k: int) -> None:
        """Hear the rivals as they are now, over round k's links, and mix nothing."""
        self._exchange(k, mixing=False)

    @torch.no_grad()
    def _exchange(self, k: int, *, mixing: bool) -> None:
        self.round = k = arguments.count("the round", k, least=0)
        self._checks.before_exchange((("x", self.x), ("y", self.y)))
        states = [{"estimate": estimates.detach().clone()} for estimates in (self.x, self.y)]
        for state, mass in zip(states, (self.mass1, self.mass2), strict=True):
            if isinstance(mass, Tensor):
                state["mass"] = mass
        communication = self.communication
        if mixing:
            self.inboxes = communication.exchange(k, states, self.exchanges, self.spectra)
            for team, own in enumerate((self.team1, self.team2)):
                if self.spectra[team] is not None:  # Accelerated gossip has negative weights.
                    inbox = self.inboxes[team]
                    self.inboxes[team] = inbox._replace(mixed=own.geometry.project(inbox.mixed))
        else:
            heard = heard_rivals(communication, k, [state["estimate"] for state in states])
            gossips = [communication.gossip(team, k, self.exchanges) for team in (0, 1)]
            self.inboxes = [
                Inbox(state["estimate"], rivals, state.get("mass"), None, gossip)
                for state, rivals, gossip in zip(states, heard, gossips, strict=True)
            ]
        for estimates, state, inbox in zip((self.x, self.y), states, self.inboxes, strict=True):
            estimates.copy_(inbox.mixed)
            if inbox.mass is not None:
                state["mass"].copy_(inbox.mass)
        self._checks.after_exchange(k, (self.x, self.y), [inbox.mixed for inbox in self.inboxes])

    def forward(self) -> Tensor:
        self._checks.require_exchange()
        heard = [inbox.heard.to(self.x) for inbox in self.inboxes]
        # Push-sum divides each gradient by the mass, which a private coordinate has its own of.
        points = [
            own if inbox.mass is None else with_derivative(own, own / inbox.mass)
            for own, inbox in zip((self.x, self.y), self.inboxes, strict=True)
        ]
        values = self.placed.local_values(points, heard, self.round, self.seed)
        loss = self.placed.loss(values)
        if not loss.isfinite() and (
            culprit := checks.first_non_finite(self.round, self.placed, objective=values)
        ):
            raise NumericalError(culprit)
        self._checks.watch(loss, (self.x, self.y))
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
