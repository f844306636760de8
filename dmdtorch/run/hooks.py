"""The user's own code at each measurement: further metrics, and a callback."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmdtorch.errors import InputError

Metrics = Mapping[str, Callable[[Any, Any], Any]]
Callback = Callable[[dict[str, float]], Any]

# The columns that tables of measurements have besides the metrics.
_COLUMNS = ("round", "step", "step_size", "method", "seed")
_GROUPS = (
    *("value", "gap", "stationarity", "consensus", "distance", "cost"),
    *("average_regret", "average_regret_bound", "strategy_x", "strategy_y"),
)


@dataclass(frozen=True)
class Hooks:
    """`train` documents both."""

    metrics: Metrics = field(default_factory=dict)
    callback: Callback | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.metrics, Mapping):
            raise InputError(
                'metrics must be a dict such as {"accuracy": lambda x, y: …}, '
                f"not a {type(self.metrics).__name__}."
            )
        for name, metric in self.metrics.items():
            if not (isinstance(name, str) and name.strip() and name.isprintable()):
                raise InputError(f"a metric's name must be one line of text, not {name!r}.")
            group, slash, _ = name.partition("/")
            if name in _COLUMNS or (slash and group in _GROUPS):
                raise InputError(
                    f"the name {name!r} belongs to the built-in metrics. Choose another."
                )
            if not callable(metric):
                raise InputError(
                    f"metrics[{name!r}] must be a function of x and y, not {metric!r}."
                )
        if not (self.callback is None or callable(self.callback)):
            raise InputError(f"callback must be a function of one row, not {self.callback!r}.")

    def measure(self, x: Any, y: Any) -> dict[str, float]:
        """Each metric gets its own copies, so that none can change the run."""
        with torch.enable_grad():
            return {
                name: _number(name, metric(_copy(x), _copy(y)))
                for name, metric in self.metrics.items()
            }

    def asks_to_stop(self, row: dict[str, float]) -> bool:
        """Only a truth value stops a run; a lambda that ends in `file.write(…)` must not."""
        if self.callback is None:
            return False
        with torch.enable_grad():
            reply = self.callback(row)
        if isinstance(reply, Tensor | np.ndarray | np.generic):
            reply = reply.tolist()
        return reply is True


def _copy(player: Any) -> Any:
    return player.clone() if isinstance(player, Tensor) else copy.deepcopy(player)


def _number(name: str, value: Any) -> float:
    if isinstance(value, Tensor | np.ndarray):
        if value.reshape(-1).shape != (1,):
            raise InputError(
                f"metrics[{name!r}] returned shape {tuple(value.shape)}. Return one number, and "
                "give each further number a metric of its own."
            )
        value = value.item()
    if not hasattr(value, "__float__"):
        raise InputError(f"metrics[{name!r}] must return a number, not {type(value).__name__}.")
    return float(value)
