"""The ergodic average, with the step sizes as weights."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from dmdtorch.algorithms.base import Algorithm
from dmdtorch.graphs.communication import State
from dmdtorch.graphs.links import column
from dmdtorch.precision import in_float64


@dataclass(frozen=True)
class Averaged(Algorithm):
    """Its average is Σ α(t)·p(t) / Σ α(t), over the points given to `accumulated`."""

    def start(self, estimate: Tensor) -> State:
        total = in_float64(estimate).zero_()
        weight = column(total.new_zeros(len(total)), total)
        return {"estimate": estimate, "weighted_sum": total, "weight": weight}

    def average(self, state: State) -> Tensor:
        if not state["weight"].all():
            return state["estimate"]
        return (state["weighted_sum"] / state["weight"]).to(state["estimate"].dtype)


def accumulated(state: dict[str, Any], point: Any, lr: Any) -> dict[str, Any]:
    """The sums with one more point, for one team's state or for both teams'."""
    total = state["weighted_sum"]
    total = total.add(point, alpha=lr) if isinstance(lr, float) else total + lr * point
    return {"weighted_sum": total, "weight": state["weight"] + lr}
