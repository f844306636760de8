"""Step sizes for whole blocks of rounds, as the engines take them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from dmdtorch import arguments
from dmdtorch.errors import InputError

KINDS = ("power", "constant", "horizon")


def factor(t: Any, power: float, horizon: int) -> Any:
    """α(t)/lr for t = 0, 1, …; the paper's t^(−p) has no value at 0, hence t + 1."""
    return (t + 1.0) ** -power / horizon**0.5


class StepSizes:
    """α(t) for blocks of rounds in rising order, from a named schedule or any torch scheduler."""

    def __init__(
        self,
        schedule: str | Callable[[Optimizer], LRScheduler],
        lr: float,
        power: float,
        horizon: int,
    ) -> None:
        self._lr = lr
        self._power = power if schedule == "power" else 0.0
        self._horizon = horizon if schedule == "horizon" else 1
        self._scheduler = None
        if callable(schedule):
            self._scheduler = schedule(torch.optim.SGD([torch.zeros(1)], lr=lr))
            if isinstance(self._scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau):
                raise InputError("ReduceLROnPlateau steers by a global metric, which no agent has.")
        self._round = 0

    def between(self, start: int, stop: int) -> np.ndarray:
        if self._scheduler is None:
            return self._lr * factor(np.arange(start, stop), self._power, self._horizon)
        optimizer, sizes = self._scheduler.optimizer, []
        for k in range(start, stop):
            # After a resume this replays the scheduler, which restores all its state.
            for self._round in range(self._round + 1, k + 1):  # noqa: B020
                optimizer.step()
                self._scheduler.step()
            size = float(optimizer.param_groups[0]["lr"])
            sizes.append(arguments.positive(f"the step size at round {k}", size, or_zero=True))
        return np.array(sizes)
