"""A team's exchanges within one round, and their count."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from dmdtorch.distributed.ranks import Ranks
from dmdtorch.faults import Faults
from dmdtorch.graphs.links import Links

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
        self.numbers += sum(part.shape[1:].numel() for part in parts)


def _chebyshev(
    exchange: Callable[[Tensor], Tensor], rows: Tensor, once: Tensor, times: int, spectrum: Spectrum
) -> Tensor:
    """p(W)·rows, for the p of degree `times` with p(1) = 1 that is smallest on the spectrum."""
    low, high = spectrum
    centre = (low + high) / 2
    radius = (high - centre) / (1 - centre)
    weight: float | Tensor = 2.0
    # Written in differences, agents that agree are left exactly as they are.
    before, rows = rows, rows + (once - rows) / (1 - centre)
    for _ in range(times - 1):
        weight = 1 / (1 - radius**2 * weight / 4)
        change = (exchange(rows) - rows) / (1 - centre)
        before, rows = rows, before + weight * (rows - before + change)
    return rows


class Gossip(NamedTuple):
    """A team's links in one round.

    Attributes:
        exchanges: how often the team gossips each quantity in a round.
        spectrum: if given, those exchanges are accelerated.
    """

    links: Links
    exchanges: int
    faults: Faults
    ranks: Ranks
    tally: Tally
    spectrum: Spectrum | None = None

    def combine(self, rows: Tensor, sent: Tensor, received: Tensor) -> Tensor:
        mixed = self.links.apply(received)
        # Each agent keeps what rounding took from its message, so the team's sum is conserved.
        return mixed if sent is rows else mixed + (rows - sent)

    def _send(self, *parts: Tensor) -> list[Tensor]:
        self.tally.add(*parts)
        return self.ranks.fetch([(self.links.halo, part) for part in parts])

    def mix(self, rows: Tensor, times: int, *, exact: bool = False) -> Tensor:
        """W(k)^times · rows."""
        for _ in range(times):
            sent = rows if exact else self.faults.message(rows)
            rows = self.combine(rows, sent, *self._send(sent))
        return rows

    def finish(self, rows: Tensor, once: Tensor) -> Tensor:
        """The round's remaining exchanges of `rows`, the first of which gave `once`."""
        if self.spectrum is None:
            return self.mix(once, self.exchanges - 1)
        return _chebyshev(lambda r: self.mix(r, 1), rows, once, self.exchanges, self.spectrum)

    def finish_with_mass(self, rows: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
        """Push-sum's remaining exchanges, with the mass in the same messages."""
        for _ in range(self.exchanges - 1):
            sent = self.faults.message(rows)
            received, masses = self._send(sent, mass)
            rows, mass = self.combine(rows, sent, received), self.links.apply(masses)
        return rows, mass

    def spread(self, rows: Tensor) -> Tensor:
        """All the round's exchanges of `rows`. The team's sum stays as it is."""
        return self.finish(rows, self.mix(rows, 1))

    def least(self, rows: Tensor) -> Tensor:
        """Each agent's minimum over itself and its neighbours."""
        return -self.links.largest(*self._send(-rows))

    def mix_and_min(self, rows: Tensor, scalars: Tensor) -> tuple[Tensor, Tensor]:
        """`spread`, and `least` within its first message."""
        sent = self.faults.message(rows)
        received, negated = self._send(sent, -scalars)
        return self.finish(rows, self.combine(rows, sent, received)), -self.links.largest(negated)
