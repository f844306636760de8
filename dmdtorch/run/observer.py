"""Measures a run between blocks, and keeps its best answer."""

import contextlib
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from dmdtorch.errors import DmdWarning, NumericalError
from dmdtorch.metrics import gap, regret
from dmdtorch.metrics.records import Answer, Measurement
from dmdtorch.metrics.reference import Equilibrium, equilibrium
from dmdtorch.problem import checks
from dmdtorch.problem.placed import PlacedGame
from dmdtorch.run.settings import Settings

KINDS = ("last", "average")
_LOGGED_AGENTS = 16
_LOGGED_COORDINATES = 64


def next_measurement(k: int, every: int | None) -> int:
    """The first round after k to measure: 10, 20, … 100, and from then on every tenth further."""
    if every:
        return (k // every + 1) * every
    due = 0
    while due <= k:
        due += max(10, due // 10)
    return due


def reference_for(placed: PlacedGame) -> Equilibrium | None:
    """A small game's equilibrium, if a short central solve certifies one."""
    game = placed.game
    growing = game.listed_actions() is not None
    small = game.x.size + game.y.size <= 200 and placed.mean_work(0) <= 50_000
    if small and not (growing or placed.slow or placed.ranks.size > 1):
        with contextlib.suppress(NumericalError):
            return equilibrium(game, tol=1e-11, steps=300)
    return None


def _coarse(point: Tensor) -> list[float]:
    """The point's coordinates; for a long one, sums over runs of them."""
    flat = point.flatten()
    width = -(-len(flat) // _LOGGED_COORDINATES)
    return torch.nn.functional.pad(flat, (0, -len(flat) % width)).view(-1, width).sum(1).tolist()


class Observer:
    """Turns estimates into rows of metrics.

    Attributes:
        history: the rows so far.
        average_regret: by team, the last measured, and whether it is exact.
        best: the answer with the least gap so far.
        latest: the same for the last measurement alone.
        worst_agent: in the last measurement, the largest gap of any agent's own last estimate.
        listed_gap: the part of `latest`'s gap that lies within the actions listed so far.
    """

    best: Answer
    latest: Answer

    def __init__(self, placed: PlacedGame, settings: Settings) -> None:
        convex, notices = checks.examine(placed)
        for notice in notices if placed.ranks.rank == 0 else ():
            warnings.warn(notice, DmdWarning, stacklevel=3)
        self.label = "gap" if convex else "stationarity"
        bounded = all(geometry.bounded for geometry in placed.sets)
        self.gap_kind = ("certificate" if bounded else "local") if convex else "stationarity"
        self.convexity = ("declared" if placed.game.convex else "tested") if convex else "violated"
        self.shortfall: str | None = None
        self.reference = reference_for(placed) if settings.reference and convex else None
        self._regret_growth = settings.regret_growth
        self.history: list[Measurement] = []
        self.average_regret: dict[int, tuple[Tensor, bool]] = {}
        self.worst_agent = self.listed_gap = 0.0
        self.exact_regret_round = 0

    def measure(
        self,
        placed: PlacedGame,
        k: int,
        estimates: Sequence[Sequence[Tensor]],
        *,
        final: bool = False,
    ) -> Measurement:
        """`estimates[team]` holds the agents' last estimates and their averages."""
        like, placed = placed.like, placed.precise
        small = all(regret.is_small(placed, team) for team in (0, 1))
        pairs = max(placed.agents) if small else 0
        points = [self._points(placed, team, estimates[team], pairs) for team in (0, 1)]
        points = [gap.feasible(*pair, like) for pair in zip(placed.sets, points, strict=True)]
        values, gaps = gap.listed_gap(placed, *points)
        if not (values[:2].isfinite().all() and gaps[:2].isfinite().all()):
            raise _failure(placed, k, *points)
        full = [float(gaps[i]) + placed.game.unlisted_gain(points[1][i]) for i in (0, 1)]
        scalars = {f"value/{kind}": float(values[i]) for i, kind in enumerate(KINDS)}
        scalars |= {f"{self.label}/{kind}": full[i] for i, kind in enumerate(KINDS)}
        if small:
            last, averages = gaps[2:].view(2, pairs)
            self.worst_agent = float(last.max())
            scalars[f"{self.label}/worst_agent_last"] = self.worst_agent
            scalars[f"{self.label}/mean_agent_average"] = float(averages.mean())
        for team in (0, 1):
            targets = {"consensus": points[team][0]}
            if self.reference and self.reference.unique[team]:
                targets["distance"] = (self.reference.x, self.reference.y)[team]
            for name, target in targets.items():
                lengths = (estimates[team][0] - target.to(like)).flatten(1).norm(dim=1)
                scalars[f"{name}/team{team + 1}"] = float(placed.team_mean(team, lengths))

        better = int(full[1] < full[0])
        x, y = (team_points[better].to(like, copy=True) for team_points in points)
        self.latest = Answer(x, y, float(values[better]), full[better], KINDS[better], k)
        self.listed_gap = float(gaps[better])
        if not self.history or full[better] <= self.best.gap:
            self.best = self.latest
        return Measurement(k, scalars, _coarse(points[0][0]), _coarse(points[1][0]))

    def measure_regret(
        self, trackers: Sequence[regret.Regret], k: int, *, final: bool
    ) -> dict[str, float]:
        """The cheap bound every time; the exact regret of a nonlinear cost only now and then."""
        scalars: dict[str, float] = {}
        if exact_due := final or k >= self._regret_growth * self.exact_regret_round:
            self.exact_regret_round = k
        for tracker in trackers:
            tracker.settle()
            team, found, exact = tracker.team, tracker.bound(), tracker.linear
            if not tracker.linear:
                scalars |= _regret_scalars("average_regret_bound", team, found)
                if exact_due:
                    found, exact = tracker.average(
                        (self.latest.x, self.latest.y)[team], thorough=final
                    )
            if not found.isfinite().all():
                raise NumericalError(
                    f"by round {k}, the mean objective of team {team + 1} was not finite at a "
                    f"point that its agent {int((~found.isfinite()).nonzero()[0])} played."
                )
            if exact:
                scalars |= _regret_scalars("average_regret", team, found)
            self.average_regret[team] = (found, exact)
        return scalars

    def converged(self, tol: float) -> bool:
        """Whether the best answer meets `tol`, and is not merely on its way to infinity."""
        return self.best.gap <= tol

    def meets(self, tol: float, every_agent: bool) -> bool:
        """Whether a run may stop.

        With `every_agent` it goes on until each agent meets `tol` alone, but for at most four
        times as long as the team's mean took.
        """
        if self.best.gap > tol:
            return False
        if not every_agent or max(self.latest.gap, self.worst_agent) <= tol:
            return True
        gaps = [f"{self.label}/{kind}" for kind in KINDS]
        met = (row.round for row in self.history if min(row.scalars[g] for g in gaps) <= tol)
        return self.history[-1].round >= 4 * next(met, 0)

    def state_dict(self) -> dict[str, Any]:
        return {
            "history": [vars(row) for row in self.history],
            "best": _stored(self.best),
            "latest": _stored(self.latest),
            "worst_agent": self.worst_agent,
            "exact_regret_round": self.exact_regret_round,
        }

    def load_state_dict(self, state: dict[str, Any], like: Tensor) -> None:
        self.history = [Measurement(**row) for row in state["history"]]
        self.best, self.latest = (_restored(state[name], like) for name in ("best", "latest"))
        self.worst_agent = state["worst_agent"]
        self.exact_regret_round = state["exact_regret_round"]

    @staticmethod
    def _points(placed: PlacedGame, team: int, estimates: Sequence[Tensor], pairs: int) -> Tensor:
        """The team's two means, then `pairs` agents' last estimates, then their averages."""
        means = [placed.team_mean(team, rows)[None] for rows in estimates]
        if not pairs:
            return torch.cat(means)
        own, agents = placed.rows[team], placed.agents[team]
        everyone = placed.like.new_zeros(2, agents, *estimates[0].shape[1:])
        everyone[:, own.start : own.stop] = torch.stack(list(estimates))
        chosen = placed.ranks.sum(everyone)[:, torch.arange(pairs) % agents]
        return torch.cat([*means, *chosen])


def _stored(answer: Answer) -> dict[str, Any]:
    names = {"estimates": "answer", "round": "answer_round"}
    return {names.get(name, name): value for name, value in vars(answer).items()}


def _restored(stored: dict[str, Any], like: Tensor) -> Answer:
    x, y = (stored[name].to(like) for name in "xy")
    return Answer(x, y, stored["value"], stored["gap"], stored["answer"], stored["answer_round"])


def _regret_scalars(name: str, team: int, averages: Tensor) -> dict[str, float]:
    listed = enumerate(averages[:_LOGGED_AGENTS].tolist())
    scalars = {f"{name}/team{team + 1}/agent{agent}": value for agent, value in listed}
    return scalars | {f"{name}/team{team + 1}/max": float(averages.max())}


def _failure(placed: PlacedGame, k: int, x: Tensor, y: Tensor) -> NumericalError:
    culprit = None
    for point in (0, 1):
        values = [checks.agent_values(placed, team, x[point], y[point]) for team in (0, 1)]
        spread = [
            [p[point].expand(len(rows), *p.shape[1:]) for p in (x, y)] for rows in placed.rows
        ]
        slopes = [
            torch.cat([g.flatten(1) for g in placed.agent_gradients(t, *spread[t])], 1)
            for t in (0, 1)
        ]
        culprit = culprit or checks.first_non_finite(k, placed, objective=values, gradient=slopes)
    found = [message for message in placed.ranks.share(culprit) if message]
    return NumericalError(
        found[0] if found else f"round {k}: the gap overflows. Scale the objective down."
    )
