"""How fast a team's graphs must mix: Assumption 2's η and B, and Lemma 3's Γ and θ."""

from dataclasses import dataclass

from dmdtorch import arguments
from dmdtorch.errors import InputError
from dmdtorch.graphs import Network
from dmdtorch.graphs.assumption import cut_off
from dmdtorch.graphs.sequence import WeightSequence


@dataclass(frozen=True)
class Mixing:
    """The constants with which |[W(t)···W(s)]ᵢⱼ − 1/n| ≤ Γ·θ^(t−s).

    Attributes:
        agents: n.
        eta: η, the least positive weight within the team.
        window: B, the fewest consecutive rounds whose graphs always connect the team.
    """

    agents: int
    eta: float
    window: int

    def __post_init__(self) -> None:
        arguments.count("agents", self.agents)
        arguments.count("window", self.window)
        if arguments.positive("eta", self.eta) > 1:
            raise InputError(f"eta is a weight and must be at most 1, not {self.eta}.")

    @property
    def gamma(self) -> float:
        """Γ = (1 − η/4n²)^(−2)."""
        return (1 - self.eta / (4 * self.agents**2)) ** -2

    @property
    def theta(self) -> float:
        """θ = (1 − η/4n²)^(1/B)."""
        return (1 - self.eta / (4 * self.agents**2)) ** (1 / self.window)


def _window(sequence: WeightSequence, team: str) -> int:
    matrices = sequence.matrices
    if sequence.pooled:
        if any(len(cut_off([matrix])) for matrix in matrices):
            raise InputError(
                f"{team}'s pool holds a graph that is not connected. It may be drawn any number "
                "of times in a row, so there is no B."
            )
        return 1
    window, twice = 1, matrices * 2
    for first in range(len(matrices)):
        # This ends, since a network is only built if its whole period connects the team.
        while len(cut_off(twice[first : first + window])):
            window += 1
    return window


def _of_team(sequence: WeightSequence, team: str) -> Mixing:
    if sequence.function:
        raise InputError(
            f"{team}'s graphs are a function of the round, so η and B cannot be read off. "
            "Give them yourself, as Mixing(agents, eta, window)."
        )
    if sequence.push_sum:
        raise InputError(f"{team} uses push-sum. Lemma 3 needs doubly stochastic weights.")
    if any(not matrix.diagonal().all() for matrix in sequence.matrices):
        raise InputError(f"an agent of {team} gives itself no weight, which Lemma 3 rules out.")
    eta = min(float(matrix.data[matrix.data > 0].min()) for matrix in sequence.matrices)
    return Mixing(sequence.shape[0], eta, _window(sequence, team))


def mixing(network: Network) -> tuple[Mixing, Mixing]:
    """η, B, Γ and θ of each team.

    The paper takes one η for the whole network. Lemma 3 uses only a team's own weights, so each
    team gets its own, which is never smaller.

    >>> team1, _ = mixing(Network.ring(6))
    >>> round(team1.eta, 4), team1.window, round(team1.theta, 4)
    (0.3333, 1, 0.9977)
    """
    return _of_team(network.team1, "team 1"), _of_team(network.team2, "team 2")
