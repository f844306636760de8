"""Step-size schedules as torch schedulers."""

from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from dmdtorch import arguments
from dmdtorch.algorithms.step_sizes import factor


class _Schedule(LRScheduler):
    """Scales the step size that it finds, so that it chains with torch's schedulers.

    While no other scheduler acts it takes the closed form, which gathers no rounding.
    """

    # The step sizes of an optimizer whose state was not restored along with this schedule's.
    _unrestored: list[Any] | None = None

    def __init__(self, optimizer: Optimizer, power: float, horizon: int, last_epoch: int) -> None:
        self.power, self.horizon = power, horizon
        if last_epoch >= 0:
            self._unrestored = [group.get("initial_lr") for group in optimizer.param_groups]
        super().__init__(optimizer, last_epoch)

    def _factor(self, t: int) -> float:
        return 1.0 if t < 0 else factor(t, self.power, self.horizon)

    def _get_closed_form_lr(self) -> list[Any]:
        return [lr * self._factor(self.last_epoch) for lr in self.base_lrs]

    def get_lr(self) -> list[Any]:
        before, now = self._factor(self.last_epoch - 1), self._factor(self.last_epoch)
        # A schedule made with `last_epoch` finds this round's step size already in place.
        change = 1.0 if self._is_initial and self.last_epoch else now / before
        sizes = []
        for number, group in enumerate(self.optimizer.param_groups):
            lr, base = group["lr"], self.base_lrs[number]
            alone = lr == base * before or (self._unrestored and lr == self._unrestored[number])
            sizes.append(base * now if alone else lr * change)
        return sizes

    def step(self, epoch: int | None = None) -> None:
        super().step(epoch)
        self._unrestored = None

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        found = self._last_lr
        super().load_state_dict(state_dict)
        self._unrestored = found if self._last_lr == self._get_closed_form_lr() else None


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
