"""Ends of a set at which the cost's curvature is infinite, as an entropy's is at a weight of 0.

Next to such a pole, a coordinate's only scale is its distance from it. A softmax weight of 1e-30 is
as far from 0 as one of 0.1, and is found to as many digits.
"""

import torch
from torch import Tensor

from dmdtorch.nn.flat_games import TINY, Derivatives, Mean

# Where rounding does not shrink with the distance from an end, these shares of the numbers that it
# comes from are the least distance that a set's steps keep, and the least with ten digits.
_KEPT, _RESOLVED = 1e-13, 1e-5
# A pole is looked for within this share of the way from an end to the middle.
_NEAR = 0.01
# At twice the distance, the curvature of x^1.5 falls to 0.71 and an entropy's to 0.5.
_FALL = 0.8


class Poles:
    """Which coordinates of `points` lie next to a pole.

    Attributes:
        inner: the points, just off the ends of their sets, where a cost may have no slope.
        derivatives: U's there.
        base: `inner` next to a pole, and else the points themselves.
        slope: U's gradient at `base`.
        steep: whether a coordinate is next to a pole. The rest holds only where it is.
        end: the pole.
        floor: the nearest to it that derivatives are taken.
        reach: the distance from it, or the least one that rounding resolves.
        curvature: the cost's second derivative.
    """

    def __init__(self, mean: Mean, points: Tensor) -> None:
        actions, ends = mean.actions, mean.actions.ends
        self.end = end = ends.gather(0, (points[:, None] - ends).abs().argmin(1))
        way, grain = actions.middle - end, end.abs().maximum(actions.coarse * actions.extent)
        self._least = least = way.sign() * (TINY * way.abs()).maximum(_KEPT * grain)
        self.floor = end + least
        self.inner = points.where((points - end).abs() >= least.abs(), self.floor)
        self.derivatives, offset = Derivatives(mean, self.inner), self.inner - end
        self.reach = offset.abs().maximum(_RESOLVED * grain)
        self.steep = near = (offset / way > 0) & (offset / way < _NEAR)
        self.curvature = torch.ones_like(points)
        if near.any():
            further = Derivatives(mean, self.inner + near * offset)
            here, there = (
                (at.hessian(near * way) / way).abs() for at in (self.derivatives, further)
            )
            self.steep, self.curvature = near & (there < _FALL * here), here
        self.base = self.inner.where(self.steep, points)
        back = self.derivatives.hessian(self.base - self.inner)
        self.slope = self.derivatives.slope.detach() + back

    def reached(self, points: Tensor) -> Tensor:
        """Whether a coordinate is too near its pole to be told from it."""
        return self.steep & ((points - self.end).abs() < self._least.abs())

    def stepped(self, change: Tensor) -> Tensor:
        """Newton's step from `base`, taken in the logarithm of the distance from a pole.

        That never crosses the pole, and is exact for an entropy.
        """
        offset = self.base - self.end
        return (self.end + offset * (change / offset).exp()).where(self.steep, self.base + change)
