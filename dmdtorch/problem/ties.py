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
    where: Literal["undefined", "landmarks", "everywhere"]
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
            step = self.nudge * _way_in(self.geometry, points, self.inside.to(points))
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
                enough = (self.damping.to(jump) * jump.abs()).maximum(2 * found.abs())
                damped = found + jump.minimum(enough).maximum(-enough)
                mended = torch.where(suspect & turned, damped, mended)
            return (torch.where(suspect & sharp, near - drift, mended),)

        if self.where == "everywhere":
            return repaired()[0]
        needed = undefined if self.where == "undefined" else undefined | suspect
        return when(needed.sum() > 0, repaired, (found,))[0]

    def _on_landmark(self, points: Tensor) -> Tensor:
        landmarks = self.landmarks.to(points)[:, None]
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


def _refuted(
    oracle: Oracle, geometry: Geometry, pair: Sequence[Tensor], found: Tensor, jump: Tensor,
    way: Tensor, nudge: float, steps: int,
) -> Tensor:  # fmt: skip
    """Whether a direction exists in which the cost rises by less than `found` promises.

    `found` is a subgradient if it is a mixture of the gradients around the tie. Each trial goes
    against the mean of their differences from it so far, which closes in on a direction that
    separates it from them. Every other trial moves one coordinate alone, since a kink in each of
    many others would hide it.
    """
    points, rivals = pair
    axes, tiny = geometry.axes, torch.finfo(points.dtype).tiny
    reach, size = (part.abs().amax(axes, keepdim=True) for part in (way, jump))
    total, refuted = jump, points.new_zeros(len(points), dtype=torch.bool)

    def feasible(direction: Tensor) -> Tensor:
        unit = direction / direction.abs().amax(axes, keepdim=True).clamp_min(tiny)
        return 1e3 * (geometry.project(points + 1e-3 * reach * unit) - points)

    for step in range(steps):
        move = feasible(-geometry.tangent(total))
        if step % 2:
            move = feasible(move * (move.abs() == move.abs().amax(axes, keepdim=True)))
        move = move + 1e-3 * way
        change = oracle(points + nudge * move, rivals)[1] - found
        noise = 1e-4 * size + 1e3 * torch.finfo(points.dtype).eps * found.abs()
        refuted |= geometry.inner(change, move) < -geometry.inner(noise, move.abs())
        if not step % 2:
            total = total + change.nan_to_num(0, 0, 0)
    return refuted


def _damping(found: Tensor, near: Tensor, further: Tensor, usual: Tensor) -> Tensor | None:
    """The share of each coordinate's spike that still outweighs its usual slope several times."""
    spikes = (near.abs() > 2 * further.abs()) & (near.abs() > found.abs())
    if not spikes.any():
        return None
    slope = found.abs().maximum(usual.abs()).nan_to_num(0, 0, 0).amax(0)
    shares = (8 * slope / (near - found).abs()).where(spikes, 0).amax(0)
    return shares.where(shares > 0, 1).clamp_max(1)


def survey(
    oracle: Oracle, sets: Sequence[Geometry], starts: Sequence[Tensor], like: Tensor, budget: float
) -> Repair | None:
    """The repair that a team needs, if any.

    Args:
        oracle: the team's mean cost.
        sets: its own set, then the rival's.
        starts: likewise.
        like: a tensor of the run's dtype, in which a tie may be one that it is not in another.
        budget: roughly how many evaluations are cheap. The likeliest places are tried regardless.
    """
    geometry, eps = sets[0], torch.finfo(like.dtype).eps
    (inside, landmarks, boundary), (rival, *theirs) = map(_places, sets, starts)
    points = torch.cat([landmarks, boundary])
    # A tie may need the rival in the same kind of place, or be multiplied away when it is there.
    alike = torch.cat([theirs[0][:1].expand(len(landmarks) - 1, *rival.shape), theirs[0][-1:]])
    rivals = torch.cat([rival.expand(len(points), *rival.shape), alike, theirs[1]])
    on_boundary = torch.zeros(2, len(points), dtype=torch.bool)
    on_boundary[:, len(landmarks) : -1] = True
    ladder = [share for share in _LADDER if share > 50 * eps]
    count = int(max(len(landmarks) + 2, min(len(rivals), budget / (1 + len(ladder)))))
    points, rivals = torch.cat([points, points])[:count].to(like), rivals[:count].to(like)

    way = _way_in(geometry, points, inside.to(like))
    rungs = torch.cat([points + share * way for share in (0, *ladder)])
    costs, slopes = oracle(rungs, torch.cat([rivals] * (1 + len(ladder))))
    slopes, finite = slopes.unflatten(0, (-1, count)), costs[:count].isfinite()
    changes, sizes = slopes.diff(dim=0), slopes[1:].abs() + slopes[:-1].abs()
    # Along a ray a convex cost's slope never falls. A smooth fall grows with the distance.
    rises = geometry.inner(changes, way)
    least = like.new_tensor([max(1e-6, 1e3 * eps)] + [1e-3] * (len(ladder) - 2))[:, None]
    noticed = least * geometry.inner(sizes[:-1], way.abs())
    wrong = finite & (-rises[:-1] > noticed.maximum(0.1 * rises[1:].abs()))

    jumps = changes[0].abs() > (0.1 * changes[1].abs()).maximum(least[0] * sizes[0])
    unsure = (finite & jumps.flatten(1).any(1) & ~wrong[0]).nonzero().flatten()
    if len(unsure) and not wrong[0, on_boundary.flatten()[:count]].any():
        pair, jump = (points[unsure], rivals[unsure]), changes[0].where(jumps, 0)[unsure]
        steps = int(max(4, min(_SEARCH_STEPS, budget / len(unsure))))
        wrong[0, unsure] = _refuted(
            oracle, geometry, pair, slopes[0, unsure], jump, way[unsure], ladder[0], steps
        )

    landmarks = torch.cat([landmarks, torch.zeros_like(landmarks[:1])])
    if wrong.any():
        rung = int(wrong.any(1).nonzero().max())
        widespread = wrong[:, on_boundary.flatten()[:count]].any()
        damping = _damping(slopes[0], slopes[rung + 1], slopes[rung + 2], slopes[-1])
        where = "everywhere" if widespread else "landmarks"
        return Repair(geometry, inside, 4 * ladder[rung], where, landmarks, damping)
    cured = slopes[0].isnan() & slopes[1].isfinite()
    if (finite & cured.flatten(1).any(1)).any():
        return Repair(geometry, inside, 4 * ladder[0], "undefined", landmarks)
    return None
