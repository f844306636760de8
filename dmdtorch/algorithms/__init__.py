"""Update rules as pure tensor functions. The optimizers and all engines call these."""

from dmdtorch.algorithms.base import Algorithm
from dmdtorch.algorithms.descent import Descent
from dmdtorch.algorithms.tracking import Tracking

__all__ = ["Algorithm", "Descent", "Tracking"]
