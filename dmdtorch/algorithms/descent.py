"""The paper's distributed mirror descent."""

from dataclasses import dataclass

from torch import Tensor

from dmdtorch.algorithms.agreement import TeamSetup
from dmdtorch.algorithms.averaging import Averaged, accumulated
from dmdtorch.graphs.communication import Inbox, State, per_mass


@dataclass(frozen=True)
class Descent(Averaged):
    """Algorithm 1, which is Algorithm 2 on a simplex with entropy.

        x(t+1) = argmin over x of α(t)·⟨g, x⟩ + D(x, v)

    v is the agent's mixed estimate, g its gradient there, and D the Bregman divergence. Under
    push-sum g is divided by the agent's mass, so that every agent's cost counts equally. The
    average is Σ α(t)·x(t) / Σ α(t) over the rounds played.
    """

    def update(
        self, state: State, inbox: Inbox, gradient: Tensor, lr: float | Tensor, setup: TeamSetup
    ) -> State:
        moved = setup.geometry.step(inbox.mixed, per_mass(gradient, inbox.mass), lr)
        estimate = inbox.if_awake(moved, state["estimate"])
        return {"estimate": estimate, **accumulated(state, state["estimate"], lr)}
