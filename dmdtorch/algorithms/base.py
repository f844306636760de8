"""What an engine asks of an algorithm."""

from abc import ABC
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from dmdtorch.algorithms.agreement import Agreement, TeamSetup
from dmdtorch.algorithms.pair import Pair, Pairs, paired, parted
from dmdtorch.algorithms.teams import Teams
from dmdtorch.errors import InputError
from dmdtorch.graphs.communication import Communication, Inbox, State
from dmdtorch.problem.placed import PlacedGame


@dataclass(frozen=True)
class Algorithm(ABC):  # noqa: B024
    """A rule for one round. A subclass overrides `play`, or for one gradient a round `update`.

    Both must be pure, branch on no tensor's value, and use only what they are given. The rule then
    runs in every engine. All its memory is in the state, whose tensors have the agent axis first,
    or no axis at all for a counter that every agent shares.
    """

    mirror: ClassVar[str] = "entropy"
    """The mirror map it takes on a simplex, unless told otherwise."""
    exact: ClassVar[bool] = False
    """Whether every agent converges at a constant step, which is then the default schedule."""
    schedule: ClassVar[str | None] = None
    """The default schedule, where `exact` should not decide it."""

    def agree(self, placed: PlacedGame, communication: Communication) -> Agreement:
        """Whatever is settled globally at set-up."""
        return Agreement()

    def agree_given_lr(self, placed: PlacedGame, communication: Communication) -> Agreement:
        """`agree` where the user gave the step, for an algorithm that then has less to settle."""
        return self.agree(placed, communication)

    def start(self, estimate: Tensor) -> State:
        """One team's first state; it holds "estimate"."""
        return {"estimate": estimate}

    def play(self, state: Pairs, teams: Teams) -> Pairs:
        """Both teams' next state. By default: mix, hear the rival, take the gradient, `update`."""
        inboxes = teams.inboxes(state["estimate"])
        first, second = inboxes.first, inboxes.second
        gradients = teams.gradient(Pair(first.mixed, second.mixed), Pair(first.heard, second.heard))
        return paired(*map(self.update, parted(state), inboxes, gradients, teams.lr, teams.setups))

    def update(
        self, state: State, inbox: Inbox, gradient: Tensor, lr: float | Tensor, setup: TeamSetup
    ) -> State:
        """One team's next state, from each agent's gradient at (inbox.mixed, inbox.heard)."""
        raise InputError(f"{type(self).__name__} must define play(state, teams).")

    def average(self, state: State) -> Tensor:
        """Each agent's running average; by default, just its estimate."""
        return state["estimate"]

    def step_sizes(self, state: State, lr: float) -> Tensor:
        """The step that each agent takes when the schedule says `lr`."""
        return state["estimate"].new_full((len(state["estimate"]),), lr)
