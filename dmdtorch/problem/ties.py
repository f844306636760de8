"""Gradients at ties, where autograd's answer need not be a subgradient.

Autograd differentiates each `relu`, `abs`, `clamp`, `where` or `max` on its own, and at a tie it
picks one slope for each. Those choices need not fit together: relu(m) − relu(−m) gets slope 0 at
m = 0. Such a gradient can hold a run still for ever, and ties are where runs are: at the start, at
0, and on the faces of the set. A little way inside the set there is no tie, and autograd is right.

`survey` looks for ties at which autograd is wrong. Only a team that has some gets a `Repair`, so
that every other run keeps autograd's answers, valid subgradients included, and pays nothing.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from dmdtorch.control import when
from dmdtorch.geometry import Geometry

Oracle = Callable[[Tensor, Tensor], Sequence[Tensor]]
"""A team's cost and its gradient, at a batch of its own points and of the rival's."""
Extent = Literal["undefined", "landmarks", "everywhere"]

# Distances from a tie, as shares of the way into the set. The longer ones get past a guard such
# as clamp_min(1e-6), behind which the gradient is 0; the last is only for comparison.
_LADDER = (1e-9, 1e-7, 1e-5, 1e-3, 1e-1)
_SEARCH_STEPS = 24


def _way_in(geometry: Geometry, points: Tensor, inside: Tensor) -> Tensor:
    """From each point toward `inside`, but in a wide set no further than the point's own size."""
    way = inside - points
    length = way.abs().amax(geometry.axes, keepdim=True)
    room = 1 + points.abs().amax(geometry.axes, keepdim=True)
    return way * (room / length.maximum(room))


@dataclass(frozen=True)
class Repair:
    """Replaces the entries of a gradient that jump within a short step into the set.

    Attributes:
        inside: a point of the set that lies on no tie, toward which that step goes.
        nudge: its length, as a share of the way.
        where: "undefined" if autograd was only found to give NaNs; "landmarks" if it is also wrong
            where a coordinate has its value in one of the `landmarks`; else "everywhere".
        landmarks: the starts and the origin.
        damping: for each coordinate, the share of a spike that a step needs. Behind a guarded root
            or logarithm the slope is huge, and all of it would throw an agent across the set.
    """

    geometry: Geometry
    inside: Tensor
    nudge: float
    where: Extent
    landmarks: Tensor
    damping: Tensor | None = None

    def __call__(
        self, gradient_at: Callable[[Tensor], Tensor], points: Tensor, values: Tensor, found: Tensor
    ) -> Tensor:
        """`found`, autograd's gradients at a batch of points, made right. No row sees another."""
        axes = self.geometry.axes
        # A cost that is itself not finite must still stop the run.
        finite = ((values - values) == 0).reshape(-1, *[1] * len(axes))
        undefined = finite & found.isnan()
        suspect = finite & self._on_landmark(points) if self.where == "landmarks" else finite

        def repaired() -> tuple[Tensor]:
            step = self.nudge * _way_in(self.geometry, points, self.inside)
            near = gradient_at(points + step)
            if self.where == "undefined":
                return (torch.where(undefined, near, found),)
            # A smooth gradient changes as much in a second step as in the first. One that is only
            # steep, like a root's, changes less, but the same way.
            jump, drift = near - found, gradient_at(points + 2 * step) - near
            sharp = jump.abs() * self.nudge**0.5 > drift.abs()
            turned = (jump * drift < 0) & (jump.abs() > 1.5 * drift.abs())
            mended = torch.where(undefined | (suspect & turned), near, found)
            if self.damping is not None:
                enough = (self.damping * jump.abs()).maximum(2 * found.abs())
                damped = found + jump.minimum(enough).maximum(-enough)
                mended = torch.where(suspect & turned, damped, mended)
            return (torch.where(suspect & sharp, near - drift, mended),)

        if self.where == "everywhere":
            return repaired()[0]
        needed = undefined if self.where == "undefined" else undefined | suspect
        return when(needed.sum() > 0, repaired, (found,))[0]

    def _on_landmark(self, points: Tensor) -> Tensor:
        # Agents with private coordinates come with landmarks of their own.
        own = self.landmarks.ndim > points.ndim
        landmarks = self.landmarks if own else self.landmarks[:, None]
        close = (points - landmarks).abs() <= self.nudge * (1 + landmarks.abs())
        return close.sum(0).sum(self.geometry.axes, keepdim=True) > 0


def _places(geometry: Geometry, starts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A point on no tie; landmarks; and points of the boundary, the likeliest to be ties first.

    The last of those is a point with some coordinates at 0, which may also lie inside the set.
    """
    generator = torch.Generator().manual_seed(0)
    centre, samples = geometry.start(), geometry.sample(3, generator)
    noise = torch.randn(2, *geometry.shape, generator=generator, dtype=torch.float64)
    ones = torch.ones_like(noise[:1])
    starts = starts.reshape(-1, *geometry.shape)
    if len(starts) > 1:
        starts = torch.cat([starts.mean(0, keepdim=True), starts[:3]])
    landmarks = torch.cat([starts, geometry.project(0 * ones)])
    vertices = geometry.linear_minimizer(torch.cat([ones, -ones, noise[:1], -noise[:1]]))
    faces = [centre + 3 * (samples[1:] - centre), samples[1:2] * (noise[1] > 0)]
    boundary = torch.cat([vertices, geometry.project(torch.cat(faces))])
    return centre.lerp(samples[0], 0.5), landmarks, boundary


class _Rays:
    """A cost's gradients along a ray into the set from each of some points.

    Attributes:
        slopes: [rungs, points, …], at the points themselves and then at each rung of `ladder`.
        finite: whether the cost is, at each point.
    """

    def __init__(
        self, oracle: Oracle, geometry: Geometry, points: Tensor, rivals: Tensor, inside: Tensor
    ) -> None:
        self.oracle, self.geometry, self.points, self.rivals = oracle, geometry, points, rivals
        self.eps = torch.finfo(points.dtype).eps
        self.ladder = [share for share in _LADDER if share > 50 * self.eps]
        self.way = _way_in(geometry, points, inside)
        rungs = torch.cat([points + share * self.way for share in (0, *self.ladder)])
        costs, slopes = oracle(rungs, torch.cat([rivals] * (1 + len(self.ladder))))
        self.slopes = slopes.unflatten(0, (-1, len(points)))
        self.finite = costs[: len(points)].isfinite()
        self._noise = max(1e-6, 1e3 * self.eps)

    def falls(self) -> Tensor:
        """[rungs, points]: where the slope drops abruptly, as a convex cost's never does."""
        inner, slopes = self.geometry.inner, self.slopes
        rises = inner(slopes.diff(dim=0), self.way)
        sizes = inner(slopes[1:].abs() + slopes[:-1].abs(), self.way.abs())
        # A smooth fall grows with the distance.
        abrupt = self.finite & (-rises[:-1] > 0.1 * rises[1:].abs())
        at_tie = abrupt[:1] & (-rises[:1] > self._noise * sizes[:1])
        nearby = abrupt[1:] & (-rises[1:-1] > 1e-2 * sizes[1:-1])
        # In a cost that is not convex further in either, a fall nearby is a kink and no guard.
        if nearby.any() and ((-rises[-1] > self._noise * sizes[-1]).any() or self._bent()):
            nearby[:] = False
        return torch.cat([at_tie, nearby])

    def _bent(self) -> bool:
        """Whether a chord between the rays' ends shows that the cost is not convex."""
        alike = (self.rivals == self.rivals[0]).flatten(1).all(1)
        ends = (self.points + self.ladder[-1] * self.way)[alike]
        chords, slopes = ends[:, None] - ends, self.slopes[-1, alike]
        sizes = self.geometry.inner(slopes[:, None].abs() + slopes.abs(), chords.abs())
        return bool((self.geometry.inner(slopes[:, None] - slopes, chords) < -1e-4 * sizes).any())

    def refuted(self, budget: float) -> Tensor:
        """Where the gradient jumps, and in some direction the cost rises less than it promises.

        It is a subgradient if it is a mixture of the gradients around the tie. Each trial goes
        against the mean of their differences from it so far, which closes in on a direction that
        separates it from them. Every other trial moves one coordinate alone, since a true kink in
        each of many others would hide a wrong one.
        """
        geometry, axes, (found, near, further) = self.geometry, self.geometry.axes, self.slopes[:3]
        least = (0.1 * (further - near).abs()).maximum(self._noise * (found.abs() + near.abs()))
        jump = (near - found).where((near - found).abs() > least, 0)
        rows = (self.finite & jump.flatten(1).any(1)).nonzero().flatten()
        refuted = torch.zeros_like(self.finite)
        if not len(rows):
            return refuted
        points, way, found, total = self.points[rows], self.way[rows], found[rows], jump[rows]
        noise = 1e-4 * total.abs().amax(axes, keepdim=True) + 1e3 * self.eps * found.abs()

        def feasible(direction: Tensor) -> Tensor:
            reach, length = (part.abs().amax(axes, keepdim=True) for part in (way, direction))
            unit = direction / length.clamp_min(torch.finfo(points.dtype).tiny)
            return 1e3 * (geometry.project(points + 1e-3 * reach * unit) - points)

        for step in range(int(max(4, min(_SEARCH_STEPS, budget / len(rows))))):
            move = feasible(-geometry.tangent(total))
            if step % 2:
                move = feasible(move * (move.abs() == move.abs().amax(axes, keepdim=True)))
            move = move + 1e-3 * way
            change = self.oracle(points + self.ladder[0] * move, self.rivals[rows])[1] - found
            refuted[rows] |= geometry.inner(change, move) < -geometry.inner(noise, move.abs())
            if not step % 2:
                total = total + change.nan_to_num(0, 0, 0)
        return refuted

    def damping(self, rung: int) -> Tensor | None:
        """The share of each coordinate's spike that still outweighs its usual slope many times."""
        found, near, further, usual = self.slopes[[0, rung + 1, rung + 2, -1]]
        spikes = (near.abs() > 2 * further.abs()) & (near.abs() > found.abs())
        if not spikes.any():
            return None
        slope = found.abs().maximum(usual.abs()).nan_to_num(0, 0, 0).amax(0)
        shares = (8 * slope / (near - found).abs()).where(spikes, 0).amax(0)
        return shares.where(shares > 0, 1).clamp_max(1)

    def undefined(self) -> bool:
        """Whether autograd gives a NaN where the cost is finite, and a number right beside it."""
        cured = self.slopes[0].isnan() & self.slopes[1].isfinite()
        return bool((self.finite & cured.flatten(1).any(1)).any())


def survey(
    oracle: Oracle, sets: Sequence[Geometry], starts: Sequence[Tensor], like: Tensor, budget: float
) -> Repair | None:
    """The repair that a team needs, if any.

    Args:
        oracle: the team's mean cost.
        sets: its own set, then the rival's.
        starts: likewise.
        like: a tensor of the run's dtype, since rounding decides what is a tie.
        budget: roughly how many evaluations are cheap. The likeliest places are tried regardless.
    """
    (inside, landmarks, boundary), (rival, *theirs) = map(_places, sets, starts)
    points = torch.cat([landmarks, boundary])
    # A tie may need the rival in the same kind of place, or be multiplied away when it is there.
    alike = torch.cat([theirs[0][:1].expand(len(landmarks) - 1, *rival.shape), theirs[0][-1:]])
    rivals = torch.cat([rival.expand(len(points), *rival.shape), alike, theirs[1]])
    faces = torch.zeros(2, len(points), dtype=torch.bool, device=like.device)
    faces[:, len(landmarks) : -1] = True
    count = int(max(len(landmarks) + 2, min(len(rivals), budget / (1 + len(_LADDER)))))
    points, rivals = torch.cat([points, points])[:count].to(like), rivals[:count].to(like)
    on_face, inside = faces.flatten()[:count], inside.to(like)

    rays = _Rays(oracle, sets[0], points, rivals, inside)
    wrong = rays.falls()
    if not wrong[0, on_face].any():
        wrong[0] |= rays.refuted(budget)
    landmarks = torch.cat([landmarks, torch.zeros_like(landmarks[:1])]).to(like)
    if wrong.any():
        rung = int(wrong.any(1).nonzero().max())
        where: Extent = "everywhere" if wrong[:, on_face].any() else "landmarks"
        return Repair(sets[0], inside, 4 * rays.ladder[rung], where, landmarks, rays.damping(rung))
    if rays.undefined():
        return Repair(sets[0], inside, 4 * rays.ladder[0], "undefined", landmarks)
    return None
