"""The best fixed action in hindsight: certified minimisation of convex functions over a set."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from dmdtorch.certify.linear_program import minimax
from dmdtorch.distributed.ranks import Ranks
from dmdtorch.errors import NumericalError
from dmdtorch.geometry import Geometry, Penalised
from dmdtorch.graphs.links import column

Oracle = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Gives each function's value and a subgradient at its own row of the points.

The set's penalty is minimised with it, and is not in the oracle's values.
"""

_GRADIENT_STEPS = 100
_SKETCHES = 3
_CUTS = 100


@dataclass
class Bracket:
    """lower ≤ the minimum ≤ upper, which is the value at `point`; one row for each function.

    If the set has no bound, `lower` holds only for the neighbourhood of `point`.
    """

    point: Tensor
    lower: Tensor
    upper: Tensor
    slack: Tensor
    local: bool = False

    @property
    def closed(self) -> Tensor:
        return self.upper - self.lower <= self.slack

    def tighten(self, point: Tensor, value: Tensor, lower: Tensor) -> None:
        if self.local:
            # Near the minimum values tie, and only the gain tells the better point.
            tighter = (value <= self.upper + self.slack) & (value - lower < self.upper - self.lower)
            taken = tighter | (value < self.upper - self.slack)
            self.point = torch.where(column(taken, point), point, self.point)
            self.lower, self.upper = lower.where(taken, self.lower), value.where(taken, self.upper)
            return
        self.point = torch.where(column(value < self.upper, point), point, self.point)
        self.lower, self.upper = self.lower.fmax(lower), self.upper.fmin(value)


def _all_closed(bracket: Bracket, ranks: Ranks) -> bool:
    return not ranks.max((~bracket.closed).sum())


def _step(geometry: Geometry, point: Tensor, slope: Tensor, step: Tensor) -> Tensor:
    """The Euclidean proximal step, whatever the set's mirror map."""
    if isinstance(geometry, Penalised):
        return geometry.with_mirror("euclidean", force=True).step(point, slope, column(step, point))
    return geometry.project(point - column(step, point) * slope)


def _best_reply(geometry: Geometry, slope: Tensor) -> Tensor:
    """A point with the least ⟨slope, x⟩ + penalty(x), or with a penalty very nearly."""
    corner = geometry.linear_minimizer(slope)
    if not isinstance(geometry, Penalised):
        return corner
    force = slope.flatten(1).norm(dim=1).clamp_min(torch.finfo(slope.dtype).eps)
    return _step(geometry, corner, slope, 1e6 * float(geometry.extent().max()) / force)


def _tilted(sketch: Oracle, at: Tensor, value: Tensor, slope: Tensor, geometry: Geometry) -> Oracle:
    """`sketch` plus the affine function that gives it this value and gradient at a point."""
    rough_value, rough_slope = sketch(at)
    lift, tilt = value - rough_value, slope - rough_slope

    def oracle(points: Tensor) -> tuple[Tensor, Tensor]:
        if points is at:
            return value, slope
        values, slopes = sketch(points)
        return values + lift + geometry.inner(tilt, points - at), slopes + tilt

    return oracle


def minimise(
    oracle: Oracle,
    geometry: Geometry,
    start: Tensor,
    tol: float,
    ranks: Ranks,
    sketch: Oracle | None = None,
) -> Bracket:
    """Projected gradient steps of Barzilai–Borwein length, which suit smooth functions.

    `sketch` is a cheap stand-in for `oracle` with about the same curvature. Tilted to have the true
    gradient, its minimum is close to the true one, which saves most of the calls of `oracle`.
    """
    point = start
    value, slope = oracle(point)
    value = value + geometry.penalty(point)
    reach = float(geometry.extent().max())
    swing = (slope.flatten(1).norm(dim=1) * reach).nan_to_num(1, 1)
    slack = max(tol, 100 * torch.finfo(start.dtype).eps) * (value.abs() + swing)
    lower = value - geometry.linear_gain(point, slope)
    bracket = Bracket(point, lower, value, slack, local=not geometry.bounded)
    for _ in range(_SKETCHES):
        if sketch is None or _all_closed(bracket, ranks):
            break
        tilted = _tilted(sketch, point, value - geometry.penalty(point), slope, geometry)
        trial = minimise(tilted, geometry, point, tol / 3, ranks).point
        trial_value, trial_slope = oracle(trial)
        trial_value = trial_value + geometry.penalty(trial)
        bracket.tighten(trial, trial_value, trial_value - geometry.linear_gain(trial, trial_slope))
        if ranks.max((~(trial_value <= value + slack)).sum()):
            break
        point, value, slope = trial, trial_value, trial_slope
    longest = 1e8 * reach**2 / swing.clamp_min(torch.finfo(start.dtype).tiny ** 0.5)
    step, recent = 1e-9 * longest, [value]
    for _ in range(_GRADIENT_STEPS):
        if _all_closed(bracket, ranks):
            break
        trial = _step(geometry, point, slope, step)
        trial_value, trial_slope = oracle(trial)
        trial_value = trial_value + geometry.penalty(trial)
        gain = geometry.linear_gain(trial, trial_slope)
        bracket.tighten(trial, trial_value, trial_value - gain)
        taken = (trial_value <= torch.stack(recent[-5:]).amax(0) + slack) & gain.isfinite()
        bend = geometry.inner(trial - point, trial_slope - slope)
        secant = torch.where(
            bend > 0, geometry.inner(trial - point, trial - point) / bend, 10 * step
        )
        step = torch.where(taken, secant.minimum(longest), step / 4)
        point, slope = (
            torch.where(column(taken, a), a, b) for a, b in ((trial, point), (trial_slope, slope))
        )
        recent.append(torch.where(taken, trial_value, recent[-1]))
    return bracket


def cut(oracle: Oracle, geometry: Geometry, bracket: Bracket, ranks: Ranks) -> None:
    """Close what is still open with cutting planes, which certify a minimum at a kink too.

    Tangents found so far play a matrix game against points of the set found so far. The points'
    mixture is the next place to look; the tangents' mixture is a lower bound over the whole set.
    """
    point, corners, heights, slopes = bracket.point, [bracket.point], [], []
    for _ in range(_CUTS):
        if _all_closed(bracket, ranks):
            return
        value, slope = oracle(point)
        heights.append(value - geometry.inner(slope, point))
        slopes.append(slope)
        corners.append(_best_reply(geometry, slope))
        height, tilt, corner = (torch.stack(part, 1) for part in (heights, slopes, corners))
        costs = height[:, None] + corner.flatten(2) @ tilt.flatten(2).mT
        costs = costs + geometry.penalty(corner)[..., None]
        mixes = [
            costs.new_full(shape, 1 / shape[1]) for shape in (corner.shape[:2], tilt.shape[:2])
        ]
        for row in (~bracket.closed & costs.isfinite().flatten(1).all(1)).nonzero().flatten():
            with contextlib.suppress(NumericalError):  # Any mixture gives a valid bound.
                mixes[0][row], mixes[1][row] = map(
                    costs.new_tensor, minimax(costs[row].cpu().double().numpy())
                )
        blend = torch.einsum("ij,ij...->i...", mixes[1], tilt)
        corners.append(reply := _best_reply(geometry, blend))
        least = geometry.inner(blend, reply) + geometry.penalty(reply)
        lower = (mixes[1] * height).sum(1) + least - geometry.linear_gain(reply, blend)
        bracket.tighten(point, value + geometry.penalty(point), lower)
        point = torch.einsum("ij,ij...->i...", mixes[0], corner)
