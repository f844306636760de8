"""What an engine asks of an algorithm."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from dmdtorch.geometry import Geometry
from dmdtorch.graphs.communication import Communication, Inbox, State
from dmdtorch.problem.placed import PlacedGame


@dataclass(frozen=True)
class Agreement:
    """The numbers that all agents agree on before the first round, and what agreeing cost.

    Attributes:
        lr: the first step size, unless the user gives one.
        exchanges: how often a team gossips each quantity in a round.
        largest_lr: how far an agent may raise its step.
        unit: the largest extent of either set; steps in smaller blocks are scaled down from it.
        gradient_calls: spent by each agent on agreeing.
        probes: exchanges spent on agreeing.
    """

    lr: float = 1.0
    exchanges: int = 1
    largest_lr: float = 1.0
    unit: float = 1.0
    gradient_calls: int = 0
    probes: int = 0


class TeamSetup:
    """What stays fixed for one team throughout a run.

    Attributes:
        extent: the length of each coordinate's block.
        metric: each coordinate's step, as a share of the step in the largest block.
    """

    def __init__(self, geometry: Geometry, agreement: Agreement, like: Tensor) -> None:
        self.geometry, self.agreement = geometry, agreement
        self.extent = geometry.extent().to(like)
        self.metric = (self.extent / agreement.unit).square()


@dataclass(frozen=True)
class Algorithm(ABC):
    """The third part of a round, after mixing and the local gradient.

    `update` must be pure, branch on no tensor's value, and use only what it is given. It then
    runs in every engine. All its memory is in the state, whose tensors have the agent axis first.
    """

    mirror: ClassVar[str] = "entropy"
    """The mirror map it takes on a simplex, unless told otherwise."""
    exact: ClassVar[bool] = False
    """Whether every agent converges at a constant step, which is then the default schedule."""

    def agree(self, placed: PlacedGame, communication: Communication) -> Agreement:
        """Whatever is settled globally at set-up."""
        return Agreement()

    @abstractmethod
    def start(self, estimate: Tensor) -> State:
        """The first state; it holds "estimate"."""

    @abstractmethod
    def update(
        self, state: State, inbox: Inbox, gradient: Tensor, lr: float | Tensor, setup: TeamSetup
    ) -> State:
        """The next state, from the gradient of each agent's cost at (inbox.mixed, inbox.heard)."""

    @abstractmethod
    def average(self, state: State) -> Tensor:
        """Each agent's running average."""

    def extra_messages(self, size: int, exchanges: int) -> tuple[int, int]:
        """The exchanges that `update` makes, and the numbers they put on each link in all."""
        return 0, 0

    def step_sizes(self, state: State, lr: float) -> Tensor:
        """The step that each agent takes when the schedule says `lr`."""
        return state["estimate"].new_full((len(state["estimate"]),), lr)
