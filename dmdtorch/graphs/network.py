"""The four weight sequences that connect two teams."""

from collections.abc import Callable
from typing import Any

from dmdtorch import arguments
from dmdtorch.graphs import topology
from dmdtorch.graphs.assumption import cross_sequence, team_sequence
from dmdtorch.graphs.sequence import Pool, WeightSequence
from dmdtorch.graphs.weights import Rule, weight_rule


class Network:
    """W₁(k), W₂(k) and both directions of W₁₂(k), checked against Assumption 2.

    Each may be one weight matrix (dense or sparse), a list or `[K, n, n]` array (round k uses
    k mod K), a `Pool`, or a function of k. Within a team a `Topology` or a NetworkX graph may
    stand for a matrix. Entry (i, j) is the weight that agent i gives to what it hears from j.

    Args:
        team1: the links within team 1.
        team2: the links within team 2; by default, as in team 1.
        cross1: what team 1 hears of team 2, `[n1, n2]`; by default agent i hears ⌊i·n2/n1⌋.
        cross2: what team 2 hears of team 1, `[n2, n1]`.
        weights: how graphs get weights: "metropolis", "laplacian", "push_sum", a function of a
            graph, or "auto" (Metropolis, or push-sum on a directed graph).
        push_sum: use push-sum even if the matrices seen at set-up are doubly stochastic.

    >>> Network.ring(6, 4).agents
    (6, 4)
    """

    readings: tuple[str, ...] = ()
    """For a network from a file, a line or two on what was read and each choice made."""

    def __init__(
        self,
        team1: Any,
        team2: Any = None,
        cross1: Any = None,
        cross2: Any = None,
        *,
        weights: str | Rule = "auto",
        push_sum: bool = False,
    ) -> None:
        rule = weight_rule(weights)
        self.team1 = team_sequence(team1, rule, "team 1", push_sum)
        same = team2 is None or team2 is team1
        self.team2 = self.team1 if same else team_sequence(team2, rule, "team 2", push_sum)
        self.cross1 = cross_sequence(cross1, "team 1", self.agents)
        self.cross2 = cross_sequence(cross2, "team 2", (self.agents[1], self.agents[0]))

    @property
    def agents(self) -> tuple[int, int]:
        """The sizes of the two teams."""
        return self.team1.shape[0], self.team2.shape[0]

    @property
    def sequences(self) -> tuple[WeightSequence, ...]:
        """team1, team2, cross1 and cross2, in that order."""
        return self.team1, self.team2, self.cross1, self.cross2

    @classmethod
    def of(
        cls,
        graph: Callable[..., Any],
        n1: int,
        n2: int | None = None,
        *,
        weights: str | Rule = "auto",
        **options: Any,
    ) -> "Network":
        """Both teams on `graph(size, **options)`, for example `Network.of(graphs.star, 5, 8)`."""
        return cls(
            graph(n1, **options),
            None if n2 in (None, n1) else graph(n2, **options),
            weights=weights,
        )

    @classmethod
    def ring(cls, n1: int, n2: int | None = None, *, directed: bool = False) -> "Network":
        """Both teams on rings."""
        return cls.of(topology.ring, n1, n2, directed=directed)

    @classmethod
    def complete(cls, n1: int, n2: int | None = None) -> "Network":
        """Both teams on complete graphs."""
        return cls.of(topology.complete, n1, n2)

    @classmethod
    def pool(
        cls,
        n1: int,
        n2: int | None = None,
        *,
        size: int = 5,
        degree: float = 4,
        seed: int = 0,
        weights: str | Rule = "auto",
    ) -> "Network":
        """Each team draws, every round, one of its own `size` connected random graphs."""
        size = arguments.count("a pool's size", size)
        first = 2 * size * arguments.count("seed", seed, least=0)
        team1, team2 = (
            Pool(topology.random(n, degree=degree, seed=start + i) for i in range(size))
            for n, start in ((n1, first), (n1 if n2 is None else n2, first + size))
        )
        return cls(team1, team2, weights=weights)

    def __repr__(self) -> str:
        return f"Network(agents={self.agents})"
