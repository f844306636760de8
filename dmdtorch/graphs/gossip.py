"""A team's exchanges within one round, and their count."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from dmdtorch import control
from dmdtorch.distributed.ranks import Ranks
from dmdtorch.errors import InputError
from dmdtorch.faults import Faults
from dmdtorch.geometry.private import Sharing
from dmdtorch.graphs.links import Links

_UNROLLED = 2

Spectrum = tuple[float | Tensor, float | Tensor]
"""Bounds on the eigenvalues of a symmetric W, other than the 1 that belongs to consensus."""


@dataclass
class Tally:
    """The exchanges over some links so far, and the numbers that they put on each link."""

    exchanges: int = 0
    numbers: int = 0

    def add(self, *parts: Tensor) -> None:
        """Count one exchange, whose message holds each agent's row of every part."""
        self.exchanges += 1
        for part in parts:
            self.numbers += math.prod(tuple(part.shape)[1:])


class Gossip(NamedTuple):
    """A team's links in one round.

    Attributes:
        exchanges: how often the team gossips each quantity in a round.
        spectrum: if given, those exchanges are accelerated.
        sharing: if given, the team has private coordinates, which stay out of every message.
    """

    links: Links
    exchanges: int
    faults: Faults
    ranks: Ranks
    tally: Tally = Tally()  # Only an earlier release's pickle has none.
    spectrum: Spectrum | None = None
    sharing: Sharing | None = None

    def on_shared(self, function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
        """`rows` with `function` applied to the coordinates that teammates may hear."""
        if self.sharing is None:
            return function(rows)
        shared = self.sharing.shared(rows)
        return self.sharing.merged(function(shared), rows) if shared.shape[-1] else rows

    def combine(self, rows: Tensor, sent: Tensor, received: Tensor) -> Tensor:
        mixed = self.links.apply(received)
        # Each agent keeps what rounding took from its message, so the team's sum is conserved.
        return mixed if sent is rows else mixed + (rows - sent)

    def _send(self, *parts: Tensor) -> list[Tensor]:
        self.tally.add(*parts)
        return self.ranks.fetch([(self.links.halo, part) for part in parts])

    def _repeated(
        self, times: int, step: Callable[..., Sequence[Tensor]], *state: Tensor
    ) -> Sequence[Tensor]:
        """`state = step(*state)`, many times, as a loop whose body is compiled only once."""
        if times <= _UNROLLED:
            for _ in range(times):
                state = tuple(step(*state))
            return state
        each = Tally()

        def counted(turn: Tensor, *carried: Tensor) -> tuple[Tensor, Sequence[Tensor]]:
            before = replace(self.tally)
            following = step(*carried)
            each.exchanges = self.tally.exchanges - before.exchanges
            each.numbers = self.tally.numbers - before.numbers
            self.tally.exchanges, self.tally.numbers = before.exchanges, before.numbers
            return turn + 1 >= times, (turn + 1, *following)

        turn = state[0].new_zeros((), dtype=torch.int64)
        state = control.repeat_until(counted, (turn, *state), times)[1:]
        self.tally.exchanges += times * each.exchanges
        self.tally.numbers += times * each.numbers
        return state

    def _once(self, rows: Tensor, exact: bool = False) -> Tensor:
        sent = rows if exact else self.faults.message(rows)
        return self.combine(rows, sent, *self._send(sent))

    def plainly(self, rows: Tensor) -> Tensor:
        """One exchange, where `Communication.plain` holds."""
        self.tally.add(rows)
        return self.links.apply(rows)

    def mix(self, rows: Tensor, times: int, *, exact: bool = False) -> Tensor:
        """W(k)^times · rows."""
        return self._repeated(times, lambda old: [self._once(old, exact)], rows)[0]

    def finish(self, rows: Tensor, once: Tensor) -> Tensor:
        """The round's remaining exchanges of `rows`, the first of which gave `once`.

        Accelerated, they give p(W)·rows for Chebyshev's p: of all polynomials of their number's
        degree with p(1) = 1, the smallest on the spectrum.
        """
        if self.spectrum is None:
            return once if self.exchanges == 1 else self.mix(once, self.exchanges - 1)
        low, high = self.spectrum
        centre = (low + high) / 2
        radius = (high - centre) / (1 - centre)

        def step(before: Tensor, now: Tensor, weight: Tensor) -> Sequence[Tensor]:
            weight = 1 / (1 - radius**2 * weight / 4)
            change = (self._once(now) - now) / (1 - centre)
            return now, before + weight * (now - before + change), weight

        first = rows + (once - rows) / (1 - centre)
        return self._repeated(self.exchanges - 1, step, rows, first, rows.new_full((), 2))[1]

    def finish_with_mass(self, rows: Tensor, mass: Tensor) -> Sequence[Tensor]:
        """Push-sum's remaining exchanges, with the mass in the same messages."""

        def step(rows: Tensor, mass: Tensor) -> Sequence[Tensor]:
            sent = self.faults.message(rows)
            received, masses = self._send(sent, mass)
            return self.combine(rows, sent, received), self.links.apply(masses)

        return self._repeated(self.exchanges - 1, step, rows, mass)

    def spread(self, rows: Tensor) -> Tensor:
        """All the round's exchanges of `rows`. The team's sum stays as it is."""

        def spread(shared: Tensor) -> Tensor:
            return self.finish(shared, self._once(shared))

        if self.sharing is None or self.sharing.fits(rows):
            return self.on_shared(spread, rows)
        if math.prod(rows.shape[1:]) > 1:
            raise InputError(
                f"cannot tell which entries of a tensor of shape {tuple(rows.shape)} are private. "
                f"Gossip one number for each agent, or rows that end in {self.sharing.shape}."
            )
        return spread(rows)

    def least(self, rows: Tensor, *, coordinates: bool = False) -> Tensor:
        """Each agent's minimum over itself and its neighbours.

        Args:
            coordinates: whether the rows begin with an entry for each coordinate.
        """
        if coordinates:
            return self.on_shared(self.least, rows)
        return -self.links.largest(*self._send(-rows))

    def mix_and_min(self, rows: Tensor, scalars: Tensor) -> tuple[Tensor, Tensor]:
        """`spread`, and `least` within its first message."""
        least = []

        def spread(shared: Tensor) -> Tensor:
            sent = self.faults.message(shared)
            received, negated = self._send(sent, -scalars)
            least.append(-self.links.largest(negated))
            return self.finish(shared, self.combine(shared, sent, received))

        return self.on_shared(spread, rows), least[0] if least else self.least(scalars)
