"""Step-size schedules as torch schedulers."""

from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from dmdtorch import arguments
from dmdtorch.algorithms.step_sizes import factor


class _Schedule(LRScheduler):
    def __init__(self, optimizer: Optimizer, power: float, horizon: int, last_epoch: int) -> None:
        self.power, self.horizon = power, horizon
        super().__init__(optimizer, last_epoch)

    def get_lr(self) -> list[Any]:
        return [lr * factor(self.last_epoch, self.power, self.horizon) for lr in self.base_lrs]

    _get_closed_form_lr = get_lr


class PowerDecay(_Schedule):
    """α(t) = lr / (t + 1)^power. Assumption 4 asks for a power in (1/2, 1].

    >>> import torch
    >>> optimizer = torch.optim.SGD([torch.zeros(1)], lr=1.0)
    >>> scheduler = PowerDecay(optimizer, power=1.0)
    >>> optimizer.step(); scheduler.step(); scheduler.get_last_lr()
    [0.5]
    """

    def __init__(self, optimizer: Optimizer, power: float = 0.5, last_epoch: int = -1) -> None:
        super().__init__(optimizer, arguments.positive("power", power, or_zero=True), 1, last_epoch)


class ConstantStep(_Schedule):
    """α(t) = lr."""

    def __init__(self, optimizer: Optimizer, last_epoch: int = -1) -> None:
        super().__init__(optimizer, 0.0, 1, last_epoch)


class HorizonStep(_Schedule):
    """α(t) = lr / √steps: Corollary 1's constant step for a run of known length."""

    def __init__(self, optimizer: Optimizer, steps: int, last_epoch: int = -1) -> None:
        super().__init__(optimizer, 0.0, arguments.count("steps", steps), last_epoch)
