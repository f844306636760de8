"""Decentralised extragradient, and Mirror-Prox."""

from dataclasses import dataclass
from typing import ClassVar

from dmdtorch import arguments
from dmdtorch.algorithms.averaging import accumulated
from dmdtorch.algorithms.baseline import Baseline
from dmdtorch.algorithms.pair import Pairs
from dmdtorch.algorithms.teams import Teams


@dataclass(frozen=True)
class Extragradient(Baseline):
    """Look one step ahead, and step along the gradient found there.

        z  = the step from v along g(v, u)
        x⁺ = the step from v along g(z, u′)

    v = W(k)·x, and u and u′ are what the agent hears of its rivals' x and z. With entropy this is
    Mirror-Prox. The average is over the points z. Source: Beznosikov et al., "Decentralized Local
    Stochastic Extra-Gradient for Variational Inequalities", arXiv 2106.08315.

    Args:
        local_steps: gossip within the team only in rounds 0, H, 2H, …; in the others v = x.
    """

    local_steps: int = 1

    alone: ClassVar[float] = 0.7
    together: ClassVar[float] = 0.05

    def __post_init__(self) -> None:
        arguments.count("algorithm.local_steps", self.local_steps)

    def play(self, state: Pairs, teams: Teams) -> Pairs:
        x = state["estimate"]
        gossips = self.local_steps == 1 or teams.k % int(self.local_steps) == 0
        v = teams.when(gossips, lambda: teams.mix(x), x)
        z = teams.step(v, teams.gradient(v, teams.hear(x)))
        estimate = teams.step(v, teams.gradient(z, teams.hear(z)))
        return {"estimate": estimate, **accumulated(state, z, teams.lr)}
