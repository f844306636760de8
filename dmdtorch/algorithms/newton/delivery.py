"""How many exchanges and messages it takes until every agent holds both teams' sums.

Partial sums go up a team's in-tree, the total comes down its out-tree, and each agent then hears
the other team's total from one rival. A message is sent as soon as its sender has it, and again
whenever its link is in the graph, until it is heard. As in gossip, a sender knows when a link has
failed. The graphs and the faults advance with every exchange.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from dmdtorch.algorithms.newton.trees import Tree, all_links
from dmdtorch.graphs.communication import Communication

# If nothing is heard for so long, a link is gone for good: one that works in a hundredth of the
# exchanges would stay silent for so long once in 10⁴³ times.
_PATIENCE = 10_000
_DELAYING = ("link_up", "awake", "hears_rival")


class Undelivered(Exception):
    """A link of a tree has stopped working."""


class Trip(NamedTuple):
    """What one sum took. `messages` counts those that carry team 1's numbers, and team 2's."""

    exchanges: int
    messages: tuple[int, int]


class _Hop(NamedTuple):
    """Some messages over one of the network's four sequences.

    Attributes:
        needs: for each, the stage that its sender must have reached.
        gives: the stage that it brings its receiver closer to.
    """

    channel: int
    team: int
    receivers: np.ndarray
    senders: np.ndarray
    needs: np.ndarray
    gives: np.ndarray


def _hops(communication: Communication, ups: Sequence[Tree], downs: Sequence[Tree]) -> list[_Hop]:
    """Every agent has three stages: it holds its subtree's sum, its team's, and the rivals'."""
    sizes = [len(tree.parents) + 1 for tree in ups]
    stages = [np.arange(3 * n).reshape(3, n) + 3 * sizes[0] * t for t, n in enumerate(sizes)]
    hops = []
    for partial, total, _ in stages:
        total[0] = partial[0]  # The root's subtree is the team.
    for team, (up, down, (partial, total, rivals)) in enumerate(
        zip(ups, downs, stages, strict=True)
    ):
        across = all_links(communication.channels[2 + team].sequence)
        told, children = across.indices[across.indptr[:-1]], up.children
        told = np.arange(len(told)) if any(communication.sharing) else told
        hops += [
            _Hop(team, team, up.parents, children, partial[children], partial[up.parents]),
            _Hop(team, team, children, down.parents, total[down.parents], total[children]),
            _Hop(2 + team, 1 - team, np.arange(len(told)), told, stages[1 - team][1, told], rivals),
        ]
    return hops


class Delivery:
    """Follows the messages of one sum after another. It needs the links, and no numbers."""

    def __init__(
        self, communication: Communication, ups: Sequence[Tree], downs: Sequence[Tree]
    ) -> None:
        self._communication = communication
        hops = _hops(communication, ups, downs)
        sizes = [len(hop.needs) for hop in hops]
        channels, teams, *rest = zip(*hops, strict=True)
        columns = [np.repeat(channels, sizes), np.repeat(teams, sizes), *map(np.concatenate, rest)]
        # Sorted by the stage that they wait for, the messages that a stage frees are one range.
        order = np.argsort(columns[4], kind="stable")
        self._channel, self._team, self._receivers, self._senders, needs, self._gives = (
            column[order] for column in columns
        )
        self._awaited = np.bincount(self._gives)
        self._first = np.searchsorted(needs, np.arange(len(self._awaited) + 1))
        self._switching = [not channel.sequence.fixed for channel in communication.channels]
        self._faulty = any(map(communication.faults.uses, _DELAYING))
        self._always: dict[bool, Trip] = {}

    def _freed(self, stages: np.ndarray) -> np.ndarray:
        starts, counts = self._first[stages], self._first[stages + 1] - self._first[stages]
        return np.repeat(starts - counts.cumsum() + counts, counts) + np.arange(counts.sum())

    def _attempt(self, pending: np.ndarray, clock: int) -> tuple[np.ndarray, np.ndarray]:
        """Which of the pending messages have a link in this exchange, and which are heard."""
        sent, works = np.ones((2, len(pending)), bool)
        for number, switching in enumerate(self._switching):
            if (switching or self._faulty) and (own := self._channel[pending] == number).any():
                ends = self._receivers[pending[own]], self._senders[pending[own]]
                if switching:
                    sent[own] = self._communication.channels[number].weights(clock)[ends] > 0
                if self._faulty:
                    works[own] = self._works(number, clock, *ends)
        return sent, sent & works

    def _works(self, channel: int, clock: int, *ends: np.ndarray) -> np.ndarray:
        communication, works = self._communication, np.ones(len(ends[0]), bool)
        draws = communication.fault_draws(channel % 2, clock)
        agents = [torch.from_numpy(end).to(communication.agents[0].device) for end in ends]
        hooks = {"link_up": agents} if channel < 2 else dict.fromkeys(_DELAYING[1:], agents[:1])
        for hook, given in hooks.items():
            if (mask := communication.faults.mask(hook, draws, *given)) is not None:
                works &= mask.cpu().numpy()
        return works

    def trip(self, clock: int, *, across: bool = False) -> Trip:
        """One sum that begins at this exchange; or with `across`, only the rivals' messages."""
        if across in self._always:
            return self._always[across]
        awaited, messages = self._awaited.copy(), np.zeros(2, int)
        first = self._freed(np.flatnonzero(awaited == 0))
        pending = np.flatnonzero(self._channel >= 2) if across else first
        now = last_heard = clock
        while len(pending):
            try:
                sent, heard = self._attempt(pending, now)
            except LookupError:  # A function of k that covers only a short run.
                raise Undelivered from None
            messages += np.bincount(self._team[pending[sent]], minlength=2)
            now += 1
            if heard.any():
                reached, counts = np.unique(self._gives[pending[heard]], return_counts=True)
                awaited[reached] -= counts
                pending = np.append(pending[~heard], self._freed(reached[awaited[reached] == 0]))
                last_heard = now
            elif now > last_heard + _PATIENCE:
                raise Undelivered
        trip = Trip(now - clock, (int(messages[0]), int(messages[1])))
        if not (self._faulty or any(self._switching)):
            self._always[across] = trip
        return trip
