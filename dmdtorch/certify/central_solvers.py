"""Saddle points found in one place from slopes alone, for any set and penalty."""

import functools

import torch
from torch import Tensor

from dmdtorch.certify.locating import locate
from dmdtorch.certify.mixture import Mixture, ProximalSteps
from dmdtorch.certify.probing import Prober
from dmdtorch.certify.surroundings import Surroundings
from dmdtorch.certify.witness import dot

_STARTS = 4
_MOST_CUTS = 600


class Joint:
    """Both teams as one problem, on points that are x and y flat and joined."""

    def __init__(self, prober: Prober) -> None:
        self.prober, self.teams = prober, prober.teams
        self.size = sum(cost.size for cost in self.teams)

    @functools.cached_property
    def _steps(self) -> list[ProximalSteps]:
        return [ProximalSteps(cost) for cost in self.teams]

    @functools.cached_property
    def centre(self) -> Tensor:
        return torch.cat([cost.geometry.start().flatten() for cost in self.teams])

    def split(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return points[..., : self.teams[0].size], points[..., self.teams[0].size :]

    def shaped(self, points: Tensor) -> list[Tensor]:
        """x and y in their sets' shapes."""
        return self._each("shaped", points)

    def _each(self, method: str, *points: Tensor) -> list[Tensor]:
        groups = zip(self.teams, *map(self.split, points), strict=True)
        return [getattr(cost, method)(*own) for cost, *own in groups]

    def joined(self, method: str, points: Tensor) -> Tensor:
        """What a method of `TeamCost` gives for each team's part, joined."""
        return torch.cat(self._each(method, points), -1)

    def penalty(self, points: Tensor) -> Tensor:
        return torch.add(*self._each("penalty", points))

    def gain(self, points: Tensor, slopes: Tensor) -> Tensor:
        return torch.add(*self._each("gain", points, slopes)).nan_to_num(torch.inf, torch.inf)

    def __call__(self, point: Tensor, slopes: Tensor, steps: Tensor) -> Tensor:
        parts = map(self.split, torch.broadcast_tensors(point, slopes, steps))
        return torch.cat([step(*own) for step, *own in zip(self._steps, *parts, strict=True)], -1)

    def slopes(self, points: Tensor) -> Tensor:
        """The gradients of both teams' costs, joined."""
        placed, rows = self.prober.placed, points.reshape(-1, self.size)
        if any(placed.repairs):
            x, y = self.shaped(rows)
            found = [placed.team_cost(0, x, y)[1], placed.team_cost(1, y, x)[1]]
        else:
            gradients = self.prober.mean(*self.split(rows), (0, 1))[1:]
            found = [sign * g for sign, g in zip(placed.signs, gradients, strict=True)]
        return torch.cat([part.flatten(1) for part in found], 1).reshape(points.shape)


def starts(joint: Joint) -> tuple[Tensor, float]:
    """Random points all over the sets, and the largest gap among them.

    They lie near the sets' centres if U grows wildly further out.
    """
    far = torch.cat([cost.sample(_STARTS) for cost in joint.teams], 1)
    both = torch.stack([far, joint.centre + joint.joined("inward", joint.centre.expand_as(far))])
    gaps = joint.gain(both, joint.slopes(both))
    chosen = int(gaps[0].max() >= 1e6 * gaps[1].max())
    return both[chosen], float(gaps[chosen].nan_to_num(0, 0).max())


def extragradient(joint: Joint, points: Tensor, goal: float, most: int) -> Tensor:
    """Korpelevich's method with a backtracked step, from several starts at once."""
    slopes, reach = joint.slopes(points), joint.joined("reach", points).amax(1, keepdim=True)
    steps = reach / slopes.abs().amax(1, keepdim=True).clamp_min(1e-100)
    longest = 1e12 * steps
    for _ in range(most):
        gaps = joint.gain(points, slopes)
        if not ((gaps > goal) & gaps.isfinite()).any():
            break
        ahead = joint(points, slopes, steps)
        slopes_ahead = joint.slopes(ahead)
        change, move = (
            v.norm(dim=1, keepdim=True) for v in (slopes_ahead - slopes, ahead - points)
        )
        safe = steps * change <= 0.8 * move
        points = torch.where(safe, joint(points, slopes_ahead, steps), points)
        steps = torch.where(safe, 1.05 * steps, steps / 2).minimum(longest)
        slopes = joint.slopes(points)
    return points


def refined(joint: Joint, points: Tensor, goal: float) -> tuple[Tensor, Tensor]:
    """Each point, or where the audit's search from it ends if that is better; and their gaps.

    An equilibrium that the search has found counts as having none.
    """
    ends = [locate(Surroundings(joint.prober, point, goal), goal) for point in points]
    both = torch.stack([torch.stack([end.point for end in ends]), points])
    gaps = joint.gain(both, joint.slopes(both))
    gaps[0, torch.tensor([end.found for end in ends])] = 0
    least, chosen = gaps.min(0)
    return both[chosen, torch.arange(len(points))], least


def cutting_planes(joint: Joint, start: Tensor, goal: float, most: int) -> Tensor:
    """A level method, which kinks do not stop.

    With gradients gᵢ at points zᵢ and weights λ, the duality gap of Σ λᵢ zᵢ is at most the largest
    Σ λᵢ ⟨gᵢ, zᵢ − z⟩ over z, penalties aside. Each step goes to where that bound is being set.
    """
    centre = answer = start
    points = slopes = start.new_zeros(0, joint.size)
    weights, bound, length = start.new_zeros(0), torch.inf, 0.0
    queries = start + 1e-3 * joint.joined("inward", start.expand(8, -1))
    for _ in range(min(most, _MOST_CUTS)):
        queries = queries + 1e-12 * joint.joined("inward", queries)
        found = joint.slopes(queries)
        usable = found.isfinite().all(1)
        kept = (weights > 0) | (torch.arange(len(weights)) >= len(weights) - 4 * joint.size - 20)
        points, slopes = (
            torch.cat([old[kept], new[usable]]) for old, new in ((points, queries), (slopes, found))
        )
        if not usable.any():
            break
        weights = torch.cat([weights[kept], start.new_full((int(usable.sum()),), not length)])
        weights, length = (
            weights / weights.sum(),
            length or 1e-3 / float(slopes.abs().max() + 1e-99),
        )
        heights = dot(slopes, centre - points) - joint.penalty(points)
        for _ in range(12):
            mixture = Mixture(joint, centre, torch.full_like(centre, length), slopes, heights)
            weights, trial, model = mixture.solve(weights)
            blend = weights @ slopes
            now = float(joint.gain(centre, blend) - weights @ heights - joint.penalty(centre))
            if now < bound:
                bound, answer = now, weights @ points
            if bound <= goal:
                return answer
            if model <= -0.3 * bound:
                break
            length *= 4
        else:
            break
        queries = centre.lerp(trial, start.new_tensor([[1], [0.5]]))
        centre, length = trial, length / (2 if model < -0.6 * bound else 1)
    return answer
