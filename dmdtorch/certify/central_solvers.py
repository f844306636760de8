"""Saddle points found in one place, by methods that share no update rule with the agents."""

import torch
from torch import Tensor

from dmdtorch.certify.mixture import Mixture, ProximalSteps
from dmdtorch.certify.probing import Prober
from dmdtorch.certify.witness import dot

_STARTS = 4
_LARGEST_NEWTON, _NEWTON_PAUSE = 400, 20
_MOST_CUTS = 600


class Joint:
    """Both teams as one problem, on points that are x and y flat and joined."""

    def __init__(self, prober: Prober) -> None:
        self.prober, self.teams = prober, prober.teams
        self._steps = [ProximalSteps(cost) for cost in self.teams]
        self.size = sum(cost.size for cost in self.teams)

    def split(self, points: Tensor) -> tuple[Tensor, ...]:
        return points.split([cost.size for cost in self.teams], -1)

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
        placed, parts = self.prober.placed, self.split(points.reshape(-1, self.size))
        if any(placed.repairs):
            x, y = (cost.shaped(part) for cost, part in zip(self.teams, parts, strict=True))
            found = [placed.team_cost(0, x, y)[1], placed.team_cost(1, y, x)[1]]
        else:
            gradients = self.prober.mean(parts[0], parts[1], (0, 1))[1:]
            found = [sign * g for sign, g in zip(placed.signs, gradients, strict=True)]
        return torch.cat([part.flatten(1) for part in found], 1).reshape(points.shape)


def starts(joint: Joint) -> Tensor:
    """Random points all over the sets, or near their centres if U grows wildly further out."""
    far = torch.cat([cost.sample(_STARTS) for cost in joint.teams], 1)
    centre = torch.cat([cost.geometry.start().flatten() for cost in joint.teams]).expand_as(far)
    both = torch.stack([far, centre + joint.joined("inward", centre)])
    gaps = joint.gain(both, joint.slopes(both)).amax(1)
    return both[int(gaps[0] >= 1e6 * gaps[1])]


def _newton(joint: Joint, points: Tensor, steps: Tensor) -> Tensor:
    """Points of the sets along Newton's direction for z = the proximal gradient step from z."""
    nudges = 1e-7 * joint.joined("reach", points)
    nearby = points[:, None] + torch.cat([0 * nudges[:, None], nudges.diag_embed()], 1)
    inside = joint.joined("project", nearby)
    stepped = joint(inside, joint.slopes(inside), steps[:, None])
    residuals = (nearby - stepped).nan_to_num(0, 0, 0)
    jacobians = ((residuals[:, 1:] - residuals[:, :1]) / nudges[..., None]).mT
    moves = torch.linalg.lstsq(jacobians, residuals[:, 0, :, None], 1e-7, driver="gelsd").solution
    shares = points.new_tensor([1, 0.5, 0.1]).view(-1, 1, 1)
    return joint.joined("project", points - shares * moves[..., 0])


def extragradient(joint: Joint, points: Tensor, goal: float, most: int) -> tuple[Tensor, Tensor]:
    """Korpelevich's method with a backtracked step, from several starts at once; and their gaps.

    Newton's steps are tried in between, for as long as they reduce the gap.
    """
    slopes = joint.slopes(points)
    gaps, reach = joint.gain(points, slopes), joint.joined("reach", points).amax(1, keepdim=True)
    steps = reach / slopes.abs().amax(1, keepdim=True).clamp_min(1e-100)
    longest, newton_due = 1e12 * steps, 0 if joint.size <= _LARGEST_NEWTON else most
    for iteration in range(most):
        if not ((gaps > goal) & gaps.isfinite()).any():
            break
        if iteration >= newton_due:
            trials = _newton(joint, points, steps)
            trial_slopes = joint.slopes(trials)
            least, share = joint.gain(trials, trial_slopes).min(0)
            chosen, taken = (share, torch.arange(len(points))), (least < 0.9 * gaps)[:, None]
            points = torch.where(taken, trials[chosen], points)
            slopes = torch.where(taken, trial_slopes[chosen], slopes)
            if not taken[gaps > goal].any():
                newton_due = iteration + max(_NEWTON_PAUSE, iteration // 4)
        else:
            ahead = joint(points, slopes, steps)
            slopes_ahead = joint.slopes(ahead)
            change, move = (
                v.norm(dim=1, keepdim=True) for v in (slopes_ahead - slopes, ahead - points)
            )
            safe = steps * change <= 0.8 * move
            points = torch.where(safe, joint(points, slopes_ahead, steps), points)
            steps = torch.where(safe, 1.05 * steps, steps / 2).minimum(longest)
            slopes = joint.slopes(points)
        gaps = joint.gain(points, slopes)
    return points, gaps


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
