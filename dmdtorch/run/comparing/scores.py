"""How a method did at one step size, over all seeds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dmdtorch.run.comparing.methods import Variant
from dmdtorch.run.comparing.trials import Trial
from dmdtorch.run.record.module_result import ModuleResult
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
    return max(0.0, min(row[f"{label}/last"], row.get(f"{label}/average", np.inf)))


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
    """A variant's trials. Each array has one number for each seed.

    Attributes:
        by: the metric that stands in for the gap, if one does.
    """

    variant: Variant
    trials: Sequence[Trial]
    by: str | None = None

    def gap(self, row: Mapping[str, float]) -> float:
        """Infinite where the metric that stands in for it is missing or a NaN."""
        if self.by is None:
            return gap_of(row)
        return np.inf if np.isnan(value := row.get(self.by, np.inf)) else value

    @property
    def metrics(self) -> dict[str, np.ndarray]:
        """For modules, which have no gap to speak of, the last values of the user's metrics."""
        reports = [t.result.report for t in self.trials if isinstance(t.result, ModuleResult)]
        return {name: np.array([own[name] for own in reports]) for name in (reports or [{}])[0]}

    @property
    def diverged(self) -> list[Trial]:
        return [trial for trial in self.trials if trial.divergence]

    @property
    def final_gaps(self) -> np.ndarray:
        """Infinite where the run diverged."""
        sound = [None if trial.divergence else trial.result for trial in self.trials]
        gaps = (own and (self.gap(own.history[-1]) if self.by else own.gap) for own in sound)
        return np.array([np.inf if gap is None else gap for gap in gaps])

    def spent(self, cost: str, target: float) -> np.ndarray:
        """The cost of the first measured round with a gap of at most `target`, or infinity."""
        met = ((row for row in trial.history if self.gap(row) <= target) for trial in self.trials)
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
