"""What the agents find out about their network before the first round, by gossiping over it.

Every message is counted. The norms and the yes-or-no answers that end each measurement are global,
but nothing about any agent's cost is summed.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dmdtorch.algorithms.agreement import Agreement
from dmdtorch.draws import Draws
from dmdtorch.graphs.communication import Communication
from dmdtorch.graphs.gossip import Gossip
from dmdtorch.graphs.sequence import WeightSequence
from dmdtorch.problem.game import leaves
from dmdtorch.problem.placed import PlacedGame

# Exchanges are added until a round shrinks disagreement by this factor, or by the second if the
# exchanges are accelerated, which makes some of it change sign.
_PLAIN_RATE, _ACCELERATED_RATE = 0.5, 0.12
# A directed graph turns a disagreement as well as shrinking it, and optimism amplifies what turns.
# So it mixes further, and what is left counts for more: the gap shrinks by (1 − λ)², down to 1/4.
_DIRECTED_RATE, _LEAST_DIRECTED_SHARE = 0.1, 0.25
# A graph that mixes this fast, such as the complete one, needs neither more exchanges nor damping.
_NEGLIGIBLE_RATE = 0.15
# Beyond this many, acceleration repays its extra projection; or, as failed links stay down for the
# whole round, further exchanges achieve little.
_FEW_EXCHANGES = 8
# Limits on what a round and the survey may cost. A graph that needs more gets a smaller θ.
_MOST_PLAIN, _MOST_ACCELERATED = 32, 96
_MOST_PROBES, _MOST_FLOOD_ROUNDS = 400, 16
# Random vectors gossiped at once, so that no unlucky one decides.
_COLUMNS = 8
# A disagreement is followed until it has shrunk by this, which float32 can still tell.
_SHRUNK = 1e-5
# The largest prime whose remainders float32 holds exactly.
_PRIME = 2**24 - 3
HOPS = 3
"""In a round, a minimum is passed on this many times for each of the agreed exchanges."""


def rounded(value: float) -> float:
    """Three digits, so that the order of a sum over ranks does not change the run."""
    return float(f"{value:.3g}")


class Survey:
    """Measurements of the teams' graphs, and a count of what they cost."""

    def __init__(self, placed: PlacedGame, communication: Communication) -> None:
        self._placed, self._communication = placed, communication
        self._exchanges, self._numbers = [0, 0], 0

    def spent(self) -> Agreement:
        return Agreement(probes=max(self._exchanges), numbers_sent=self._numbers)

    def _rounds(self, team: int, most: int) -> Iterator[Gossip]:
        """The team's links in rounds 0, 1, …; each round is counted when the next is asked for."""
        for k in range(most):
            try:
                gossip = self._communication.gossip(team, k)
            except LookupError:  # A function of k that covers only a short run.
                return
            try:
                yield gossip
            finally:
                messages = int(gossip.links.messages)
                self._exchanges[team] += gossip.tally.exchanges * (messages > 0)
                self._numbers += gossip.tally.numbers * messages

    def _random(self, team: int, columns: int = _COLUMNS) -> Tensor:
        like, agents = self._placed.like, self._communication.agents[team]
        labels = torch.arange(columns, device=like.device)
        rows = Draws.seeded(0).fold(agents[:, None], labels).normal(like.dtype)
        return rows - self._placed.team_mean(team, rows)

    def _inner(self, left: Tensor, right: Tensor) -> float:
        return float(self._placed.ranks.sum((left * right).sum()))

    def rate(self, team: int, exchanges: int = 1) -> float:
        """The factor by which a round of plain exchanges shrinks a random disagreement."""
        rows = self._random(team)
        sizes = [self._inner(rows, rows) ** 0.5]
        for gossip in self._rounds(team, _MOST_PROBES // exchanges if sizes[0] else 0):
            rows = gossip.mix(rows, exchanges, exact=True)
            sizes.append(self._inner(rows, rows) ** 0.5)
            if sizes[-1] <= _SHRUNK * sizes[0]:
                break
        used = len(sizes) - 1
        rate = (sizes[used] / sizes[used // 2]) ** (1 / (used - used // 2)) if used else 0.0
        return min(rate, 1 - 1e-6)

    def second_eigenvalue(self, team: int) -> float:
        """Of a fixed symmetric W, by Lanczos's method: `rate` is too slow on a long path."""
        vector = self._random(team, 1)
        vector, before = vector / self._inner(vector, vector) ** 0.5, 0 * vector
        diagonal, beside = [], [0.0]
        for gossip in self._rounds(team, min(self._placed.agents[team] - 1, _MOST_ACCELERATED * 2)):
            image = gossip.mix(vector, 1, exact=True) - beside[-1] * before
            diagonal.append(self._inner(image, vector))
            image = image - diagonal[-1] * vector
            image = image - self._placed.team_mean(team, image)
            beside.append(self._inner(image, image) ** 0.5)
            if beside[-1] < torch.finfo(image.dtype).eps ** 0.5:
                break
            before, vector = vector, image / beside[-1]
        top = np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside[1:-1], -1))[-1]
        return 1 - rounded(max(1 - float(top), 1e-6))

    def flood_rounds(self, team: int, exchanges: int) -> int:
        """The rounds after which all of the team know its minimum."""
        rows, rounds = self._random(team), 0
        least = -self._placed.ranks.max(torch.cat([-rows, rows.new_zeros(1, _COLUMNS)]).amax(0))
        for gossip in self._rounds(team, _MOST_FLOOD_ROUNDS):
            for _ in range(HOPS * exchanges):
                rows = gossip.least(rows)
            rounds += 1
            if not self._placed.ranks.max((rows > least).sum()):
                break
        return max(rounds, 1)

    def alike(self, team: int) -> bool:
        """Whether the team's agents all hold one cost, as each finds by comparing checksums."""
        placed = self._placed
        if placed.agents[team] == 1:
            return True
        if not isinstance(placed, PlacedGame):  # Nothing is known of the data that modules get.
            return False
        objective = placed.game.splits[team].objective
        if (
            any(placed.sharing)
            or isinstance(objective, tuple)
            or self._communication.faults.uses("gradient")
        ):
            return False
        if placed.game.splits[team].data is None:
            return True
        parts = [leaf for data in placed.costs[team].arguments for leaf in leaves(data)]
        checksums = _checksums(parts, len(placed.rows[team]), placed.like)
        own = torch.cat([checksums, -checksums], 1)
        least = own
        for gossip in self._rounds(team, 1):
            least = gossip.least(own)
        if not self._steady(team):  # One round's links need not connect the team.
            least = -placed.ranks.max(torch.cat([-own, own.new_full((1, 2), -math.inf)]).amax(0))
        return not placed.ranks.max((least < own).sum())

    def _sequence(self, team: int) -> WeightSequence:
        return self._communication.channels[team].sequence

    def _steady(self, team: int) -> bool:
        """Whether every round has the same links."""
        return self._sequence(team).fixed and not self._communication.faults.uses("link_up")

    def _two_way(self, team: int) -> bool:
        return self._sequence(team).symmetric and not self._communication.push_sum[team]

    def _lagging(self, team: int) -> bool:
        one_way = self._communication.push_sum[team] and not self._sequence(team).symmetric
        return one_way and not self._steady(team)

    def _directed(self, team: int) -> bool:
        """Whether the links are one-way. Where they fail at random, no turn builds up."""
        failing = self._communication.faults.uses("link_up")
        return not (self._sequence(team).symmetric or failing)

    def _gap(self, team: int, rate: float) -> float:
        share = max((1 - rate) ** 2, _LEAST_DIRECTED_SHARE) if self._directed(team) else 1
        return share * (1 - rate)

    def plan(self, exchanges: int | None) -> Agreement:
        """How the teams should gossip, and how far that leaves them from agreement in a round."""
        alike = self.alike(0) and self.alike(1)
        # On one-way links even agents with one cost drift apart, unless they mix well.
        if alike and all(self._two_way(team) for team in (0, 1)):
            return self._damped(replace(self.spent(), exchanges=exchanges or 1, alike=True))
        rates = [self.rate(team) for team in (0, 1)]
        plan = Agreement(exchanges=int(exchanges)) if exchanges else self._exchanges_for(rates)
        negligible = max(rates) < _NEGLIGIBLE_RATE
        for team in (0, 1):
            if plan.accelerated[team]:
                rates[team] = 1 / math.cosh(plan.exchanges * _decay(plan.lowest, plan.highest))
            elif self._steady(team) or plan.exchanges == 1:
                rates[team] **= plan.exchanges
            else:
                rates[team] = self.rate(team, plan.exchanges)
        flood_rounds = max(self.flood_rounds(team, plan.exchanges) for team in (0, 1))
        spent = self.spent()
        return replace(
            plan if negligible else self._damped(plan),
            mixing_gap=rounded(min(map(self._gap, (0, 1), rates))),
            flood_rounds=flood_rounds,
            alike=alike,
            changing=not (alike or all(map(self._steady, (0, 1)))),
            lagging=any(map(self._lagging, (0, 1))),
            probes=spent.probes,
            numbers_sent=spent.numbers_sent,
        )

    def _exchanges_for(self, rates: list[float]) -> Agreement:
        """Enough exchanges for graphs that mix at these rates, accelerated where that pays."""
        faults = self._communication.faults
        most = _FEW_EXCHANGES if faults.uses("link_up") else _MOST_PLAIN
        needs, fast = [1], []
        for team, rate in enumerate(rates):
            if rate < _NEGLIGIBLE_RATE:
                continue
            wanted = _DIRECTED_RATE if self._directed(team) else _PLAIN_RATE
            need = max(2, math.ceil(math.log(wanted) / math.log(rate) - 1e-6))
            suits = self._steady(team) and self._sequence(team).symmetric
            if need > _FEW_EXCHANGES and suits and not faults.uses("message"):
                fast.append(team)
            else:
                needs.append(min(need, most))
        if not fast:
            return Agreement(exchanges=max(needs))
        # Gershgorin's bound, from the least weight that an agent gives itself.
        lowest = 2 * float(min(self._sequence(t).matrices[0].diagonal().min() for t in fast)) - 1
        highest = max(map(self.second_eigenvalue, fast))
        need = math.ceil(math.acosh(1 / _ACCELERATED_RATE) / _decay(lowest, highest))
        return Agreement(
            exchanges=max(*needs, 2, min(need, _MOST_ACCELERATED)),
            accelerated=(0 in fast, 1 in fast),
            lowest=lowest,
            highest=highest,
        )

    def _damped(self, plan: Agreement) -> Agreement:
        """With a single exchange, agents go only 4/5 of the way: Chebyshev's on −1 … 1/2.

        A disagreement that changes sign in every round is the first thing that optimism amplifies.
        """
        if plan.exchanges > 1:
            return plan
        first, second = (
            agents > 1 and not push_sum
            for agents, push_sum in zip(
                self._placed.agents, self._communication.push_sum, strict=True
            )
        )
        return replace(plan, accelerated=(first, second), lowest=-1.0, highest=0.5)


def _checksums(parts: list[Tensor], agents: int, like: Tensor) -> Tensor:
    """A number for each agent from the bits of its data, so that no entry drowns a smaller one."""
    sums = torch.zeros(agents, 1, dtype=torch.int64, device=like.device)
    for number, part in enumerate(parts):
        rows = part.reshape(agents, math.prod(part.shape[1:])).to(like).contiguous()
        words = rows.view(torch.int32)
        keys = Draws.seeded(number).fold(torch.arange(words.shape[1], device=like.device)).key
        sums = sums + (words * keys % _PRIME).sum(1, keepdim=True)
    return (sums % _PRIME).to(like)


def _decay(lowest: float, highest: float) -> float:
    """R accelerated exchanges shrink disagreement by cosh(R·decay)."""
    return math.acosh(1 + 2 * (1 - highest) / max(highest - lowest, 1e-9))
