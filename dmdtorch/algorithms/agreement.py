"""What stays fixed throughout a run."""

from dataclasses import dataclass

from torch import Tensor

from dmdtorch.geometry import Geometry
from dmdtorch.graphs.gossip import Spectrum


@dataclass(frozen=True)
class Agreement:
    """The numbers that all agents agree on before the first round, and what agreeing cost.

    Attributes:
        lr: the first step size, unless the user gives one.
        exchanges: how often a team gossips each quantity in a round.
        largest_lr: how far an agent may raise its step, for an algorithm that wants to know.
        unit: the largest extent of either set; steps in smaller blocks are scaled down from it.
        gradient_calls: spent by each agent on agreeing.
        probes: exchanges spent on agreeing.
        numbers_sent: by all agents, in those exchanges.
        lr_given: whether the user gave the first step size.
        lr_ratio: team 2's step size over team 1's.
        accelerated: for each team, whether its exchanges apply Chebyshev's polynomial of W.
        lowest: the lower end of the interval of eigenvalues that the polynomial damps.
        highest: its upper end.
        feedback: whether senders add what rounding took from their last message to the next.
        alike: whether all agents of each team hold the same cost.
        mixing_gap: the share of their disagreement that unlike agents lose in a round.
        flood_rounds: the rounds that a minimum needs to reach a whole team.
        lagging: whether a team's links are one-way and come and go, so that news is often late.
        changing: whether unlike agents have links that come and go, so that a flood may miss some.
    """

    lr: float = 1.0
    exchanges: int = 1
    largest_lr: float = 1.0
    unit: float = 1.0
    gradient_calls: int = 0
    probes: int = 0
    numbers_sent: int = 0
    lr_given: bool = False
    lr_ratio: float = 1.0
    accelerated: tuple[bool, bool] = (False, False)
    lowest: float = -1.0
    highest: float = 1.0
    feedback: bool = False
    alike: bool = False
    mixing_gap: float = 1.0
    flood_rounds: int = 1
    lagging: bool = False
    changing: bool = False

    @property
    def spectra(self) -> list[Spectrum | None]:
        return [(self.lowest, self.highest) if fast else None for fast in self.accelerated]


class TeamSetup:
    """What stays fixed for one team throughout a run.

    Attributes:
        extent: the length of each coordinate's block.
        metric: each coordinate's step, as a share of the step in the largest block.
    """

    def __init__(self, geometry: Geometry, agreement: Agreement, like: Tensor) -> None:
        self.geometry, self.agreement = geometry, agreement
        self.extent = geometry.extent().to(like)
        self.metric = geometry.fit_steps((self.extent / agreement.unit).square())
