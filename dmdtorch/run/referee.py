"""Decides how much work a gap is worth, and whether a run has met its tolerance or never will."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from dmdtorch.certify import shortfall
from dmdtorch.certify.gap import Certifier, Gaps
from dmdtorch.certify.progress import Progress
from dmdtorch.metrics.records import Answer, Measurement

# Before this round a gap that stands still says nothing.
_SETTLING_IN = 50


class Referee:
    """Follows a run's progress. It depends on the rounds measured alone, and never on the clock.

    Attributes:
        doubt: why the run has not converged whatever its gap, or cannot; None if nothing is known.
    """

    def __init__(self, tol: float | None, dtype: torch.dtype) -> None:
        self.tol, self.dtype = tol, dtype
        self.progress = Progress()
        self.doubt: shortfall.Shortfall | None = None
        self._tightened_round = self._followed_round = 0

    def should_tighten(self, k: int, found: Gaps, *, final: bool, constructed: bool) -> bool:
        """Whether to spend many tangents on the teams' means, the first two points of `found`."""
        progress, plain = self.progress, min(found.gaps[:2])
        if self.tol is None:
            return final and not constructed
        best = min([plain, *progress.best[-1:]])
        if best <= self.tol:
            return False
        # A gap that has lost so many digits falls fast while it falls at all.
        least = min([plain, *progress.plain[-1:]])
        deep = least < 1e-10 * progress.at(progress.plain, 0)
        earlier = progress.at(progress.plain, k * (0.85 if deep else 0.5))
        stalled = k >= _SETTLING_IN and least > earlier / 2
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
        best: Answer,
        means: Sequence[Tensor],
        history: Sequence[Measurement],
        convex: bool,
        final: bool,
    ) -> None:
        """Take in round k's least gap from single tangents, and the teams' mean last estimates."""
        unbounded = not all(geometry.bounded for geometry in certifier.placed.sets)
        point = torch.cat([mean.flatten() for mean in means]).cpu() if unbounded else None
        if not (self.doubt and self.doubt.certain) and self.progress.rounds:
            self.doubt = None
            if point is not None:
                self.doubt = self._follow(certifier, k, point, best.gap, convex, final)
            if not self.doubt and self._is_stuck(certifier, k, best.gap):
                late = [(r.x, r.y) for r in history if r.round >= history[-1].round / 2]
                self.doubt = certifier.prober.run(
                    lambda: shortfall.rounding(
                        certifier.prober,
                        (best.x, best.y),
                        best.gap,
                        late,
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

        def look() -> shortfall.Shortfall | None:
            return shortfall.running_away(prober, self.progress, k, point, gap, tol or 0)

        if tol is None:  # Nothing was asked for, so a mere suspicion is not worth a warning.
            found = prober.run(look) if final and convex and k >= _SETTLING_IN else None
            return found if found and found.certain else None
        due = convex and k >= max(_SETTLING_IN, 1.3 * self._followed_round)
        if not (due or final or certifier.agreed(gap <= tol)):
            return None
        self._followed_round = k
        return prober.run(look)

    def _is_stuck(self, certifier: Certifier, k: int, gap: float) -> bool:
        if self.tol is None or k < 2 * _SETTLING_IN:
            return False
        # Close to the tolerance, a lucky rounding may yet meet it.
        patience = 16 if gap <= 2 * self.tol else 4
        earlier = self.progress.at(self.progress.best, k / patience)
        return certifier.agreed(gap > max(self.tol, 0.7 * earlier))

    def state_dict(self) -> dict[str, Any]:
        return {
            "tol": self.tol,
            "progress": self.progress.state_dict(),
            "doubt": self.doubt and dataclasses.asdict(self.doubt),
            "tightened_round": self._tightened_round,
            "followed_round": self._followed_round,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.progress = Progress.restored(state["progress"])
        self._tightened_round, self._followed_round = (
            state[f"{name}_round"] for name in ("tightened", "followed")
        )
        if state["doubt"] and state["tol"] == self.tol:
            self.doubt = shortfall.Shortfall(**state["doubt"])
