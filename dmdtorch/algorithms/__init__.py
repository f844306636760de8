"""Update rules as pure tensor functions. The optimizers and all engines call these."""

from dmdtorch.algorithms.base import Algorithm
from dmdtorch.algorithms.descent import Descent
from dmdtorch.algorithms.extragradient import Extragradient
from dmdtorch.algorithms.newton import Newton
from dmdtorch.algorithms.optimistic import Optimistic
from dmdtorch.algorithms.pair import Pair
from dmdtorch.algorithms.teams import Teams
from dmdtorch.algorithms.tracked_extragradient import TrackedExtragradient
from dmdtorch.algorithms.tracked_gda import TrackedGDA
from dmdtorch.algorithms.tracking import Tracking

__all__ = [
    "Algorithm",
    "Descent",
    "Extragradient",
    "Newton",
    "Optimistic",
    "Pair",
    "Teams",
    "TrackedExtragradient",
    "TrackedGDA",
    "Tracking",
]
