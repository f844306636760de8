"""One round as a pure function: mix, local gradient, update."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from dmdtorch.algorithms.base import Agreement, Algorithm, TeamSetup
from dmdtorch.draws import Index
from dmdtorch.graphs.communication import Communication, State
from dmdtorch.problem.placed import PlacedGame


class Outcome(NamedTuple):
    """For each team: its next state, and what its agents heard, paid and saw on the way."""

    states: list[State]
    heard: list[Tensor]
    values: list[Tensor]
    gradients: Sequence[Tensor]


class Round:
    """Both teams move at once, from the round's old estimates."""

    def __init__(
        self,
        placed: PlacedGame,
        communication: Communication,
        algorithm: Algorithm,
        agreement: Agreement,
        seed: int,
    ) -> None:
        self.placed, self.communication, self.algorithm = placed, communication, algorithm
        self.agreement, self.seed = agreement, seed
        self._setups = [TeamSetup(geometry, agreement, placed.like) for geometry in placed.sets]
        self._rounds_messages = communication.faults.uses("message")
        self._noisy = communication.faults.uses("gradient")

    def start(self, estimates: Sequence[Tensor]) -> list[State]:
        return [
            self.algorithm.start(rows)
            | self.communication.start(team, rows, self.placed.sets[1 - team].shape)
            for team, rows in enumerate(estimates)
        ]

    def __call__(self, states: Sequence[State], k: Index, lr: float | Tensor) -> Outcome:
        communication, sets = self.communication, self.placed.sets
        inboxes = communication.exchange(k, states, self.agreement.exchanges)
        if self._rounds_messages:  # Rounded messages may lie outside the sets.
            inboxes = [
                inbox._replace(
                    mixed=sets[t].project(inbox.mixed), heard=sets[1 - t].project(inbox.heard)
                )
                for t, inbox in enumerate(inboxes)
            ]
        heard = [inbox.heard for inbox in inboxes]
        values, gradients = self.placed.local_gradients(
            [inbox.mixed for inbox in inboxes], heard, k, self.seed
        )
        following = []
        for team, (state, inbox) in enumerate(zip(states, inboxes, strict=True)):
            seen = gradients[team]
            if self._noisy:
                seen = communication.faults.gradient(
                    communication.fault_draws(team, k), communication.agents[team], seen
                )
            following.append(self.algorithm.update(state, inbox, seen, lr, self._setups[team]))
            communication.remember(following[-1], inbox)
        return Outcome(following, heard, values, gradients)

    @cached_property
    def size(self) -> int:
        """Roughly how many numbers a round touches."""
        return sum(
            agents * work
            for agents, work in zip(self.placed.agents, self.placed.own_work, strict=True)
        )

    def traffic(self, start: int, stop: int) -> dict[str, int]:
        """What rounds that just ran cost. A message counts even if it is lost."""
        communication, repeats = self.communication, self.agreement.exchanges
        numbers = extra = 0
        for team, geometry in enumerate(self.placed.sets):
            extra, more = self.algorithm.extra_messages(geometry.size, repeats)
            each = repeats * (geometry.size + communication.push_sum[team]) + more
            numbers += each * communication.channels[team].messages(start, stop)
            numbers += geometry.size * communication.channels[3 - team].messages(start, stop)
        rounds = stop - start
        return {
            "gradient_calls": rounds,
            "exchanges": rounds * (repeats + extra),
            "numbers_sent": numbers,
        }
