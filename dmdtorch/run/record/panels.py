"""What a figure shows, as plain data that needs no plotting library."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
FLOOR = 1e-16
"""Where a log scale draws 0."""


@dataclass(frozen=True)
class Series:
    """y against x, both `[seeds, points]`, with x rising. Methods give one answer for each seed."""

    x: np.ndarray
    y: np.ndarray

    @classmethod
    def of(cls, x: ArrayLike, y: ArrayLike) -> Self:
        """From `[seeds, points]` values, at points that all seeds may share."""
        values = np.atleast_2d(np.asarray(y, float))
        return cls(np.broadcast_to(np.asarray(x, float), values.shape), values)

    @property
    def final(self) -> np.ndarray:
        return self.y[:, -1]

    def reaches(self, level: float) -> np.ndarray:
        """The first x at which y is at most `level`; infinite if there is none."""
        return np.where(self.y <= level, self.x, np.inf).min(1, initial=np.inf)

    def at(self, x: np.ndarray) -> np.ndarray:
        """Each seed's last y measured at or before its own x; infinite if there is none."""
        known = (self.x <= x[:, None]).sum(1)
        return np.where(known, self.y[np.arange(len(known)), known - 1], np.inf)


@dataclass(frozen=True)
class Panel:
    """One pair of axes, with a log scale for x. Its texts are Matplotlib's, where $ begins math.

    Attributes:
        guides: bounds and rates, set apart from what is measured.
        log_y: whether y has a log scale too.
        ceiling: the largest y worth showing, lest one runaway curve flatten the others.
    """

    title: str
    x_label: str
    y_label: str
    curves: Mapping[str, Series]
    guides: Mapping[str, Series] = field(default_factory=dict)
    log_y: bool = True
    ceiling: float = np.inf


def printable(text: str) -> str:
    """`text` on one line, without the control characters that a terminal would act on."""
    return "".join(character if character.isprintable() else " " for character in text)


def literal(text: str) -> str:
    """A user's text as a label that Matplotlib draws unchanged."""
    return printable(text).replace("$", r"\$")


def _played(history: Sequence[Mapping[str, float]], metric: str) -> Series:
    """Round 0 has no place on a log scale."""
    rows = [row for row in history if row["round"] and np.isfinite(row.get(metric, np.nan))]
    return Series.of([row["round"] for row in rows], [row[metric] for row in rows])


def convergence(history: Sequence[Mapping[str, float]]) -> list[Panel]:
    """The gaps, and the agents' distances from each other and from the equilibrium."""
    gap = "gap" if "gap/last" in history[0] else "stationarity"
    shown = {
        gap: (f"{gap}/last", f"{gap}/average"),
        "mean distance": [f"{kind}/team{t}" for kind in ("consensus", "distance") for t in (1, 2)],
    }
    panels = []
    for label, names in shown.items():
        found = {name: _played(history, name) for name in names}
        curves = {name: Series(c.x, c.y.clip(min=0)) for name, c in found.items() if c.y.any()}
        panels.append(Panel("", "round", label, curves))
    return panels


def one_metric(history: Sequence[Mapping[str, float]], metric: str) -> Panel:
    """On a log scale if the metric spans decades as a gap does, and an accuracy does not."""
    curve = _played(history, metric)
    wide = curve.y.any() and 0 <= 30 * curve.y.min() < curve.y.max()
    return Panel("", "round", literal(metric), {"": curve}, log_y=bool(wide))
