"""What the observer writes down."""

from dataclasses import dataclass, field

from torch import Tensor


@dataclass
class Measurement:
    """The metrics of one round by name, and the teams' mean estimates, coarsened if long."""

    round: int
    scalars: dict[str, float]
    x: list[float] = field(default_factory=list)
    y: list[float] = field(default_factory=list)


@dataclass(frozen=True)
class Answer:
    """A pair of actions with its value and gap.

    Attributes:
        estimates: "last" or "average", whichever of the agents' estimates it is the mean of.
        round: when it was measured.
    """

    x: Tensor
    y: Tensor
    value: float
    gap: float
    estimates: str
    round: int
