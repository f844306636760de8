"""What every format of generator file is read into."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Fleet:
    """Arguments of `games.dispatch`, with an entry for each generator, and which are `on`."""

    quadratic: np.ndarray
    linear: np.ndarray
    constant: np.ndarray
    low: np.ndarray
    high: np.ndarray
    on: np.ndarray
    names: tuple[str, ...] | None = None
    load: float | None = None
    readings: tuple[str, ...] = ()
    from_case: bool = False
