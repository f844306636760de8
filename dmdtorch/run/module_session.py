"""A run of a `ModuleGame` in memory."""

import contextlib
import functools
import math
import random
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dmdtorch.algorithms import Newton, Tracking
from dmdtorch.algorithms.agreement import Agreement
from dmdtorch.certify.checks import first_non_finite
from dmdtorch.distributed.ranks import Ranks
from dmdtorch.draws import Draws, seeded_torch
from dmdtorch.engines.backward_round import BackwardRound
from dmdtorch.engines.choice import Engine
from dmdtorch.errors import DmdWarning, InputError, NumericalError
from dmdtorch.graphs import Network
from dmdtorch.metrics.records import Measurement
from dmdtorch.problem.modules.batches import mapped
from dmdtorch.problem.modules.costs import ModuleCosts
from dmdtorch.problem.modules.game import ModuleGame
from dmdtorch.problem.modules.placed import PlacedModules
from dmdtorch.problem.modules.stacks import Stacks
from dmdtorch.problem.modules.stepping import PLAIN_LR, Stepped
from dmdtorch.problem.modules.weights import Weights
from dmdtorch.run.base_session import BaseSession
from dmdtorch.run.hooks import Hooks
from dmdtorch.run.observer import next_measurement
from dmdtorch.run.record.module_result import Agents, ModuleResult
from dmdtorch.run.record.result import Result
from dmdtorch.run.settings import Settings, name_of

# A round of a large module takes long, and a signal or a checkpoint waits for the block's end.
_BLOCK = 4


def with_defaults(game: ModuleGame, given: Mapping[str, Any]) -> dict[str, Any]:
    """A new run's settings: the modules' own dtype and device, and an optimizer's constant step."""
    like = game.like
    own = {"dtype": like.dtype, "device": like.device}
    return own | ({"schedule": "constant"} if any(game.optimizers) else {}) | dict(given)


def _refuse_unfit(settings: Settings) -> None:
    if isinstance(settings.algorithm, Newton):
        raise InputError(
            "Newton's method and solve need a convex-concave Game. Play a ModuleGame with train "
            'and a first-order algorithm, such as "gt_gda".'
        )
    if settings.tol is not None:
        raise InputError(
            "a ModuleGame has no gap that could meet tol. Give steps, and to stop early a "
            "callback that returns True."
        )
    if settings.track:
        raise InputError("regret is not measured in a ModuleGame. Leave track out.")
    if settings.engine == "compiled":
        raise InputError("engine=compiled cannot run a ModuleGame. Use engine=eager.")


def _players(start: Any) -> Sequence[Any]:
    players = (start.x, start.y) if isinstance(start, Result) else start
    if not (isinstance(players, tuple | list) and len(players) == 2):
        raise InputError(
            f"start must be an earlier Result or a pair of players, not a {type(start).__name__}. "
            "To go on with the run in a folder, use resume=."
        )
    return players


@contextlib.contextmanager
def _seeded(key: int, device: torch.device) -> Iterator[None]:
    """A block in which torch's, NumPy's and Python's global generators start from `key`."""
    before = np.random.get_state(), random.getstate()  # noqa: NPY002
    try:
        np.random.seed(key)  # noqa: NPY002
        random.seed(key)
        with seeded_torch(key, device):
            yield
    finally:
        np.random.set_state(before[0])  # noqa: NPY002
        random.setstate(before[1])


class ModuleSession(BaseSession):
    """The states hold the agents' rows of weights. The teams' modules only serve to evaluate them.

    A round's batch and random numbers follow from the seed and the round, so a checkpoint holds no
    generator and no place in an epoch.

    Attributes:
        sets: each team's set, with the run's mirror map.
        steppers: each team's torch optimizer, if it has one.
    """

    placed: PlacedModules

    def __init__(
        self,
        game: ModuleGame,
        network: Network,
        settings: Settings,
        ranks: Ranks,
        agreement: Agreement | None = None,
        horizon: int | None = None,
        *,
        start: Any = None,
    ) -> None:
        _refuse_unfit(settings)
        super().__init__(network, settings, ranks)
        self._game, self._history, self._own = game, list[Measurement](), set[str]()
        self._draws = Draws.seeded(settings.seed)
        self._batches = game.batches(network.agents, settings.seed, ranks)
        self._last_batch: tuple[int, list[Any]] | None = None
        self._costs = ModuleCosts(game.loss)
        # Modules in half precision stay so under the default, and only their rows are float32.
        self._casts = game.like.dtype != self.like.dtype
        teams = game.teams(network.agents, ranks)
        for team in teams:
            team.to(self.like.device, self.like.dtype if self._casts else None)
        self.placed = placed = PlacedModules(teams, self.like, ranks)
        for number, player in enumerate(() if start is None else _players(start)):
            placed.take_weights(number, player)
        self._connect(placed.sharing)
        self.sets = placed.with_mirror(settings.algorithm.mirror, settings.geometry)
        stacks = placed.stacks()
        self.steppers = [
            Stepped(own, factory, weights, rows) if factory and weights.trained else None
            for own, factory, weights, rows in zip(
                self.sets, game.optimizers, stacks, placed.rows, strict=True
            )
        ]
        if any(self.steppers) and not (settings.lr or isinstance(settings.algorithm, Tracking)):
            first, second = (own.lr if own else PLAIN_LR for own in self.steppers)
            settings.lr = first if first == second else (first, second)
        self.agreement = agreement or self._agree(lr_given=settings.lr is not None)
        self._plan_steps(horizon)
        sets = [stepper or own for stepper, own in zip(self.steppers, self.sets, strict=True)]
        given = placed, self._communication, settings.algorithm, self.agreement, sets
        play = BackwardRound(*given, placed.stacks, self._backward)
        self.states = play.start([own.read() for own in stacks])
        self.engine = Engine(play, (), math.inf, insist=False)

    @property
    def game(self) -> ModuleGame:
        return self._game

    @property
    def history(self) -> list[Measurement]:
        return self._history

    @property
    def status(self) -> str:
        return f"cost {self._history[-1].scalars['value/team1']:.3g}"

    def _batch(self, k: int) -> list[Any]:
        """Each team's. All gradients of a round, and the measurement after it, share one read."""

        def placed(tensor: Tensor) -> Tensor:
            cast = self._casts and tensor.is_floating_point()
            return tensor.to(self.like.device, self.like.dtype if cast else None)

        if self._last_batch is None or self._last_batch[0] != k:
            with _seeded(self._draws.fold("data", k).key, self.like.device):
                self._last_batch = k, mapped(placed, self._batches(k))
        return self._last_batch[1]

    def _backward(self, stacks: Sequence[Stacks], heard: Sequence[Tensor], k: int) -> list[Tensor]:
        batches, teams = self._batch(k), self.placed.teams
        with _seeded(self._draws.fold("loss", k, self.ranks.rank).key, self.like.device):
            costs = [
                self._costs(t, teams, stacks[1 - t].parted(heard[t]), batches[t]) for t in (0, 1)
            ]
            if (total := costs[0].sum() + costs[1].sum()).requires_grad:
                total.backward()
        return [own.detach() for own in costs]

    def advance(self, limit: int) -> bool:
        due = next_measurement(self.k, self.settings.log_every)
        self._play_until(min(limit, due, self.k + _BLOCK))
        return self.k == due

    def at_means(self) -> tuple[list[Tensor], list[Tensor], list[Tensor]]:
        """The teams' means as rows, and each agent's cost and gradient there, on the last batch."""
        placed, stacks = self.placed, self.placed.stacks()
        rows = [state["estimate"] for state in self.states]
        means = [placed.pooled(team, own) for team, own in enumerate(rows)]
        heard = [placed.pooled(1 - team, rows[1 - team], team) for team in (0, 1)]
        for own, mean in zip(stacks, means, strict=True):
            own.write(mean)
            own.zero_grad()
        with placed.unchanged(), torch.enable_grad():
            costs = self.ranks.jointly(lambda: self._backward(stacks, heard, max(self.k - 1, 0)))
        return means, costs, [own.gradient() for own in stacks]

    def measure(self, *, final: bool = False) -> Measurement:
        placed = self.placed
        means, costs, gradients = self.at_means()
        culprit = first_non_finite(self.k, placed, objective=costs, gradient=gradients)
        if found := [message for message in self.ranks.share(culprit) if message]:
            raise NumericalError(found[0])
        scalars, squares = {}, 0.0
        for team, (own, mean) in enumerate(zip(self.sets, means, strict=True)):
            apart = (self.states[team]["estimate"] - mean).norm(dim=1)
            scalars[f"value/team{team + 1}"] = float(placed.team_mean(team, costs[team]))
            scalars[f"consensus/team{team + 1}"] = float(placed.team_mean(team, apart))
            move = mean - own.step(mean, placed.pooled(team, gradients[team]), 1.0)
            squares += float(placed.team_mean(team, move.square().sum(1)))
        row = Measurement(self.k, scalars | {"stationarity/last": squares**0.5} | self._effort())
        if not final:
            self._history.append(row)
        elif (written := placed.newly_apart()) and self.ranks.rank == 0:
            warnings.warn(
                f"the loss writes to the frozen weight {written[0]}, so each agent has kept its "
                "own, unmixed. Make it a buffer, if the agents are to agree on it.",
                DmdWarning,
                stacklevel=2,
            )
        return row

    def _means(self) -> list[Any]:
        for stacks, state in zip(self.placed.stacks(), self.states, strict=True):
            stacks.write(state["estimate"])
        means = [team.mean() for team in self.placed.teams]
        return [own.eval() if isinstance(own, nn.Module) else own for own in means]

    def with_metrics(self, hooks: Hooks) -> Hooks:
        metrics = {**Hooks(self.game.metrics).metrics, **hooks.metrics}
        self._own = set(metrics)
        return Hooks(metrics, hooks.callback)

    def own_metrics(self, hooks: Hooks) -> dict[str, float]:
        if not hooks.metrics:
            return {}
        means = self._means()
        with _seeded(self._draws.fold("metrics").key, self.like.device):
            return self.ranks.lead(functools.partial(hooks.measure, *means))

    def _agents(self, team: int, rows: Tensor) -> Agents:
        placed, agents = self.placed, self.network.agents[team]
        apart = {name: self.ranks.collect(t, agents) for name, t in placed.apart(team).items()}
        weights: Weights = placed.stacks()[team].parted(rows) | apart
        first = 0 if self.ranks.rank == 0 else placed.rows[team].start
        return Agents(placed.teams[team], weights, len(rows), placed.extra_states(team)[first:])

    def result(self, closing: Measurement, folder: Path | None) -> ModuleResult:
        (x, y), scalars, teams = self._means(), closing.scalars, ("team1", "team2")
        return ModuleResult(
            x=x,
            y=y,
            value=scalars["value/team1"],
            gap=scalars["stationarity/last"],
            gap_kind="stationarity",
            answer="last",
            answer_round=self.k,
            converged=None,
            average_regret={team: [] for team in teams},
            regret_kind=dict.fromkeys(teams, "not tracked"),
            regret_rounds=0,
            report={name: value for name, value in scalars.items() if name in self._own},
            estimates={n: self._agents("xy".index(n[0]), t) for n, t in self._collected().items()},
            convexity="unknown",
            algorithm=name_of(self.settings.algorithm),
            **self._record(closing, folder),
        )
