"""A run of a `Game` in memory, and the steps that change it."""

from dataclasses import replace
from pathlib import Path

import torch
from torch.nn.functional import pad

from dmdtorch.algorithms import Newton, Tracking
from dmdtorch.algorithms.agreement import Agreement
from dmdtorch.distributed.ranks import Ranks
from dmdtorch.engines.choice import Engine, first_compiled_round
from dmdtorch.engines.newton_round import NewtonRound
from dmdtorch.engines.round import Round
from dmdtorch.errors import NumericalError
from dmdtorch.graphs import Network
from dmdtorch.metrics import regret
from dmdtorch.metrics.private_regret import regret_tracker
from dmdtorch.metrics.records import Measurement
from dmdtorch.problem.game import Game
from dmdtorch.problem.placed import PlacedGame, geometries
from dmdtorch.run import fallback
from dmdtorch.run.base_session import BaseSession
from dmdtorch.run.hooks import Hooks
from dmdtorch.run.observer import Observer, next_measurement
from dmdtorch.run.record.display import Names
from dmdtorch.run.record.result import Result
from dmdtorch.run.settings import Settings, name_of

# The fewest rounds that a list of actions is played before it may grow.
_ROUNDS_PER_LIST = 100


class Session(BaseSession):
    """The players' state and the observer's, at round `k`.

    Args:
        agreement: what the agents agreed on, if this run has done so before.
        horizon: the T of the "horizon" schedule; by default, the steps.
        resumed: whether the settings are stored ones, whose `lr` need not be the user's.

    Attributes:
        handover: from when and why tracking plays, if Newton's method was to.
    """

    placed: PlacedGame

    def __init__(
        self,
        game: Game,
        network: Network,
        settings: Settings,
        ranks: Ranks,
        agreement: Agreement | None = None,
        horizon: int | None = None,
        *,
        resumed: bool = False,
    ) -> None:
        super().__init__(network, settings, ranks)
        self._connect(game.team_sharing)
        self.placed = placed = self._place(game)
        self.observer = Observer(placed, settings)
        self.convex = self.observer.label == "gap"
        self.handover: fallback.Handover | None = None
        self._divergence: str | None = None
        if isinstance(settings.algorithm, Newton) and not resumed:
            self.handover = fallback.after_placing(settings, placed.precise, convex=self.convex)

        self.agreement = agreement or self._agree(lr_given=settings.lr is not None and not resumed)
        self._plan_steps(horizon)
        if settings.regret_history is None:
            cap = regret.default_history(placed, [self._tracked(0), self._tracked(1)])
            # A history that is sure to overflow would only cost time.
            settings.regret_history = 0 if settings.tol is None and settings.steps > cap else cap
        self.listed_since = 0
        self._begin([placed.start(0), placed.start(1)])

    @property
    def game(self) -> Game:
        return self.placed.game

    @property
    def history(self) -> list[Measurement]:
        return self.observer.history

    @property
    def status(self) -> str:
        return f"{self.observer.label} {self.observer.latest.gap:.2e}"

    @property
    def names(self) -> Names:
        # A row's names do not fit a whole action, which holds every agent's block.
        pairs = zip((self.game.x_names, self.game.y_names), self.game.team_sharing, strict=True)
        return [None if sharing else names for names, sharing in pairs]

    @property
    def touched(self) -> float:
        placed = self.placed
        numbers = sum(n * work for n, work in zip(placed.agents, placed.work, strict=True))
        newton = isinstance(self.settings.algorithm, Newton)
        return numbers + newton * (self.game.x.size + self.game.y.size) ** 2

    def _place(self, game: Game) -> PlacedGame:
        sets = geometries(game, self.settings.algorithm.mirror, self.settings.geometry)
        return PlacedGame(game, self.network.agents, sets, self.like, self.ranks)

    def _tracked(self, team: int) -> int:
        if self.settings.track is not None:
            return min(self.settings.track, self.placed.agents[team]) if self.convex else 0
        return regret.default_tracked(self.placed, team) if self.convex else 0

    def _begin(self, estimates: list[torch.Tensor]) -> None:
        """Start the algorithm, the averages and the regret sums from these estimates."""
        settings = self.settings
        self.states = self._new_round().start(estimates)
        self.regrets = [
            regret_tracker(self.placed, team, tracked, settings.regret_history or 0, self.k)
            for team in (0, 1)
            if (tracked := self._tracked(team))
        ]
        self._new_engine()

    def _new_round(self) -> Round:
        placed, algorithm, seed = self.placed, self.settings.algorithm, self.settings.seed
        self.play: Round = (
            NewtonRound(
                placed, self._communication, algorithm, has_tol=self.settings.tol is not None
            )
            if isinstance(algorithm, Newton)
            else Round(placed, self._communication, algorithm, self.agreement, seed)
        )
        return self.play

    def _new_engine(self) -> None:
        settings = self.settings
        switch = first_compiled_round(
            self.play, settings.engine, settings.steps, settings.tol is not None
        )
        self.engine = Engine(self.play, self.regrets, switch, insist=settings.engine == "compiled")

    def drop_regret(self) -> None:
        """Track no regret from here on, since there is no record of the rounds so far."""
        self.regrets.clear()

    def advance(self, limit: int) -> bool:
        newton = isinstance(self.play, NewtonRound)
        due = next_measurement(self.k, self.settings.log_every or newton)
        end = self.k + 1 if newton else self.engine.block_end(self.k, self.listed_since)
        stop = min(limit, due, end)
        self._play_until(stop, self.listed_since)
        if stop % self.engine.eager.block == 0:
            for tracker in self.regrets:
                tracker.settle()
        return stop == due or self.play.ending(self.states) is not None

    def _stall(self) -> str | None:
        """Why the method can do no more, if it cannot and the run asked for more."""
        ending, tol = self.play.ending(self.states), self.settings.tol
        if ending is None or (ending.settled if tol is None else self.observer.converged(tol)):
            return None
        return ending.reason

    @property
    def shortfall(self) -> str | None:
        """Why the run has not converged, if there is more to say than that the rounds ran out."""
        stall = self._stall()
        reasons = [stall and f"{stall}.", self._divergence, self.observer.shortfall]
        return " ".join(filter(None, reasons)) or None

    def algorithm_of(self, k: int) -> str:
        """The name of the method that made round k's estimates."""
        newton = self.handover is not None and 0 < self.handover.round >= k
        return name_of(Newton() if newton else self.settings.algorithm)

    def measure(self, *, final: bool = False) -> Measurement:
        row = self.observer.measure(self.placed, self.k, self.estimates(), final=final)
        row.scalars |= self._effort()
        if self.k:
            row.scalars |= self.observer.measure_regret(self.regrets, self.k, final=final)
        if not final:
            self.history.append(row)
        return row

    def own_metrics(self, hooks: Hooks) -> dict[str, float]:
        answer = self.observer.latest
        return self.ranks.lead(lambda: hooks.measure(answer.x, answer.y)) if hooks.metrics else {}

    def result(self, closing: Measurement, folder: Path | None) -> Result:
        observer, tol = self.observer, self.settings.tol
        answer = observer.latest if tol is None else observer.best
        x, y = answer.x.cpu().double(), answer.y.cpu().double()
        regrets: dict[str, list[float]] = {"team1": [], "team2": []}
        kinds = dict.fromkeys(regrets, "not tracked")
        trackers = {tracker.team: tracker for tracker in self.regrets}
        for team, (averages, exact) in observer.average_regret.items():
            regrets[f"team{team + 1}"] = averages.tolist()
            kinds[f"team{team + 1}"] = trackers[team].kind(exact)
        return Result(
            x=answer.x,
            y=answer.y,
            value=answer.value,
            gap=answer.gap,
            answer=answer.estimates,
            answer_round=answer.round,
            gap_kind=observer.gap_kind,
            converged=None if tol is None else observer.converged(tol),
            average_regret=regrets,
            regret_kind=kinds,
            regret_rounds=self.k - self.listed_since,
            report=self.ranks.lead(lambda: self.game.report(x, y)),
            estimates=self._collected(),
            convexity=observer.convexity,
            shortfall=self.shortfall,
            algorithm=self.algorithm_of(answer.round),
            algorithm_reason=self.handover and self.handover.reason,
            **self._record(closing, folder),
        )

    def finished(self) -> bool:
        settings = self.settings
        if self.play.ending(self.states):
            return not (self._stall() and settings.algorithm.fallback)
        if settings.tol is None or not self.k:
            return False
        return self.ranks.lead(
            lambda: self.observer.meets(settings.tol or 0, settings.algorithm.exact)
        )

    def adapt(self) -> None:
        """What may change between two blocks of a run that goes on: the method, or the actions."""
        if reason := self._stall():
            self._hand_over(reason)
        else:
            self._grow()

    def _hand_over(self, reason: str) -> None:
        """Tracking goes on from the best point so far, which every agent has held."""
        self.handover, self.settings.algorithm = fallback.Handover(self.k, reason), Tracking()
        self.agreement = self._agree(lr_given=False)
        self._return_to_best()

    def survives(self, error: NumericalError) -> bool:
        """Whether the run can end with an answer all the same, as Newton's method has left one."""
        if not (self.handover and self.handover.round):
            return False
        self._divergence = f"Tracking went on from Newton's best point, and failed: {error}"
        self._return_to_best()
        return True

    def _return_to_best(self) -> None:
        self.observer.start_afresh(self.k)
        placed, answer = self.placed, self.observer.best
        best = placed.joined(0, answer.x), placed.joined(1, answer.y)
        self.states = self._new_round().start([placed.rows_of(t, best[t]).clone() for t in (0, 1)])
        for team, state in enumerate(self.states):
            if "heard" in state:
                state["heard"].copy_(placed.rows_of(1 - team, best[1 - team], team))
        self._new_engine()

    def _grow(self) -> None:
        """List team 1's better actions, once they make up most of the gap. This is coordinated."""
        game, observer = self.placed.game, self.observer
        settled = self.listed_since + _ROUNDS_PER_LIST <= self.k < self.settings.steps
        listed = game.listed_actions()
        if listed is None or not settled:
            return
        answer = observer.latest
        lacking = answer.gap - observer.listed_gap
        due = lacking > max(observer.listed_gap, 100 * torch.finfo(self.placed.like.dtype).eps)
        actions = self.ranks.lead(lambda: game.better_actions(answer.y) if due else [])
        if not actions:
            return
        x, y = (rows[answer.estimates == "average"] for rows in self.estimates())
        # The new actions get a share from which multiplicative steps can raise them.
        share = min(0.1, lacking / (abs(answer.value) + lacking))
        x = pad((1 - share) * x, (0, len(actions)), value=share / len(actions))
        observer.best = replace(observer.best, x=pad(observer.best.x, (0, len(actions))))
        self.placed = self._place(game.with_actions(listed + actions))
        self.agreement = self._agree(lr_given=self.agreement.lr_given)
        self.listed_since = self.k
        self._begin([x, y.clone()])
