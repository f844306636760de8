"""The paper's distributed mirror descent."""

from dataclasses import dataclass

from torch import Tensor

from dmdtorch.algorithms.base import Algorithm, TeamSetup
from dmdtorch.graphs.communication import Inbox, State
from dmdtorch.graphs.links import column
from dmdtorch.precision import in_float64


@dataclass(frozen=True)
class Descent(Algorithm):
    """Algorithm 1, which is Algorithm 2 on a simplex with entropy.

        x(t+1) = argmin over x of α(t)·⟨g, x⟩ + D(x, v)

    v is the agent's mixed estimate, g its gradient there, and D the Bregman divergence. Under
    push-sum g is divided by the agent's mass, so that every agent's cost counts equally. The
    average is Σ α(t)·x(t) / Σ α(t) over the rounds played.
    """

    def start(self, estimate: Tensor) -> State:
        total = in_float64(estimate).zero_()
        weight = column(total.new_zeros(len(total)), total)
        return {"estimate": estimate, "weighted_sum": total, "weight": weight}

    def update(
        self, state: State, inbox: Inbox, gradient: Tensor, lr: float | Tensor, setup: TeamSetup
    ) -> State:
        if inbox.mass is not None:
            gradient = gradient / inbox.mass
        moved = setup.geometry.step(inbox.mixed, gradient, lr)
        return {
            "estimate": inbox.if_awake(moved, state["estimate"]),
            "weighted_sum": _add_scaled(state["weighted_sum"], lr, state["estimate"]),
            "weight": state["weight"] + lr,
        }

    def average(self, state: State) -> Tensor:
        if not state["weight"].all():
            return state["estimate"]
        return (state["weighted_sum"] / state["weight"]).to(state["estimate"].dtype)


def _add_scaled(total: Tensor, factor: float | Tensor, term: Tensor) -> Tensor:
    return total + factor * term if isinstance(factor, Tensor) else total.add(term, alpha=factor)
