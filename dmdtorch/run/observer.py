"""Measures a run between blocks, and keeps its best answer."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from dmdtorch.certify import checks, gap, matrix_form
from dmdtorch.certify.audit import Audit
from dmdtorch.certify.reference import Equilibrium, quick_equilibrium
from dmdtorch.errors import DmdWarning, NumericalError
from dmdtorch.metrics import regret
from dmdtorch.metrics.records import Answer, Measurement
from dmdtorch.problem.placed import PlacedGame
from dmdtorch.run.referee import Referee
from dmdtorch.run.settings import Settings

KINDS = ("last", "average")
_LOGGED_AGENTS = 16
_LOGGED_COORDINATES = 64
_ROUGH = 3.0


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
    small = sum(own.size for own in placed.whole.sets) <= 200 and placed.mean_work(0) <= 50_000
    if small and not (growing or placed.slow or placed.ranks.size > 1):
        return quick_equilibrium(game, placed.agents[0] if any(placed.sharing) else 1)
    return None


def _coarse(point: Tensor) -> list[float]:
    """The point's coordinates; for a long one, sums over runs of them."""
    flat = point.flatten()
    if flat.numel() <= _LOGGED_COORDINATES:
        return flat.tolist()
    width = -(-len(flat) // _LOGGED_COORDINATES)
    return torch.nn.functional.pad(flat, (0, -len(flat) % width)).view(-1, width).sum(1).tolist()


def _distance(placed: PlacedGame, team: int, rows: Tensor, target: Tensor) -> float:
    """The mean distance of the team's agents from what they hold of the whole action `target`."""
    lengths = (rows - placed.rows_of(team, target)).flatten(1).norm(dim=1)
    return placed.ranks.sum(lengths.sum(dtype=placed.like.dtype)).item() / placed.agents[team]


class Observer:
    """Turns estimates into rows of metrics.

    Attributes:
        label: what the logs call the gap, "gap" or "stationarity". It is fixed at set-up.
        convexity: how U is known to be convex-concave: "construction", "declared" or "tested". It
            is "violated" if U is not, which may come to light as late as the closing measurement.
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
        self._certifier = gap.Certifier(placed.precise)
        self.convexity, notices = checks.examine(placed)
        for notice in notices:
            self._warn(notice)
        self.label = "gap" if self._convex else "stationarity"
        self.reference = reference_for(placed) if settings.reference and self._convex else None
        self._regret_growth = settings.regret_growth
        self._referee = Referee(settings.tol, settings.dtype)
        self.history: list[Measurement] = []
        self.average_regret: dict[int, tuple[Tensor, bool]] = {}
        self.worst_agent = self.listed_gap = 0.0
        self.exact_regret_round = 0
        self._best_audit: Audit | None = None

    def start_afresh(self, k: int) -> None:
        """Another method takes over at round k. The history and the best answer are kept."""
        if self._audits and self._certifier.agreed(self._is_worse()):
            self._keep_best(None, contested=True)
        self._referee.start_afresh(k)

    @property
    def _convex(self) -> bool:
        return self.convexity != "violated"

    @property
    def gap_kind(self) -> str:
        """One of "certificate", "local" (a set is unbounded) and "stationarity"."""
        bounded = all(geometry.bounded for geometry in self._certifier.placed.sets)
        return ("certificate" if bounded else "local") if self._convex else "stationarity"

    @property
    def shortfall(self) -> str | None:
        """Why `tol` is not met, if there is more to say than that the rounds ran out."""
        if doubt := self._referee.doubt:
            return doubt.reason
        return self._best_audit.objection if self._best_audit else None

    @property
    def _audits(self) -> bool:
        """Whether a gap needs more evidence before it may meet `tol`."""
        return self._referee.tol is not None and self.gap_kind == "local"

    def _warn(self, notice: str) -> None:
        if self._certifier.placed.ranks.rank == 0:
            warnings.warn(notice, DmdWarning, stacklevel=4)

    def _void(self, violation: str | None) -> None:
        if violation and self._convex:
            self.convexity, self.average_regret = "violated", {}
            self._warn(checks.no_certificate(violation))

    def measure(
        self,
        placed: PlacedGame,
        k: int,
        estimates: Sequence[Sequence[Tensor]],
        *,
        final: bool = False,
    ) -> Measurement:
        """`estimates[team]` holds the agents' last estimates and their averages.

        The `final` measurement also tests the claim that the run is about to make.
        """
        like, placed = placed.like, placed.precise.whole
        if self._certifier.placed is not placed:
            self._certifier = gap.Certifier(placed)
        small = all(regret.is_small(placed, team) for team in (0, 1))
        # A lone agent's estimates are its team's means.
        pairs = max(placed.agents) if small and max(placed.agents) > 1 else 0
        points = [self._points(placed, team, estimates[team], pairs) for team in (0, 1)]
        points = [gap.feasible(*pair, like) for pair in zip(placed.sets, points, strict=True)]
        found = self._certifier.measure(*points)
        values, gaps = found.values, found.gaps
        own = gaps[2:] or gaps[:2]
        if not all(map(math.isfinite, values[:2] + gaps[:2])):
            raise _failure(placed, k, *points)
        if self._is_lucky(min(gaps[:2]), values[0]) and matrix_form.applies(placed):
            gaps[:2] = [matrix_form.precise_gap(placed, points[0][i], points[1][i]) for i in (0, 1)]
        plain = min(gaps[:2])
        if self._should_tighten(k, found, final):
            for i in (1, 0):
                gaps[i] = self._tightened(points[0][i], points[1][i], gaps[i], final)
        audits: list[Audit | None] = [None, None]
        if self._audits:
            audits = self._referee.correct(self._certifier, k, points, gaps, final)
        x, y = (team_points[:2].unbind() for team_points in points)
        full = [gaps[i] + placed.game.unlisted_gain(y[i]) for i in (0, 1)]
        scalars = {f"value/{kind}": values[i] for i, kind in enumerate(KINDS)}
        scalars |= {f"{self.label}/{kind}": full[i] for i, kind in enumerate(KINDS)}
        if small:
            half = len(own) // 2
            self.worst_agent = max(own[:half])
            scalars[f"{self.label}/worst_agent_last"] = self.worst_agent
            scalars[f"{self.label}/mean_agent_average"] = sum(own[half:]) / half
        means = [x[0], y[0]]
        for team, mean in enumerate(means):
            rows, alone = estimates[team][0], placed.agents[team] == 1 and like.dtype == mean.dtype
            apart = 0.0 if alone else _distance(placed, team, rows, mean.to(like))
            scalars[f"consensus/team{team + 1}"] = apart
            if self.reference and self.reference.unique[team]:
                target = placed.joined(team, (self.reference.x, self.reference.y)[team].to(like))
                scalars[f"distance/team{team + 1}"] = _distance(placed, team, rows, target)

        better = int(full[1] < full[0])
        first, second = (
            placed.shown(team, own[better]).to(like, copy=True) for team, own in enumerate((x, y))
        )
        self.latest = Answer(first, second, values[better], full[better], KINDS[better], k)
        self.listed_gap = gaps[better]
        audit = audits[better]
        self._keep_best(audit, contested=final or bool(audit and audit.objection))
        if final:
            self._close()
        self._referee.review(
            self._certifier,
            k,
            plain,
            audit,
            self.best,
            means,
            self.history,
            self._convex,
            final,
        )
        return Measurement(k, scalars, *map(_coarse, means))

    def _keep_best(self, audit: Audit | None, *, contested: bool) -> None:
        """Keep the better of `best` and `latest`, whose audit this is.

        If it is `contested`, an earlier answer does not stay for a local gap that nobody examined.
        """
        certifier = self._certifier
        if self.history and self._audits and certifier.agreed(contested and self._is_worse()):
            self._audit_best()
            if certifier.agreed(not (audit or self._is_worse())):
                self.latest, audit = self._audited(self.latest)
        if not self.history or not self._is_worse():
            self.best, self._best_audit = self.latest, audit

    def _is_worse(self) -> bool:
        return not self.latest.gap <= self.best.gap

    def _audited(self, answer: Answer) -> tuple[Answer, Audit | None]:
        x, y = self._widened(answer)
        audit = self._referee.audit(self._certifier, x, y, answer.gap, always=True)
        return replace(answer, gap=audit.gap if audit else answer.gap), audit

    def _audit_best(self) -> None:
        if self._certifier.agreed(self._best_audit is None):
            self.best, self._best_audit = self._audited(self.best)

    def _should_tighten(self, k: int, found: gap.Gaps, final: bool) -> bool:
        certifier = self._certifier
        # One tangent of a bilinear U is exact.
        if not self._convex or (certifier.constructed and all(certifier.placed.linear)):
            return False
        due = self._referee.should_tighten(k, found, final=final, constructed=certifier.constructed)
        return certifier.agreed(due)

    def _is_lucky(self, found: float, value: float) -> bool:
        """Whether a gap and `tol` are both so small that rounding decides between them."""
        rounding = 1e-14 * max([abs(value), *self._referee.progress.plain[:1]])
        tol = self._referee.tol
        return tol is not None and self._certifier.agreed(max(found, tol) < rounding)

    def _tightened(self, x: Tensor, y: Tensor, plain: float, final: bool) -> float:
        """While the run goes on, a rough figure does for a gap that is above `tol`."""
        ratio = gap.TIGHT if final else _ROUGH
        found = self._certifier.tighten(x, y, enough=self._referee.tol or 0, ratio=ratio)
        self._void(found.violation if found else None)
        return min(plain, found.upper) if found and self._convex else plain

    def _widened(self, answer: Answer) -> list[Tensor]:
        placed = self._certifier.placed
        actions = placed.joined(0, answer.x), placed.joined(1, answer.y)
        pairs = zip(placed.sets, actions, strict=True)
        return [gap.feasible(geometry, point.to(placed.like), point) for geometry, point in pairs]

    def _close(self) -> None:
        """Test the answer's tangents, and give an earlier answer the care that the last one got."""
        certifier, tol = self._certifier, self._referee.tol
        if certifier.constructed or not self._convex:
            return
        answer = self.latest if tol is None else self.best
        x, y = self._widened(answer)
        self._void(certifier.violation(x, y, thorough=self.convexity == "tested"))
        earlier = tol is not None and answer is not self.latest and answer.gap > tol
        objected = bool(self._best_audit and self._best_audit.objection)
        if self._convex and certifier.agreed(earlier and not objected):
            unlisted = certifier.placed.game.unlisted_gain(y)
            tight = self._tightened(x, y, answer.gap - unlisted, final=True)
            self.best = replace(answer, gap=tight + unlisted)
            if self._audits and certifier.agreed(tight < answer.gap - unlisted):
                self.best, self._best_audit = self._audited(self.best)

    def measure_regret(
        self, trackers: Sequence[regret.Regret], k: int, *, final: bool
    ) -> dict[str, float]:
        """The cheap bound every time; the exact regret of a nonlinear cost only now and then."""
        scalars: dict[str, float] = {}
        if exact_due := final or k >= self._regret_growth * self.exact_regret_round:
            self.exact_regret_round = k
        for tracker in trackers:
            tracker.settle()
            if not self._convex:
                continue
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
        return self.best.gap <= tol and not self._referee.doubt

    def meets(self, tol: float, every_agent: bool) -> bool:
        """Whether a run may stop, because it has converged or because it never will.

        With `every_agent` it goes on until each agent meets `tol` alone, but for at most four
        times as long as the team's mean took.
        """
        doubt, progress = self._referee.doubt, self._referee.progress
        if doubt or self.best.gap > tol:
            return bool(doubt and doubt.certain)
        if not every_agent or max(self.latest.gap, self.worst_agent) <= tol:
            return True
        # Where only many tangents met it, the agents' single ones never will.
        met = progress.first_met(tol)
        return met is None or self._referee.age(self.history[-1].round) >= 4 * met

    def state_dict(self) -> dict[str, Any]:
        return {
            "history": [vars(row) for row in self.history],
            "best": _stored(self.best),
            "latest": _stored(self.latest),
            "worst_agent": self.worst_agent,
            "exact_regret_round": self.exact_regret_round,
            "voided": self.label == "gap" and not self._convex,
            "referee": self._referee.state_dict(),
            "best_audit": self._best_audit and vars(self._best_audit),
        }

    def load_state_dict(self, state: dict[str, Any], like: Tensor) -> None:
        self.history = [self._relabelled(Measurement(**row)) for row in state["history"]]
        self.best, self.latest = (_restored(state[name], like) for name in ("best", "latest"))
        self.worst_agent = state["worst_agent"]
        self.exact_regret_round = state["exact_regret_round"]
        if "referee" in state:
            self._referee.load_state_dict(state["referee"])
            if state["voided"]:
                self.convexity = "violated"
        else:
            self._recover_progress()
        self._best_audit = None
        if state.get("best_audit") and state.get("referee", {}).get("tol") == self._referee.tol:
            self._best_audit = Audit(**state["best_audit"])
        elif self._audits and self.best.gap <= (self._referee.tol or 0):
            self._audit_best()

    def _recover_progress(self) -> None:
        """Format 1 kept none. It took every gradient on trust, so its gaps may be too small."""
        if not self._certifier.constructed:
            self.best, self.latest = map(self._checked, (self.best, self.latest))
        for row in self.history:
            least = max(self.best.gap, min(row.scalars[f"{self.label}/{kind}"] for kind in KINDS))
            least = min([least, *self._referee.progress.best[-1:]])
            self._referee.progress.note(row.round, least, least, None)

    def _relabelled(self, row: Measurement) -> Measurement:
        """The row under today's label, in case the checks now judge the game another way."""
        former = "stationarity/" if self.label == "gap" else "gap/"
        scalars = {
            f"{self.label}/{name.removeprefix(former)}" if name.startswith(former) else name: value
            for name, value in row.scalars.items()
        }
        return replace(row, scalars=scalars)

    def _checked(self, answer: Answer) -> Answer:
        found = self._certifier.measure(*(point[None] for point in self._widened(answer)))
        return replace(answer, gap=answer.gap + max(0, found.gaps[0] - found.unchecked[0]))

    @staticmethod
    def _points(placed: PlacedGame, team: int, estimates: Sequence[Tensor], pairs: int) -> Tensor:
        """The team's two means, then `pairs` agents' last estimates, then their averages."""
        agents, sharing = placed.agents[team], placed.sharing[team]
        if agents == placed.ranks.size == 1 and not (pairs or sharing):
            return torch.cat(list(estimates)).to(placed.like)
        if not pairs:
            return torch.stack([placed.mean_action(team, rows) for rows in estimates])
        everyone = torch.stack([placed.everyone(team, rows) for rows in estimates])
        chosen = everyone if pairs == agents else everyone[:, torch.arange(pairs) % agents]
        points = torch.cat([everyone.mean(1), chosen.flatten(0, 1)])
        if sharing is None:
            return points
        # An agent's estimate of the shared coordinates counts with everyone's blocks.
        blocks = torch.cat([everyone, everyone.repeat_interleave(pairs, 0)])
        return sharing.joined(points[:, None].where(sharing.mask(points), blocks))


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
        spread = [[placed.rows_of(0, x[point], t), placed.rows_of(1, y[point], t)] for t in (0, 1)]
        slopes = [
            torch.cat([g.flatten(1) for g in placed.agent_gradients(t, *spread[t])], 1)
            for t in (0, 1)
        ]
        culprit = culprit or checks.first_non_finite(k, placed, objective=values, gradient=slopes)
    found = [message for message in placed.ranks.share(culprit) if message]
    return NumericalError(
        found[0] if found else f"round {k}: the gap overflows. Scale the objective down."
    )
