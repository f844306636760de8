"""Bounds the value of a game with kinks, or with no curvature at its answer, by tangents.

Wherever it was taken, and against whichever rival, a tangent of a team's cost lies below the most
that the rival can make the team pay. So if no point at all brings every tangent down to a level,
the game's value lies above that level. The level method looks for the nearest such point and takes
a tangent there, until there is none. The proof is then a mixture of tangents that is flat.
"""

import numpy as np
import torch
from torch import Tensor

from dmdtorch.certify.surroundings import Surroundings

_MOST_QUERIES, _MOST_COORDINATES = 400, 400
# Beside each trial point, tangents are taken at these shares of the way to it.
_SHARES = (2.0, 1.0, 0.5, 0.1, 1e-3)
_SCATTERED = 6
# Points are moved this many roundings inside the sets, where no relu or max ties.
_INSIDE = 16
# The rounding of U's values, in units of its last digit.
_VALUE_ROUNDINGS = 16
# The rival aims for this share of the margin, so each tangent rules out one of the two points.
_RIVAL_SHARE = 0.9
# A least-distance problem whose residual is below this is solved again in better scales.
_RESOLVED, _RESCALINGS = 1e-6, 3


def _least_distance(slopes: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shortest move with heights + slopes·move ≤ 0, after the weights of the rows that bind.

    This is Lawson and Hanson's method. If there is no such move, the weights mix the slopes to 0.
    """
    from scipy.optimize import nnls

    rows = np.column_stack([slopes, heights])
    norms = np.linalg.norm(rows, axis=1) + 1e-300
    rows /= norms[:, None]
    try:
        weights = nnls(rows.T, np.eye(rows.shape[1])[-1], maxiter=30 * len(rows))[0]
    except (RuntimeError, ValueError):
        return np.zeros_like(heights), np.zeros(slopes.shape[1])
    # The residual gives the move too, but loses its digits when the move is long.
    binding = rows[weights > 0]
    return weights / norms, np.linalg.lstsq(binding[:, :-1], -binding[:, -1], rcond=None)[0]


class _Tangents:
    """Of both teams' costs with their sets and penalties, counted from the answer's costs.

    Attributes:
        heights: `[tangents, 2]`, at the answer.
        slopes: `[tangents, size]`, joined.
    """

    def __init__(self, around: Surroundings, margin: float) -> None:
        self.around = around
        self._long = around.steps(around.lengths)
        self._short = self._long * max(margin / around.stake, around.eps**0.75) / 16
        self.heights, self.slopes = np.zeros((0, 2)), np.zeros((0, len(around.point)))

    def add(self, targets: Tensor) -> None:
        around = self.around
        points, held = around.settle(targets, self._short)
        # So short a step leaves few digits in the subgradient, and a long one restores them.
        ends, held = around.settle(points + self._long * held, self._long)
        points = points.lerp(around.inside, _INSIDE * around.eps)
        values, slopes = around.evaluate(points)
        heights, penalties = [], []
        for cost, start, point, end, slope, hold in around.parts(
            around.point, points, ends, slopes, held
        ):
            rise = (values - around.value) * (-1 if cost.team else 1)
            back = (slope * (start - point) + hold * (start - end)).sum(-1)
            heights.append(rise + back + cost.penalty(end) - cost.penalty(start))
            penalties.append(cost.penalty(point) - cost.penalty(start))
        both = torch.stack(heights, 1) - torch.stack(penalties[::-1], 1)
        usable = both.isfinite().all(1) & (slopes + held).isfinite().all(1)
        self.heights = np.concatenate([self.heights, both[usable].cpu().numpy()])
        self.slopes = np.concatenate([self.slopes, (slopes + held)[usable].cpu().numpy()])

    def nearest(self, team: int, level: float) -> Tensor | None:
        """A short move after which no tangent is above `level`; None if there is none."""
        around = self.around
        own = slice(around.sizes[0], None) if team else slice(around.sizes[0])
        lengths = around.lengths[own].cpu().numpy()
        slopes, above = self.slopes[:, own], (self.heights[:, team] - level) / abs(level)
        if above.max() <= 0:
            return around.point.new_zeros(len(lengths))
        scales = lengths / around.stake
        for _ in range(_RESCALINGS):
            weights, move = _least_distance(slopes * scales, above)
            move, sizes = move * scales * abs(level), weights @ abs(slopes)
            if weights @ above > 0 and (abs(weights @ slopes) <= around.precision * sizes).all():
                return None
            if np.linalg.norm(weights @ slopes * scales) > _RESOLVED:
                break
            # Slopes so small beside the scales were lost on the solver.
            shares = sizes * scales
            scales = scales / np.where(shares > 0, shares, shares.max() or 1)
        return around.point.new_tensor(move)


def confirms(around: Surroundings, tol: float) -> bool:
    """Whether tangents show that the game's value is within `tol` of the answer's."""
    if max(around.sizes) > _MOST_COORDINATES:
        return False
    margin = tol + _VALUE_ROUNDINGS * around.eps * abs(float(around.value))
    tangents = _Tangents(around, margin)
    share = margin / around.stake
    moves = torch.cat([r * around.lengths * around.noise(_SCATTERED) for r in (share, share**0.5)])
    tangents.add(around.point + torch.cat([0 * moves[:1], moves, -moves]))
    queries = min(_MOST_QUERIES, around.prober.teams[0].budget, 40 + 10 * len(around.point))
    if not len(tangents.heights):
        return False
    for team in (0, 1):
        while (own := tangents.nearest(team, -margin)) is not None:
            reply = tangents.nearest(1 - team, _RIVAL_SHARE * margin)
            if reply is None or not queries:
                return False
            move, queries = torch.cat([reply, own] if team else [own, reply]), queries - 1
            along = move.new_tensor(_SHARES)[:, None] * move
            tangents.add(around.point + torch.cat([along, move * (1 + around.noise(_SCATTERED))]))
    return True
