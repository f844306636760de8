"""How a run's gap and its estimates have moved, at rounds about a tenth apart."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

# A coordinate still grows if the last half of the run added this share to its distance from the
# start, and the last measurement added this share to that.
_GROWTH, _LATELY = 5e-3, 0.02


@dataclass
class Progress:
    """What the observer remembers in order to tell a stalled run, or one that runs away.

    Attributes:
        rounds: when the entries were made.
        plain: at each, the least gap from single tangents so far.
        best: at each, the least gap of any kind so far.
        trail: for the last three quarters of the run, a round and the teams' mean estimates, flat
            and joined. It is kept only if a set is unbounded.
        origin: the first point of that trail.
        farthest: how far each coordinate has ever been from there.
    """

    rounds: list[int] = field(default_factory=list)
    plain: list[float] = field(default_factory=list)
    best: list[float] = field(default_factory=list)
    trail: list[tuple[int, Tensor]] = field(default_factory=list)
    origin: Tensor | None = None
    farthest: Tensor | None = None

    def note(self, k: int, plain: float, best: float, point: Tensor | None) -> None:
        if self.rounds and k < 1.05 * self.rounds[-1]:
            self.plain[-1], self.best[-1] = min(self.plain[-1], plain), best
            return
        self.rounds.append(k)
        self.plain.append(min([plain, *self.plain[-1:]]))
        self.best.append(best)
        if point is None:
            return
        if self.origin is None or self.farthest is None or len(self.origin) != len(point):
            self.origin, self.farthest, self.trail = point, torch.zeros_like(point), []
        self.farthest = self.farthest.maximum((point - self.origin).abs())
        self.trail.append((k, point))
        while len(self.trail) > 1 and self.trail[1][0] <= k / 4:
            del self.trail[0]

    def at(self, gaps: list[float], k: float) -> float:
        """The entry of `plain` or `best` that stood at round k; infinity before the first."""
        return min((g for r, g in zip(self.rounds, gaps, strict=True) if r <= k), default=torch.inf)

    def first_met(self, tol: float) -> int | None:
        """The round from which single tangents have met `tol`."""
        return next((r for r, gap in zip(self.rounds, self.plain, strict=True) if gap <= tol), None)

    def point_at(self, k: float) -> Tensor:
        return next((point for r, point in reversed(self.trail) if r <= k), self.trail[0][1])

    def growing(self, k: int, point: Tensor) -> Tensor:
        """Which coordinates keep moving away from their start, with no sign of settling."""
        assert self.origin is not None
        assert self.farthest is not None
        quarter, half, lately = (self.point_at(share * k) for share in (0.25, 0.5, 0.95))
        early, middle, now = ((p - self.origin).abs() for p in (quarter, half, point))
        growth = now - middle
        return (
            (now > 1e-7 * now.max() + 1e-12)
            & (now >= 0.9 * self.farthest)
            & (growth > (_GROWTH * now).maximum((middle - early) / 2))
            & ((point - lately).abs() > _LATELY * growth)
        )

    def state_dict(self) -> dict[str, Any]:
        return vars(self) | {"trail": [list(entry) for entry in self.trail]}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Progress":
        progress = cls(**state)
        progress.trail = [(k, point) for k, point in state["trail"]]
        return progress
