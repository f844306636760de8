"""Descent-ascent with gradient tracking."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from dmdtorch.algorithms.averaging import accumulated
from dmdtorch.algorithms.baseline import Baseline
from dmdtorch.algorithms.pair import Pairs
from dmdtorch.algorithms.teams import Teams
from dmdtorch.graphs.communication import State


@dataclass(frozen=True)
class TrackedGDA(Baseline):
    """Step along s, the agent's running estimate of the team's mean gradient.

        s(k)   = W(k)·(s(k−1) + g(k) − g(k−1)),    s(−1) = g(−1) = 0
        x(k+1) = the step from v(k) along s(k)

    It is exact where the game has enough curvature, and circles on a bilinear one. Source:
    GT-GDA-Lite in Qureshi and Khan, "Distributed saddle point problems for strongly concave-convex
    functions", arXiv 2202.05812.
    """

    alone: ClassVar[float] = 0.1
    together: ClassVar[float] = 0.1

    def start(self, estimate: Tensor) -> State:
        # The state holds s − g, whose sum over the team stays 0.
        return super().start(estimate) | {"correction": torch.zeros_like(estimate)}

    def play(self, state: Pairs, teams: Teams) -> Pairs:
        x = state["estimate"]
        v = teams.mix(x)
        g = teams.gradient(v, teams.hear(x))
        s = teams.gossip(state["correction"] + g)
        estimate = teams.step(v, s)
        return {"estimate": estimate, "correction": s - g, **accumulated(state, estimate, teams.lr)}
