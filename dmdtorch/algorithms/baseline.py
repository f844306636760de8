"""What the field's standard methods share here."""

from dataclasses import dataclass
from typing import ClassVar

from dmdtorch.algorithms import fixed_step
from dmdtorch.algorithms.agreement import Agreement
from dmdtorch.algorithms.averaging import Averaged
from dmdtorch.graphs.communication import Communication
from dmdtorch.problem.placed import PlacedGame


@dataclass(frozen=True)
class Baseline(Averaged):
    """One exchange for each quantity, and one constant step for all coordinates.

    The default step is min(`alone`, `together`·(1 − λ)/(λρ)) / L, in the terms of `fixed_step`.
    """

    mirror: ClassVar[str] = "euclidean"
    schedule: ClassVar[str | None] = "constant"
    alone: ClassVar[float]
    together: ClassVar[float]

    def agree(self, placed: PlacedGame, communication: Communication) -> Agreement:
        return fixed_step.agree(placed, communication, self.alone, self.together)

    def agree_given_lr(self, placed: PlacedGame, communication: Communication) -> Agreement:
        return Agreement()
