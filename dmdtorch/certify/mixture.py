"""The mixture of tangents that bounds a convex cost best near a point.

With tangents ℓᵢ, a centre c and a step s for each coordinate, this is the dual of the proximal
bundle step: over weights λ on the simplex, maximise

    min over z in the set of  Σ λᵢ ℓᵢ(z) + penalty(z) + Σ (z − c)²/(2s).

The inner minimum is the set's own proximal step, so any set and penalty will do. The outer
maximum is found by Newton's method. How well it is found decides only how tight the bound is.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from dmdtorch.certify.probing import TeamCost
from dmdtorch.certify.witness import dot

_NEWTON_STEPS = 8
_BACKTRACKS = 12


class Proximal(Protocol):
    """A set and its penalty, on flat points."""

    def penalty(self, points: Tensor) -> Tensor: ...

    def __call__(self, point: Tensor, slopes: Tensor, steps: Tensor) -> Tensor:
        """The proximal step from `point` along each of the slopes."""


class ProximalSteps:
    """A team's Euclidean proximal step on flat points, whichever mirror map its agents use."""

    def __init__(self, cost: TeamCost) -> None:
        self.cost, self._geometry = cost, cost.geometry.with_mirror("euclidean", force=True)
        point = cost.sample(1)
        push = cost.inward(point)
        self._own = True
        if not cost.penalty(point).any():
            # A user's set may step in a mirror map that it cannot be talked out of.
            stepped = self(point, -push, torch.ones_like(point))
            self._own = bool((stepped - point - push).abs().max() <= 1e-6 * push.abs().max())

    def penalty(self, points: Tensor) -> Tensor:
        return self.cost.penalty(points)

    def fit(self, steps: Tensor) -> Tensor:
        if not self._own:
            return steps.min().expand_as(steps)
        return self._geometry.fit_steps(self.cost.shaped(steps)).reshape(steps.shape)

    def __call__(self, point: Tensor, slopes: Tensor, steps: Tensor) -> Tensor:
        if not self._own:
            return self.cost.project(point - steps * slopes)
        shaped = map(self.cost.shaped, torch.broadcast_tensors(point, slopes, steps))
        return self._geometry.scaled_step(*shaped).reshape(slopes.shape)


def _least_squares(factor: np.ndarray, linear: np.ndarray, size: float) -> np.ndarray:
    """argmin over the simplex of ‖factorᵀλ‖²/2 + ⟨linear, λ⟩, whose least value is about `size`.

    Its dual is a least-distance problem but for one linear variable. Giving that a slight
    curvature, on the scale of 1000·size, lets non-negative least squares solve it.
    """
    from scipy.optimize import nnls

    scale = 1e3 * size
    columns = np.vstack([factor.T / np.sqrt(scale), np.ones(len(linear)), 1 - linear / scale])
    lengths = np.linalg.norm(columns, axis=0)
    target = np.eye(len(columns))[-1]
    weights = nnls(columns / lengths, target, maxiter=30 * len(linear))[0] / lengths
    return weights / weights.sum()


def _quadratic_program(factor: Tensor, linear: Tensor, start: Tensor) -> Tensor:
    rows, costs, weights = (part.cpu().numpy() for part in (factor, linear - linear.min(), start))
    guess = np.inf
    with np.errstate(all="ignore"):
        for _ in range(3):
            size = float(np.square(weights @ rows).sum() + weights @ costs)
            if not 0 < size < guess / 100:
                break
            try:
                weights, guess = _least_squares(rows, costs, size), size
            except (RuntimeError, ValueError):
                break
    return start.new_tensor(weights) if np.isfinite(weights).all() else start


@dataclass
class Mixture:
    """The problem above, with tangents ℓᵢ(z) = heights[i] + ⟨slopes[i], z − centre⟩."""

    step: Proximal
    centre: Tensor
    steps: Tensor
    slopes: Tensor
    heights: Tensor

    def _inner(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The inner minimum for each row of weights, and where it is."""
        blends = weights @ self.slopes
        points = self.step(self.centre, blends, self.steps)
        moves = points - self.centre
        proximal = self.step.penalty(points) + dot(moves, moves / self.steps) / 2
        return weights @ self.heights + dot(blends, moves) + proximal, points

    def _factor(self, weights: Tensor, point: Tensor) -> Tensor:
        """B with BBᵀ the curvature of the inner minimum in λ, from differences of the step."""
        roots, blend = self.steps.sqrt(), weights @ self.slopes
        scaled = self.slopes * roots
        count, size = scaled.shape
        basis = torch.eye(size).to(roots) if size <= count else torch.linalg.qr(scaled.T).Q.T
        # Each direction's nudge goes with its own coordinates, whose sizes may be far apart.
        sizes = 1e-7 * (blend * roots).abs() + 1e-9 * (self.centre / roots).abs()
        nudge = (sizes * (basis != 0)).amax(1, keepdim=True).clamp_min(1e-9 * sizes.max()) + 1e-150
        nudged = self.step(self.centre, blend + nudge * basis / roots, self.steps)
        response = (((point - nudged) / (nudge * roots)) @ basis.T).nan_to_num(0, 0, 0)
        gains, axes = (
            part.to(roots) for part in torch.linalg.eigh((response + response.T).cpu() / 2)
        )
        kept = gains > 1e-5 * gains[-1].clamp_min(1e-3)
        return scaled @ basis.T @ (axes[:, kept] * gains[kept].sqrt())

    def solve(self, weights: Tensor) -> tuple[Tensor, Tensor, float]:
        """From a guess: the weights, their point, and the highest tangent plus penalty there."""
        shares = (0.5 ** torch.arange(_BACKTRACKS) ** 1.5).to(weights)[:, None]
        (value,), (point,) = self._inner(weights[None])
        level = self.heights.max() + self.step.penalty(self.centre)
        heights = self.heights + self.slopes @ (point - self.centre)
        for _ in range(_NEWTON_STEPS):
            if not heights.max() - weights @ heights > 0.02 * (level - value):
                break
            factor = self._factor(weights, point)
            # Centred, the program stays small where a penalty's slope cancels the blend's.
            goal = _quadratic_program(factor - weights @ factor, -heights, weights)
            trials = weights.lerp(goal, shares)
            values, points = self._inner(trials)
            best = int(values.nan_to_num(-torch.inf).argmax())
            if not values[best] > value:
                break
            weights, value, point = trials[best], values[best], points[best]
            heights = self.heights + self.slopes @ (point - self.centre)
        return weights, point, float(weights @ heights + self.step.penalty(point))
