"""Decides how much work a gap is worth, and whether a run has met its tolerance or never will."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from dmdtorch.certify import shortfall
from dmdtorch.certify.audit import Audit, audit
from dmdtorch.certify.gap import Certifier, Gaps
from dmdtorch.certify.progress import Progress
from dmdtorch.metrics.records import Answer, Measurement

# Before this round a gap that stands still says nothing.
_SETTLING_IN = 50
# After an objection, a run that has settled in plays this many times its rounds before the next
# audit. A search that found no equilibrium is the costly kind.
_WAIT_LOCATED, _WAIT_LOST = 1.05, 1.3
_ROUNDS = ("tightened", "followed", "audited", "first")


class Referee:
    """Follows a run's progress. It depends on the rounds measured alone, and never on the clock.

    Attributes:
        doubt: why the run has not converged whatever its gap, or cannot; None if nothing is known.
        verdict: the last audit of a local gap that claimed to meet `tol`.
    """

    def __init__(self, tol: float | None, dtype: torch.dtype) -> None:
        self.tol, self.dtype = tol, dtype
        self.progress = Progress()
        self.doubt: shortfall.Shortfall | None = None
        self.verdict: Audit | None = None
        self._tightened_round = self._followed_round = self._audited_round = 0
        self._first_round = 0
        self._kept: tuple[Tensor, Audit | None] = torch.empty(0), None

    def start_afresh(self, k: int) -> None:
        """Forget the run so far, and count rounds from k."""
        vars(self).update(vars(Referee(self.tol, self.dtype)), _first_round=k)

    def age(self, k: int) -> int:
        """How many rounds the present method has played by round k. Progress is kept by these."""
        return k - self._first_round

    def audit(
        self, certifier: Certifier, x: Tensor, y: Tensor, gap: float, *, always: bool = False
    ) -> Audit | None:
        """The closing measurement asks again about the last pair, whose audit is therefore kept."""
        prober, eps, tol = certifier.prober, torch.finfo(self.dtype).eps, self.tol or 0
        asked = torch.cat([x.flatten(), y.flatten(), x.new_tensor([gap, always])]).cpu()
        if certifier.agreed(not torch.equal(asked, self._kept[0])):
            self._kept = (
                asked,
                prober.run(lambda: audit(prober, x, y, gap, tol, eps, always=always)),
            )
        return self._kept[1]

    def _examine(
        self, certifier: Certifier, k: int, x: Tensor, y: Tensor, gap: float, final: bool
    ) -> Audit | None:
        """The audit of a pair that claims to meet `tol`. A recent objection stands unexamined."""
        k, last = self.age(k), self.verdict
        if last and last.objection and not final and k >= _SETTLING_IN:
            wait = _WAIT_LOCATED if last.located else _WAIT_LOST
            if self._audited_round < k < wait * self._audited_round:
                return last if certifier.agreed(gap <= last.gap) else None
        if found := self.audit(certifier, x, y, gap):
            self.verdict, self._audited_round = found, k
        return found

    def correct(
        self, certifier: Certifier, k: int, points: Sequence[Tensor], gaps: list[float], final: bool
    ) -> list[Audit | None]:
        """Audit the last estimates and the averages, which come first, and mend their `gaps`."""
        (x, y), tol = points, self.tol or 0
        last, average = self._examine(certifier, k, x[0], y[0], gaps[0], final), None
        same = torch.equal(x[0], x[1]) and torch.equal(y[0], y[1])
        # The averages matter only where they may claim what the last estimates cannot.
        settled = same or (last is not None and last.gap <= tol)
        if certifier.agreed(not settled and (gaps[1] <= tol or gaps[1] < gaps[0])):
            average = self._examine(certifier, k, x[1], y[1], gaps[1], final)
        if last:
            gaps[:2] = last.gap, max(last.gap, gaps[1])
        if average:
            gaps[1] = average.gap
        return [last, average]

    def should_tighten(self, k: int, found: Gaps, *, final: bool, constructed: bool) -> bool:
        """Whether to spend many tangents on the teams' means, the first two points of `found`."""
        progress, plain, k = self.progress, min(found.gaps[:2]), self.age(k)
        if self.tol is None:
            return final and not constructed
        best = min([plain, *progress.best[-1:]])
        if best <= self.tol:
            return False
        # A gap that has lost so many digits falls fast while it falls at all.
        least = min([plain, *progress.plain[-1:]])
        deep = least < 1e-10 * progress.at(progress.plain, 0)
        earlier = progress.at(progress.plain, k * (0.85 if deep else 0.5))
        stalled = (deep or k >= _SETTLING_IN) and least > earlier / 2
        if final:
            return stalled or not constructed
        # The estimates may sit exactly on a kink that is the answer.
        on_a_tie = k > 0 and min(found.unchecked[:2]) <= self.tol
        wait = 1.3 if deep or best <= 4 * self.tol else 2
        if due := (stalled or on_a_tie) and k >= wait * self._tightened_round:
            self._tightened_round = k
        return due

    def review(
        self,
        certifier: Certifier,
        k: int,
        plain: float,
        verdict: Audit | None,
        best: Answer,
        means: Sequence[Tensor],
        history: Sequence[Measurement],
        convex: bool,
        final: bool,
    ) -> None:
        """Take in round k's least gap from single tangents, its audit, and the last means."""
        k, late = self.age(k), (k + self._first_round) / 2
        unbounded = not all(geometry.bounded for geometry in certifier.placed.sets)
        point = torch.cat([mean.flatten() for mean in means]).cpu() if unbounded else None
        if not (self.doubt and self.doubt.certain) and self.progress.rounds:
            self.doubt = None
            if point is not None:
                gap = min(plain, best.gap)
                self.doubt = self._follow(certifier, k, point, gap, convex, final)
            if not self.doubt and self._is_stuck(certifier, k, best.gap, verdict):
                rows = [(r.x, r.y) for r in history if r.round >= late or r is history[-1]]
                answer = certifier.placed.joined(0, best.x), certifier.placed.joined(1, best.y)
                self.doubt = certifier.prober.run(
                    lambda: shortfall.rounding(
                        certifier.prober,
                        answer,
                        best.gap,
                        rows,
                        self.tol or 0,
                        self.dtype,
                    )
                )
        if not final:
            self.progress.note(k, plain, best.gap, point)

    def _follow(
        self, certifier: Certifier, k: int, point: Tensor, gap: float, convex: bool, final: bool
    ) -> shortfall.Shortfall | None:
        """Look for coordinates that run away: at the end, and with `tol` now and then."""
        origin, tol, prober = self.progress.origin, self.tol, certifier.prober
        if origin is None or len(origin) != len(point):
            return None
        located = bool(self.verdict and self.verdict.located)
        if located and self.verdict and self.verdict.objection:
            return None

        def look() -> shortfall.Shortfall | None:
            return shortfall.running_away(
                prober, self.progress, k, point, gap, tol or 0, self.dtype, located=located
            )

        if tol is None:  # Nothing was asked for, so a mere suspicion is not worth a warning.
            found = prober.run(look) if final and convex and k >= _SETTLING_IN else None
            return found if found and found.certain else None
        due = convex and k >= max(_SETTLING_IN, 1.3 * self._followed_round)
        if not (due or final or certifier.agreed(gap <= tol)):
            return None
        self._followed_round = k
        return prober.run(look)

    def _is_stuck(self, certifier: Certifier, k: int, gap: float, verdict: Audit | None) -> bool:
        if self.tol is None or k < 2 * _SETTLING_IN:
            return False
        # Close to the tolerance, a lucky rounding may yet meet it.
        patience = 16 if gap <= 2 * self.tol else 4
        earlier = self.progress.at(self.progress.best, k / patience)
        objected = verdict and verdict.objection  # Then it is not rounding that keeps the gap up.
        return certifier.agreed(not objected and gap > max(self.tol, 0.7 * earlier))

    def state_dict(self) -> dict[str, Any]:
        return {
            "tol": self.tol,
            "progress": self.progress.state_dict(),
            "doubt": self.doubt and dataclasses.asdict(self.doubt),
            "verdict": self.verdict and dataclasses.asdict(self.verdict),
            **{f"{name}_round": getattr(self, f"_{name}_round") for name in _ROUNDS},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.progress = Progress.restored(state["progress"])
        for name in _ROUNDS:
            setattr(self, f"_{name}_round", state.get(f"{name}_round", 0))
        if state["tol"] == self.tol:
            self.doubt = state["doubt"] and shortfall.Shortfall(**state["doubt"])
            self.verdict = Audit(**state["verdict"]) if state.get("verdict") else None
