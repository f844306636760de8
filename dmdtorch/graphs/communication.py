"""One round of messages: what each agent hears from its team and from its rivals."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dmdtorch.distributed.group import claim_device
from dmdtorch.distributed.ranks import Halo, Ranks
from dmdtorch.draws import Draws, Index
from dmdtorch.faults import Faults
from dmdtorch.geometry.private import Sharing
from dmdtorch.graphs.assumption import with_facing_links
from dmdtorch.graphs.channel import Channel
from dmdtorch.graphs.gossip import Gossip, Spectrum, Tally
from dmdtorch.graphs.links import Links, column
from dmdtorch.graphs.sequence import WeightSequence

State = dict[str, Tensor]
"""One team's tensors by name, each with the agent axis first."""

SEQUENCES = ("team1", "team2", "cross1", "cross2")


def per_mass(direction: Tensor, mass: Tensor | None) -> Tensor:
    """Push-sum divides an agent's direction by its mass, so that every cost counts equally."""
    return direction if mass is None else direction / mass


class Inbox(NamedTuple):
    """What a team's agents know after the round's exchange.

    Attributes:
        mixed: the mix of the team's own estimates, v.
        heard: the mix of the rivals' estimates, u.
        mass: push-sum's weights after mixing; None where W is doubly stochastic. With private
            coordinates there is one for each coordinate, and theirs are 1.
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


class _Pending(NamedTuple):
    """Rows to trade between ranks, and what makes the result out of those that come back."""

    parcels: list[tuple[Halo | None, Tensor]]
    finish: Callable[..., Any]


def _mixing(gossip: Gossip, rows: Tensor, mass: Tensor | None) -> _Pending:
    """Its result is the mixed rows and mass."""
    weighted = rows if mass is None else rows * mass
    parts = [gossip.faults.message(weighted), *([] if mass is None else [mass])]
    gossip.tally.add(*parts)

    def finish(received: Tensor, masses: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        once = gossip.combine(weighted, parts[0], received)
        if masses is None:
            return gossip.finish(weighted, once), None
        total, weight = gossip.finish_with_mass(once, gossip.links.apply(masses))
        return total / weight, weight

    return _Pending([(gossip.links.halo, part) for part in parts], finish)


def _mixing_shared(gossip: Gossip, rows: Tensor, mass: Tensor | None) -> _Pending:
    """`_mixing` for the shared coordinates alone, whose one mass is sent once."""
    if (sharing := gossip.sharing) is None:
        return _mixing(gossip, rows, mass)
    if not sharing.size:
        return _Pending([], lambda: (rows, mass))
    weight = None if mass is None else sharing.shared(mass)[:, :1]
    parcels, finish = _mixing(gossip, sharing.shared(rows), weight)

    def merged(*received: Tensor) -> tuple[Tensor, Tensor | None]:
        mixed, weight = finish(*received)
        weights = None if mass is None else sharing.merged(weight.expand_as(mixed), mass)
        return sharing.merged(mixed, rows), weights

    return _Pending(parcels, merged)


def _hearing(links: Links, told: Tensor, sharing: Sharing | None) -> _Pending:
    """A private block comes from the facing rival, which lives in the same process."""
    if sharing is None:
        return _Pending([(links.halo, told)], links.apply)
    if not sharing.size:
        return _Pending([], lambda: told)
    parcel = links.halo, sharing.shared(told)
    return _Pending([parcel], lambda received: sharing.merged(links.apply(received), told))


class Communication:
    """A network's four sequences on a device, with their faults, for this rank's agents.

    Args:
        sharing: for each team that has private coordinates, which they are. No teammate hears
            them, and of the rivals only the one with the same index.

    Attributes:
        plain: whether every message is just a product with W(k): in one process, with no fault,
            no push-sum and no private coordinate.
    """

    def __init__(
        self,
        channels: Sequence[Channel],
        faults: Faults | None = None,
        seed: int = 0,
        sharing: Sequence[Sharing | None] = (None, None),
    ) -> None:
        self.channels, self.faults, self.sharing = channels, faults or Faults(), sharing
        for team, channel in enumerate(channels[2:]) if any(sharing) else ():
            channel.sequence = with_facing_links(channel.sequence, team)
        like, ranks = channels[0].like, channels[0].ranks
        self.ranks = ranks
        self._draws = Draws.seeded(seed)
        self._cuts = self.faults.uses("link_up")
        self._noisy = self.faults.uses("gradient")
        self._stale = self.faults.uses("hears_rival")
        self.rounds_messages = self.faults.uses("message")
        teams = self.channels[:2]
        # Returning a failed link's weight to its sender keeps the columns stochastic; the rows
        # stay so only if both the weights and the failures are symmetric.
        even = all(fault.symmetric for fault in self.faults.faults)
        self.push_sum = [
            c.sequence.push_sum or (self._cuts and not (even and c.sequence.symmetric))
            for c in teams
        ]
        self.plain = not (self.faults.faults or ranks.size > 1 or any((*self.push_sum, *sharing)))
        self._outgoing = {
            team: Channel(c.sequence, c.draws, like, ranks, with_ends=True, transposed=True)
            for team, c in enumerate(teams)
            if self._cuts and self.push_sum[team]
        }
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
        sharing: Sequence[Sharing | None] = (None, None),
    ) -> "Communication":
        claim_device(like.device, ranks)
        cuts, draws = faults.uses("link_up"), Draws.seeded(seed)
        channels = [
            Channel(weights, draws.fold(name), like, ranks, with_ends=cuts and weights.within_team)
            for name, weights in zip(SEQUENCES, sequences, strict=True)
        ]
        return cls(channels, faults, seed, sharing)

    def start(self, team: int, estimate: Tensor, rival_shape: tuple[int, ...]) -> State:
        """What a team must remember between rounds in order to communicate."""
        state = {}
        if self.push_sum[team]:
            ones = column(estimate.new_ones(len(estimate)), estimate)
            state["mass"] = torch.ones_like(estimate) if self.sharing[team] else ones
        if self._stale:
            state["heard"] = estimate.new_zeros(len(estimate), *rival_shape)
        return state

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

    def gossip(
        self, team: int, k: Index, exchanges: int = 1, spectrum: Spectrum | None = None
    ) -> Gossip:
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
        return Gossip(
            links, exchanges, self.faults, self.ranks, Tally(), spectrum, self.sharing[team]
        )

    def crosses(self, k: Index) -> list[Links]:
        """Each team's links to its rivals in round k."""
        return [self.channels[2].at(k), self.channels[3].at(k)]

    def perturbed(self, team: int, k: Index, sample: Index, gradient: Tensor) -> Tensor:
        """What the team's agents see of a gradient, after `sample` others in round k."""
        if not self._noisy:
            return gradient
        first = self.fault_draws(team, k)
        # The round's first sample has the key that it would have if it were the only one.
        draws = Draws(first.key + (sample > 0) * (first.fold("call", sample).key - first.key))
        return self.faults.gradient(draws, self.agents[team], gradient)

    def awake(self, team: int, k: Index, like: Tensor) -> Tensor | None:
        """Who takes a step in round k, shaped to broadcast against `like`; None if all do."""
        if not self.faults.faults:
            return None
        awake = self.faults.mask("awake", self.fault_draws(team, k), self.agents[team])
        return None if awake is None else column(awake, like)

    def unless_missed(self, team: int, k: Index, news: Tensor, instead: Tensor) -> Tensor:
        """`news` of the rival where it arrives in round k. In round 0 it always does."""
        fresh = self.faults.mask("hears_rival", self.fault_draws(team, k), self.agents[team])
        return news if fresh is None else torch.where(column(fresh, news) | (k == 0), news, instead)

    def mix_and_hear(
        self,
        gossips: Sequence[Gossip],
        states: Sequence[State],
        crosses: Sequence[Links],
        told: Sequence[Tensor],
        *,
        coordinates: bool = True,
    ) -> tuple[list[tuple[Tensor, Tensor | None]], list[Tensor]]:
        """Mix each state's estimate and mass, and hear what the rivals `told`, in one wave.

        Either half may be left out, by giving no `gossips` or no `crosses`. What is told has an
        entry for each coordinate, unless `coordinates` is false.
        """
        teams = zip(gossips, states, strict=False)
        wave = [_mixing_shared(own, state["estimate"], state.get("mass")) for own, state in teams]
        wave += [
            _hearing(links, told[1 - team], self.sharing[1 - team] if coordinates else None)
            for team, links in enumerate(crosses)
        ]
        received = iter(self.ranks.fetch([parcel for own in wave for parcel in own.parcels]))
        found = [finish(*(next(received) for _ in parcels)) for parcels, finish in wave]
        return found[: len(gossips)], found[len(gossips) :]
