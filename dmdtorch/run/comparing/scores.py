"""How a method did at one step size, over all seeds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dmdtorch.run.comparing.methods import Variant
from dmdtorch.run.comparing.trials import Trial
from dmdtorch.run.record.panels import Series

COSTS = {
    "rounds": "round",
    "gradient_calls": "cost/gradient_calls",
    "numbers_sent": "cost/numbers_sent",
}
"""Each cost's metric. Gradient calls are those of one agent, and numbers sent those of all."""


def gap_of(row: Mapping[str, float]) -> float:
    """The gap of a measured round's answer."""
    label = "gap" if "gap/last" in row else "stationarity"
    return max(0.0, min(row[f"{label}/last"], row[f"{label}/average"]))


def spread(values: np.ndarray, form: str = ".2g", infinite: str = "inf") -> str:
    """The median over seeds and, if they differ, the range.

    >>> spread(np.array([0.5, 0.25, 4.0])), spread(np.array([0.5]))
    ('0.5 [0.25, 4]', '0.5')
    """
    picked = (pick(values) for pick in (np.min, np.median, np.max))
    low, middle, high = (infinite if value == np.inf else format(value, form) for value in picked)
    return middle if low == high else f"{middle} [{low}, {high}]"


@dataclass(frozen=True)
class Score:
    """A variant's trials. Each array has one number for each seed."""

    variant: Variant
    trials: Sequence[Trial]

    @property
    def diverged(self) -> list[Trial]:
        return [trial for trial in self.trials if trial.divergence]

    @property
    def final_gaps(self) -> np.ndarray:
        """Infinite where the run diverged."""
        return np.array(
            [t.result.gap if t.result and not t.divergence else np.inf for t in self.trials]
        )

    def spent(self, cost: str, target: float) -> np.ndarray:
        """The cost of the first measured round with a gap of at most `target`, or infinity."""
        met = ((row for row in trial.history if gap_of(row) <= target) for trial in self.trials)
        return np.array([next((row[COSTS[cost]] for row in rows), np.inf) for rows in met], float)

    def rank(self, target: float) -> tuple[float, ...]:
        """Less is better: fewer seeds diverged, then fewer rounds, then a smaller final gap."""
        medians = (np.median(self.spent("rounds", target)), np.median(self.final_gaps))
        return (len(self.diverged), *map(float, medians))

    def curve(self, cost: str, metric: str | None = None) -> Series:
        """The gap, or a metric, against a cost. A run that ended early keeps its last value."""
        runs = []
        for trial in self.trials:
            rows = [r for r in trial.history if r["round"] and (metric is None or metric in r)]
            points = [(r[COSTS[cost]], gap_of(r) if metric is None else r[metric]) for r in rows]
            runs += [np.array(points, float).T] if points else []
        if not runs:
            return Series.of([], [])
        longest = max((x for x, _ in runs), key=len)
        xs = [np.append(x, longest[len(x) :] - longest[len(x) - 1] + x[-1]) for x, _ in runs]
        return Series(
            np.array(xs), np.array([np.pad(y, (0, len(longest) - len(y)), "edge") for _, y in runs])
        )
