"""The game around one pair of actions, measured in lengths that the game itself gives.

The user's units decide only where the search for those lengths begins. Points are x and y flat and
joined, and slopes are those of each team's own cost.
"""

import functools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from dmdtorch.certify.mixture import ProximalSteps
from dmdtorch.certify.probing import Prober

# A slope counts as 0 within this many roundings of the terms that it is the sum of.
_ROUNDINGS = 256
# Random moves of this share of each length show the terms, as do shares of eps to these powers.
_NUDGE, _NUDGES, _SHORT = 1e-3, 4, (0.55, 0.7)
# A length may change by this factor in one pass, so that no nudge lands far beyond the last.
_STRIDE, _PASSES = 1e4, 16
# Lengths need be right only to this factor.
_BALANCED = 4.0
# With lengths shrunk by this factor, a proximal step is a projection that no penalty affects.
_WEIGHTLESS = 1e-12
# Moves stop this short of a boundary, on which a logarithm would not be finite.
_SHY = 0.99


class Surroundings:
    """Works only inside `Prober.run`.

    Attributes:
        value: team 1's cost at `point`, without the penalties.
        precision: the share of its terms within which a sum counts as 0.
        rough_terms: `terms`, but for the constants.
        stake: the size of the terms of U, and at least `tol`.
    """

    def __init__(self, prober: Prober, point: Tensor, tol: float) -> None:
        self.prober, self.point = prober, point
        self.sizes = [cost.size for cost in prober.teams]
        self.eps = torch.finfo(point.dtype).eps
        self.precision = _ROUNDINGS * self.eps
        self._steppers = [ProximalSteps(cost) for cost in prober.teams]
        (self.value,), (self.slopes,) = self.evaluate(point[None])
        self.stake = max(abs(float(self.value)), tol)
        # Many agents' random moves would cancel in a shared slope, and hide its terms.
        noise = torch.cat([cost.in_unison(cost.noise(_NUDGES // 2)) for cost in prober.teams], -1)
        response = self._response(self._moves(point.abs(), _NUDGE, noise))
        self.rough_terms = self.slopes.abs() + response.nan_to_num(0, 0, 0)
        self.stake = max(self.stake, float((self.rough_terms * point.abs()).max()))

    def parts(self, *joined: Tensor) -> Iterator[tuple[Any, ...]]:
        """Each team's cost, with its part of each of these."""
        return zip(self.prober.teams, *(t.split(self.sizes, -1) for t in joined), strict=True)

    def evaluate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Team 1's cost and both teams' slopes at a batch of points; NaN where U is not finite."""
        x, y = points.split(self.sizes, -1)
        values, first, second = self.prober.mean(x, y, (0, 1))
        slopes = torch.cat([first, -second], -1).where(values.isfinite()[:, None], torch.nan)
        sign = self.prober.teams[0].sign
        return sign * values, sign * slopes

    def noise(self, count: int) -> Tensor:
        return torch.cat([cost.noise(count) for cost in self.prober.teams], -1)

    def _moves(self, lengths: Tensor, share: float, noise: Tensor | None = None) -> Tensor:
        """Random moves within the sets of about `share` of these lengths, in opposite pairs."""
        moves = share * lengths * (self.noise(_NUDGES // 2) if noise is None else noise)
        steps = self.steps(_WEIGHTLESS * lengths.clamp_min(_WEIGHTLESS**3))
        ends = self.settle(self.point + torch.cat([moves, -moves]), steps)[0]
        return _SHY * (ends - self.point)

    def _response(self, moves: Tensor) -> Tensor:
        """About how much each slope would change over a whole length, from these nudges.

        A slope may level off within a nudge, and then shorter ones show more. They count only if
        two of them agree, which they do not across a kink.
        """
        shares = moves.new_tensor([1, *(self.eps**power / _NUDGE for power in _SHORT)])
        points = self.point + shares[:, None, None] * moves
        changes = self.evaluate(points.flatten(0, 1))[1].view_as(points) - self.slopes
        long, short, shorter = changes.abs().amax(1) / (_NUDGE * shares[:, None])
        return long.maximum(short.where((short - shorter).abs() < short / 2, 0))

    @functools.cached_property
    def _stakes(self) -> Tensor:
        """For each coordinate. Like errors, the stakes of n agents' blocks add up in squares."""
        return self.stake * torch.cat([cost.weights for cost in self.prober.teams]).sqrt()

    @functools.cached_property
    def rough_lengths(self) -> Tensor:
        """The move in each coordinate over which its slope's terms amount to the stake."""
        return (self._stakes / self.rough_terms).where(
            self.rough_terms > 0, self.point.abs().clamp_min(1)
        )

    @functools.cached_property
    def lengths(self) -> Tensor:
        """The same, counting what such moves add to the terms: Ruiz's equilibration."""
        lengths = self.rough_lengths.clamp_max(1).maximum(self.point.abs())
        for _ in range(_PASSES):
            terms = self.slopes.abs() + self._response(self._moves(lengths, _NUDGE))
            factors = (self._stakes / (lengths * terms)).sqrt().nan_to_num(0).where(terms != 0, 1)
            lengths = lengths * factors.clamp(1 / _STRIDE, _STRIDE)
            if factors.maximum(1 / factors).max() < _BALANCED**0.5:
                break
        return lengths

    @functools.cached_property
    def terms(self) -> Tensor:
        """For each slope, the size of what cancels in it.

        Constants cancel too, as the data do in a mean that is 0. A team's own curvature shows how
        large they can be. The rival's lengths do not, since a bilinear term leaves them arbitrary.
        """
        moves = self._moves(self.lengths, _NUDGE)
        first = torch.arange(len(self.point), device=moves.device) < self.sizes[0]
        own = [self._response(moves * team) for team in (first, ~first)]
        return self.rough_terms + own[0].where(first, own[1]).nan_to_num(0, 0, 0)

    @functools.cached_property
    def rounding(self) -> Tensor:
        """How far from 0 each slope may be for no other reason than rounding."""
        return self.precision * self.terms

    def steps(self, lengths: Tensor) -> Tensor:
        """Step sizes that the sets can take, with which a slope's terms move a point this far."""
        wanted = (lengths.square() / self.stake).split(self.sizes)
        return torch.cat([s.fit(own) for s, own in zip(self._steppers, wanted, strict=True)])

    def settle(self, targets: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        """The proximal points of `targets`, and there a subgradient of the sets and penalties.

        A cost's slope plus that subgradient is the part of the slope that nothing holds back.
        """
        pieces = zip(self._steppers, self.parts(targets, steps), strict=True)
        points = torch.cat(
            [step(own, torch.zeros_like(own), sizes) for step, (_, own, sizes) in pieces], -1
        )
        return points, (targets - points) / steps

    def falls(self, points: Tensor) -> Tensor:
        """What each team's tangent and penalty promise for the move to each point: `[..., 2]`."""
        falls = [
            ((start - end) * slopes).sum(-1) + cost.penalty(start) - cost.penalty(end)
            for cost, start, end, slopes in self.parts(self.point, points, self.slopes)
        ]
        return torch.stack(falls, -1)

    @functools.cached_property
    def inside(self) -> Tensor:
        """A random point off the sets' boundaries, within about a length of `point`."""
        moves = self._moves(self.lengths, 1.0)
        return self.point + torch.arange(_NUDGES).to(moves).softmax(0) @ moves
