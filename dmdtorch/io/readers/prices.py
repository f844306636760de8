"""Turn prices into returns, and flag the jumps that a split or a slip of the unit would cause."""

import numpy as np

from dmdtorch.io.readers.names import quoted
from dmdtorch.io.readers.table import Table

# A split divides a price by 2 or more, or by 1.5, and the day's own move comes on top.
_SPLIT, _SMALL_SPLIT, _SLACK = 1.8, 1.5, 0.03
# A misplaced decimal mark is a factor of 10 or more, which no asset's usual steps explain.
_SLIP = 9.0
# The lower quartile of the steps stays small among many slips. For normal steps, this multiple of
# it is about five standard deviations.
_UNUSUAL = 15
_SHOWN = 5


def returns_from_prices(
    dates: Table, prices: np.ndarray, names: list[str], jumps: str | None
) -> np.ndarray:
    """p(t)/p(t−1) − 1. `dates` has the prices' rows, with the columns of time if there are any."""
    ratios = prices[1:] / prices[:-1]
    if jumps == "keep" or not len(ratios):
        return ratios - 1
    steps = abs(np.log(ratios))
    split = (steps > np.log(_SPLIT)) | (abs(ratios * _SMALL_SPLIT - 1) < _SLACK)
    unusual = steps > _UNUSUAL * np.quantile(steps, 0.25, axis=0)
    found = (split & unusual) | (steps > np.log(_SLIP))
    if not found.any():
        return ratios - 1
    places = []
    for row, i in np.argwhere(found)[:_SHOWN]:
        date, line = " ".join(dates.row(row + 1)), f"line {dates.lines[row + 1]}"
        when = f"{date} ({line})" if date else line
        places.append(
            f"{quoted(names[i])} from {prices[row, i]:g} to {prices[row + 1, i]:g} on {when}"
        )
    cases = ", ".join(places) + f" and {found.sum() - _SHOWN:,} more" * int(found.sum() > _SHOWN)
    if jumps == "drop":
        dates.source.note(f"{found.any(1).sum():,} periods dropped for jumps: {cases}")
        return ratios[~found.any(1)] - 1
    remedy = "Correct the prices, or set the `jumps` option to drop those periods or to keep them."
    dates.source.warn(f"prices jump as in a split or a slip of the unit: {cases}", remedy)
    return ratios - 1
