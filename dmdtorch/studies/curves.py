"""One quantity on every seed, and the rules by which its trend is judged."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from dmdtorch.run import Result
from dmdtorch.run.record.panels import Series

# What a decade of rounds must leave of a quantity that falls: a rate of about T^(−0.1).
FALL = 0.8
# What must be left of its peak in the end, for it to vanish.
REMAINDER = 0.1
ROUNDING = 1e-12
VANISHING = f"is still falling, and ends at most at {REMAINDER} of its peak"


class Curve(Series):
    """A series with the tests of its trend."""

    @classmethod
    def measured(cls, results: Sequence[Result], metric: str) -> Self:
        """A logged metric against the round. Round 0 has no place on a log scale."""
        rounds, values = np.array([result.curve(metric) for result in results]).swapaxes(0, 1)
        played = rounds[0] > 0
        return cls(rounds[:, played], values[:, played])

    def slope(self, decades: float = 1) -> np.ndarray:
        """The least-squares exponent p of y ∝ xᵖ over the last decades; NaN unless y > 0 there."""
        slopes = []
        for x, y in zip(self.x, self.y, strict=True):
            late = x >= x[-1] / 10**decades
            fits = late.sum() > 1 and (y[late] > 0).all()
            slopes.append(np.polyfit(np.log(x[late]), np.log(y[late]), 1)[0] if fits else np.nan)
        return np.array(slopes)

    def decade(self, back: int = 0) -> np.ma.MaskedArray:
        """y in the last decade of x, or in one that many decades before it."""
        end = self.x[:, -1:] / 10**back
        return np.ma.masked_array(self.y, (self.x <= end / 10) | (self.x > end))

    def falls(self) -> np.ndarray:
        """Whether the last decade peaks well below the one before. Peaks, since y may swing."""
        late, early = (self.decade(back).max(1).filled(np.nan) for back in (0, 1))
        return (late <= FALL * early) | (late <= ROUNDING)

    def vanishes(self) -> np.ndarray:
        """Whether y is still falling, and has lost most of its peak."""
        return self.falls() & (self.final <= np.maximum(REMAINDER * self.y.max(1), ROUNDING))


def ascending(values: Sequence[np.ndarray]) -> np.ndarray:
    """For each seed, whether each of `values` is strictly above the one before."""
    return np.asarray((np.diff(values, axis=0) > 0).all(0))
