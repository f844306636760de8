"""Extragradient along a gradient tracker."""

from dataclasses import dataclass
from typing import ClassVar

from dmdtorch.algorithms.averaging import accumulated
from dmdtorch.algorithms.pair import Pairs
from dmdtorch.algorithms.teams import Teams
from dmdtorch.algorithms.tracked_gda import TrackedGDA


@dataclass(frozen=True)
class TrackedExtragradient(TrackedGDA):
    """Extragradient in which the tracker s of `TrackedGDA` stands in for the team's gradient.

        z  = the step from v along s
        x⁺ = the step from v along s + g(z, u′) − g(v, u)

    u and u′ are what the agent hears of its rivals' x and z. The average is over the points z.
    Source: `DecentralizedExtragradientGT` in the code that accompanies arXiv 2107.10706.
    """

    exact: ClassVar[bool] = True
    alone: ClassVar[float] = 0.7
    together: ClassVar[float] = 0.7

    def play(self, state: Pairs, teams: Teams) -> Pairs:
        x = state["estimate"]
        v = teams.mix(x)
        g = teams.gradient(v, teams.hear(x))
        s = teams.gossip(state["correction"] + g)
        z = teams.step(v, s)
        estimate = teams.step(v, s - g + teams.gradient(z, teams.hear(z)))
        return {"estimate": estimate, "correction": s - g, **accumulated(state, z, teams.lr)}
