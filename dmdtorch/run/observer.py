"""Measures a run between blocks, and keeps its best answer."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from dmdtorch.errors import NumericalError
from dmdtorch.games import checks
from dmdtorch.games.game import GrowingGame
from dmdtorch.games.match import Match
from dmdtorch.metrics import gap, regret
from dmdtorch.metrics.reference import Equilibrium, equilibrium

Row = dict[str, Any]
"""One measurement: its "round", its "scalars" by name, and the mean estimates "x" and "y"."""

KINDS = ("last", "average")
_SAVED = ("history", "best", "latest", "worst_agent", "exact_regret_round")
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


def reference_for(match: Match) -> Equilibrium | None:
    """A small game's equilibrium, if a short central solve certifies one."""
    game = match.game
    growing = isinstance(game, GrowingGame) and not game.complete
    small = game.x.size + game.y.size <= 200 and match.mean_work(0) <= 50_000
    if small and not (growing or match.slow or match.ranks.size > 1):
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
        best: the answer with the least gap so far: x, y, value, gap, which estimates, which round.
        latest: the same for the last measurement alone.
        worst_agent: in the last measurement, the largest gap of any agent's own last estimate.
        listed_gap: the part of `latest`'s gap that lies within the actions listed so far.
    """

    def __init__(self, convex: bool, reference: Equilibrium | None, regret_growth: float) -> None:
        self.label = "gap" if convex else "stationarity"
        self.reference, self._regret_growth = reference, regret_growth
        self.history: list[Row] = []
        self.best: dict[str, Any] = {}
        self.latest: dict[str, Any] = {}
        self.average_regret: dict[int, tuple[Tensor, bool]] = {}
        self.worst_agent = self.listed_gap = 0.0
        self.exact_regret_round = 0

    def measure(self, match: Match, k: int, estimates: Sequence[Sequence[Tensor]]) -> Row:
        """`estimates[team]` holds the agents' last estimates and their averages."""
        like, match = match.like, match.precise
        small = all(regret.is_small(match, team) for team in (0, 1))
        pairs = max(match.agents) if small else 0
        points = [self._points(match, team, estimates[team], pairs) for team in (0, 1)]
        points = [gap.feasible(*pair, like) for pair in zip(match.sets, points, strict=True)]
        values, gaps = gap.listed_gap(match, *points)
        if not (values[:2].isfinite().all() and gaps[:2].isfinite().all()):
            raise _failure(match, k, *points)
        full = [float(gaps[i]) + gap.unlisted_gain(match, points[1][i]) for i in (0, 1)]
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
                scalars[f"{name}/team{team + 1}"] = float(match.team_mean(team, lengths))

        better = int(full[1] < full[0])
        x, y = (team_points[better].to(like, copy=True) for team_points in points)
        self.latest = {"x": x, "y": y, "value": float(values[better]), "gap": full[better]}
        self.latest |= {"answer": KINDS[better], "answer_round": k}
        self.listed_gap = float(gaps[better])
        if full[better] <= self.best.get("gap", math.inf):
            self.best = self.latest
        return {
            "round": k,
            "scalars": scalars,
            "x": _coarse(points[0][0]),
            "y": _coarse(points[1][0]),
        }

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
                    found, exact = tracker.average(self.latest["xy"[team]], thorough=final)
            if not found.isfinite().all():
                raise NumericalError(
                    f"by round {k}, the mean objective of team {team + 1} was not finite at a "
                    f"point that its agent {int((~found.isfinite()).nonzero()[0])} played."
                )
            if exact:
                scalars |= _regret_scalars("average_regret", team, found)
            self.average_regret[team] = (found, exact)
        return scalars

    def meets(self, tol: float, every_agent: bool) -> bool:
        """Whether a run may stop.

        With `every_agent` it goes on until each agent meets `tol` alone, but for at most four
        times as long as the team's mean took.
        """
        if self.best["gap"] > tol:
            return False
        if not every_agent or max(self.latest["gap"], self.worst_agent) <= tol:
            return True
        gaps = [f"{self.label}/{kind}" for kind in KINDS]
        met = (row["round"] for row in self.history if min(map(row["scalars"].get, gaps)) <= tol)
        return self.history[-1]["round"] >= 4 * next(met, 0)

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _SAVED}

    def load_state_dict(self, state: dict[str, Any], like: Tensor) -> None:
        for name in _SAVED:
            setattr(self, name, state[name])
        for answer in (self.best, self.latest):
            answer |= {name: answer[name].to(like) for name in "xy"}

    @staticmethod
    def _points(match: Match, team: int, estimates: Sequence[Tensor], pairs: int) -> Tensor:
        """The team's two means, then `pairs` agents' last estimates, then their averages."""
        means = [match.team_mean(team, rows)[None] for rows in estimates]
        if not pairs:
            return torch.cat(means)
        own, agents = match.rows[team], match.agents[team]
        everyone = match.like.new_zeros(2, agents, *estimates[0].shape[1:])
        everyone[:, own.start : own.stop] = torch.stack(list(estimates))
        chosen = match.ranks.sum(everyone)[:, torch.arange(pairs) % agents]
        return torch.cat([*means, *chosen])


def _regret_scalars(name: str, team: int, averages: Tensor) -> dict[str, float]:
    listed = enumerate(averages[:_LOGGED_AGENTS].tolist())
    scalars = {f"{name}/team{team + 1}/agent{agent}": value for agent, value in listed}
    return scalars | {f"{name}/team{team + 1}/max": float(averages.max())}


def _failure(match: Match, k: int, x: Tensor, y: Tensor) -> NumericalError:
    culprit = None
    for point in (0, 1):
        values = [checks.agent_values(match, team, x[point], y[point]) for team in (0, 1)]
        spread = [[p[point].expand(len(rows), *p.shape[1:]) for p in (x, y)] for rows in match.rows]
        slopes = [
            torch.cat([g.flatten(1) for g in match.agent_gradients(t, *spread[t])], 1)
            for t in (0, 1)
        ]
        culprit = culprit or checks.first_non_finite(k, match, objective=values, gradient=slopes)
    found = [message for message in match.ranks.share(culprit) if message]
    return NumericalError(
        found[0] if found else f"round {k}: the gap overflows. Scale the objective down."
    )
