"""Decentralised optimistic descent-ascent."""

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
class Optimistic(Baseline):
    """Guess the next gradient from the last two, which costs one gradient a round.

        x(k+1) = the step from v(k) along 2g(k) − g(k−1),    g(−1) = g(0)

    v = W(k)·x, and g is the gradient at v against the rival heard. Source: the optimistic method
    in "A Unified Distributed Method for Constrained Networked Optimization via Saddle-Point
    Dynamics", arXiv 2307.07318, which reaches consensus by multipliers where this one gossips.
    """

    alone: ClassVar[float] = 0.4
    together: ClassVar[float] = 0.05

    def start(self, estimate: Tensor) -> State:
        memory = {"gradient": torch.zeros_like(estimate), "started": estimate.new_zeros(())}
        return super().start(estimate) | memory

    def play(self, state: Pairs, teams: Teams) -> Pairs:
        x = state["estimate"]
        v = teams.mix(x)
        g = teams.gradient(v, teams.hear(x))
        estimate = teams.step(v, g + state["started"] * (g - state["gradient"]))
        memory = {"gradient": g, "started": state["started"] * 0 + 1}
        return {"estimate": estimate, **memory, **accumulated(state, estimate, teams.lr)}
