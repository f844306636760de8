"""What a study hands back: the panels of its figure, and its claims with their verdicts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from dmdtorch.run.comparing.scores import spread
from dmdtorch.run.record.panels import Panel


@dataclass(frozen=True)
class Claim:
    """A statement put to the test.

    Attributes:
        source: where it is made, such as "Fig. 3a".
        statement: what is claimed.
        criterion: the test that each seed passes or fails.
        measured: the numbers that were tested.
        passed: the outcome on each seed.
    """

    source: str
    statement: str
    criterion: str
    measured: str
    passed: np.ndarray

    @property
    def verdict(self) -> str:
        passes, seeds = int(self.passed.sum()), len(self.passed)
        word = "fails" if not passes else "holds" if passes == seeds else "mixed"
        return word if seeds == 1 else f"{word} ({passes}/{seeds} seeds)"


@dataclass(frozen=True)
class Findings:
    panels: Sequence[Panel]
    claims: Sequence[Claim]


def spreads(named: Iterable[tuple[str, np.ndarray]], form: str = ".2g") -> str:
    return "; ".join(f"{name}: {spread(values, form)}" for name, values in named)


def power_name(power: float) -> str:
    """A power as the paper writes it.

    >>> power_name(2 / 3), power_name(0.51)
    ('2/3', '0.51')
    """
    near = Fraction(power).limit_denominator(12)
    return str(near) if abs(near - power) < 1e-9 else f"{power:g}"


def step_label(power: float) -> str:
    return rf"$\alpha(t) = t^{{-{power_name(power)}}}$"
