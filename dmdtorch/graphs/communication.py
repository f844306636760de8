"""One round of talking: what each agent hears from its team and from its rivals."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dmdtorch.distributed.ranks import Ranks
from dmdtorch.draws import Draws, Index
from dmdtorch.faults import Faults
from dmdtorch.graphs.channel import Channel
from dmdtorch.graphs.links import Links, column
from dmdtorch.graphs.sequence import WeightSequence

State = dict[str, Tensor]
"""One team's tensors by name, each with the agent axis first."""

SEQUENCES = ("team1", "team2", "cross1", "cross2")


class Gossip(NamedTuple):
    """A team's links in one round, for an algorithm that has more to send than its estimate."""

    links: Links
    exchanges: int
    faults: Faults
    ranks: Ranks

    def combine(self, rows: Tensor, sent: Tensor, received: Tensor) -> Tensor:
        mixed = self.links.apply(received)
        # Each agent keeps what rounding took from its message, so the team's sum is conserved.
        return mixed if sent is rows else mixed + (rows - sent)

    def mix(self, rows: Tensor, times: int, *, exact: bool = False) -> Tensor:
        """W(k)^times · rows."""
        for _ in range(times):
            sent = rows if exact else self.faults.message(rows)
            rows = self.combine(rows, sent, *self.ranks.fetch([(self.links.halo, sent)]))
        return rows

    def least(self, scalars: Tensor) -> Tensor:
        """Each agent's minimum over itself and its neighbours."""
        return -self.links.largest(*self.ranks.fetch([(self.links.halo, -scalars)]))

    def mix_and_min(self, rows: Tensor, scalars: Tensor) -> tuple[Tensor, Tensor]:
        """`mix` for all the round's exchanges, and `least` within its first message."""
        sent, halo = self.faults.message(rows), self.links.halo
        received, negated = self.ranks.fetch([(halo, sent), (halo, -scalars)])
        mixed = self.mix(self.combine(rows, sent, received), self.exchanges - 1)
        return mixed, -self.links.largest(negated)


class Inbox(NamedTuple):
    """What a team's agents know after the round's exchange.

    Attributes:
        mixed: the mix of the team's own estimates, v.
        heard: the mix of the rivals' estimates, u.
        mass: push-sum's weights after mixing; None where W is doubly stochastic.
        awake: who takes a step; None if all do.
        gossip: the links, for further messages.
    """

    mixed: Tensor
    heard: Tensor
    mass: Tensor | None
    awake: Tensor | None
    gossip: Gossip

    def if_awake(self, moved: Tensor, unmoved: Tensor) -> Tensor:
        return moved if self.awake is None else torch.where(self.awake, moved, unmoved)


class Communication:
    """A network's four sequences on a device, with their faults, for this rank's agents."""

    def __init__(
        self, channels: Sequence[Channel], faults: Faults | None = None, seed: int = 0
    ) -> None:
        self.channels, self.faults = channels, faults or Faults()
        like, ranks = channels[0].like, channels[0].ranks
        self.ranks = ranks
        self._draws = Draws.seeded(seed)
        self._cuts = self.faults.uses("link_up")
        self._stale = self.faults.uses("hears_rival")
        teams = self.channels[:2]
        # Returning a failed link's weight to its sender keeps the columns stochastic; the rows
        # stay so only if both the weights and the failures are symmetric.
        even = all(fault.symmetric for fault in self.faults.faults)
        self.push_sum = [
            c.sequence.push_sum or (self._cuts and not (even and c.sequence.symmetric))
            for c in teams
        ]
        self._outgoing = {
            team: Channel(c.sequence, c.draws, like, ranks, with_ends=True, transposed=True)
            for team, c in enumerate(teams)
            if self._cuts and self.push_sum[team]
        }
        self._plain = ranks.size == 1 and not (self.faults.faults or any(self.push_sum))
        rows = [ranks.rows(c.sequence.shape[0]) for c in teams]
        self.agents = [torch.arange(r.start, r.stop, device=like.device) for r in rows]

    @classmethod
    def over(
        cls,
        sequences: Sequence[WeightSequence],
        like: Tensor,
        seed: int,
        faults: Faults,
        ranks: Ranks,
    ) -> "Communication":
        cuts, draws = faults.uses("link_up"), Draws.seeded(seed)
        channels = [
            Channel(weights, draws.fold(name), like, ranks, with_ends=cuts and weights.within_team)
            for name, weights in zip(SEQUENCES, sequences, strict=True)
        ]
        return cls(channels, faults, seed)

    def start(self, team: int, estimate: Tensor, rival_shape: tuple[int, ...]) -> State:
        """What a team must remember between rounds in order to communicate."""
        state = {}
        if self.push_sum[team]:
            state["mass"] = column(estimate.new_ones(len(estimate)), estimate)
        if self._stale:
            state["heard"] = estimate.new_zeros(len(estimate), *rival_shape)
        return state

    def remember(self, state: State, inbox: Inbox) -> None:
        """Put into `state` the next value of what `start` gave."""
        if inbox.mass is not None:
            state["mass"] = inbox.mass
        if self._stale:
            state["heard"] = inbox.heard

    def preload(self, start: int, stop: int) -> bool:
        """Prepare a block for a traced round. True if earlier traces are void."""
        changed = [c.preload(start, stop) for c in (*self.channels, *self._outgoing.values())]
        return any(changed)

    @property
    def window(self) -> int | None:
        """The longest block that `preload` can prepare, where there is a limit."""
        return min((c.window for c in self.channels if c.window), default=None)

    def fault_draws(self, team: int, k: Index) -> Draws:
        return self._draws.fold("faults", team, k) if self.faults.faults else self._draws

    def gossip(self, team: int, k: Index, exchanges: int = 1) -> Gossip:
        """The team's links in round k, less those that fail."""
        links = self.channels[team].at(k)
        if self._cuts and not links.identity:
            draws = self.fault_draws(team, k)
            assert links.ends is not None
            working = links.weights * self.faults.mask("link_up", draws, *links.ends)  # type: ignore[operator]
            if team in self._outgoing:
                outgoing = self._outgoing[team].at(k)
                assert outgoing.ends is not None
                up = self.faults.mask("link_up", draws, outgoing.ends[1], outgoing.ends[0])
                kept = outgoing.row_sums(outgoing.weights - outgoing.weights * up)  # type: ignore[operator]
            else:
                kept = links.row_sums(links.weights - working)
            links = dataclasses.replace(links, weights=working, kept=kept)
        return Gossip(links, exchanges, self.faults, self.ranks)

    def exchange(self, k: Index, states: Sequence[State], exchanges: int) -> list[Inbox]:
        """v = W(k)·x and u = W₁₂(k)·y for both teams at once, from the round's old estimates."""
        gossips = [self.gossip(team, k, exchanges) for team in (0, 1)]
        crosses = [channel.at(k) for channel in self.channels[2:]]
        estimates = [state["estimate"] for state in states]
        if self._plain and exchanges == 1:
            (x, y), (first, second) = estimates, gossips
            return [
                Inbox(first.links.apply(x), crosses[0].apply(y), None, None, first),
                Inbox(second.links.apply(y), crosses[1].apply(x), None, None, second),
            ]
        weighted = [
            x * s["mass"] if "mass" in s else x for x, s in zip(estimates, states, strict=True)
        ]
        sent = [self.faults.message(rows) for rows in weighted]
        parcels = []
        for team, state in enumerate(states):
            parcels.append((gossips[team].links.halo, sent[team]))
            parcels.append((crosses[team].halo, self.faults.message(estimates[1 - team])))
            if "mass" in state:
                parcels.append((gossips[team].links.halo, state["mass"]))
        received = iter(self.ranks.fetch(parcels))

        inboxes = []
        for team, (state, gossip) in enumerate(zip(states, gossips, strict=True)):
            mixed = gossip.combine(weighted[team], sent[team], next(received))
            mixed = gossip.mix(mixed, exchanges - 1)
            heard, mass, awake = crosses[team].apply(next(received)), None, None
            if "mass" in state:
                mass = gossip.mix(gossip.links.apply(next(received)), exchanges - 1, exact=True)
                mixed = mixed / mass
            if self.faults.faults:
                draws, agents = self.fault_draws(team, k), self.agents[team]
                if (fresh := self.faults.mask("hears_rival", draws, agents)) is not None:
                    heard = torch.where(column(fresh, heard) | (k == 0), heard, state["heard"])
                if (awake := self.faults.mask("awake", draws, agents)) is not None:
                    awake = column(awake, mixed)
            inboxes.append(Inbox(mixed, heard, mass, awake, gossip))
        return inboxes
