"""Each team's mean cost at points of the observer's choosing, on one process or over ranks.

The searches that use this branch on what they find. Only rank 0 runs them, and the other ranks
evaluate their agents' share on request, so that no difference in rounding can part the ranks.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from dmdtorch.problem.placed import PlacedGame

T = TypeVar("T")

# One search may touch this many numbers, and keep this many in its points.
_WORK, _MEMORY = 2e8, 4e6
_FEWEST_POINTS, _MOST_POINTS = 16, 4096
# `mean_work` counts numbers, and a Python call for each agent and point takes far longer.
_OPAQUE_FACTOR = 50
_AMPLE = 256


class Prober:
    """Evaluates U anywhere in the sets, with NaN where the objective fails.

    Attributes:
        teams: each team's cost.
    """

    def __init__(self, placed: PlacedGame) -> None:
        self.placed = placed = placed.whole
        work = placed.mean_work(0) * (_OPAQUE_FACTOR if placed.opaque else 1)
        points = min(_WORK / work, _MEMORY / sum(geometry.size for geometry in placed.sets))
        if any(geometry._sparse for geometry in placed.sets) and all(placed.linear):
            points = 0  # Each takes a linear solve, too dear for a cost that has shown no bend.
        budget = int(min(_MOST_POINTS, max(_FEWEST_POINTS, points)))
        self.teams = (TeamCost(self, 0, budget), TeamCost(self, 1, budget))

    def run(self, search: Callable[[], T]) -> T:
        """Every rank calls this and gets the search's result. `mean` works only inside it."""
        for cost in self.teams:
            cost.generator.manual_seed(cost.team)
        return self.placed.ranks.directed(search, self._serve)

    def mean(self, x: Tensor, y: Tensor, wrt: Sequence[int]) -> list[Tensor]:
        """The mean objective and its gradients as `PlacedGame.mean` gives them, all flat."""
        self.placed.ranks.request(x, y, wrt)
        return self._serve(x, y, wrt)

    def _serve(self, x: Tensor, y: Tensor, wrt: Sequence[int]) -> list[Tensor]:
        placed = self.placed
        sizes = [1, *(placed.sets[side].size for side in wrt)]
        pieces = []
        for pair in zip(x.split(placed.chunk(0)), y.split(placed.chunk(0)), strict=True):
            count = len(pair[0])
            a, b = (
                points.to(placed.like).reshape(count, *geometry.shape)
                for points, geometry in zip(pair, placed.sets, strict=True)
            )
            try:
                parts = placed.mean_share(0, a, b, wrt)
                pieces.append(torch.cat([part.reshape(count, -1) for part in parts], 1))
            except Exception:
                # The agents may never come here, and a check must not fail a run that works.
                pieces.append(placed.like.new_full((count, sum(sizes)), torch.nan))
        values, *slopes = placed.ranks.sum(torch.cat(pieces)).split(sizes, 1)
        return [values[:, 0], *slopes]


class TeamCost:
    """One team's cost, U or −U without the penalty, and its set. Points are flat, `[..., size]`.

    Attributes:
        budget: how many points one search can afford.
        ample: whether that is enough for a search not to stint.
    """

    def __init__(self, prober: Prober, team: int, budget: int) -> None:
        self.prober, self.team = prober, team
        self.geometry, self.sign = prober.placed.sets[team], prober.placed.signs[team]
        self.size, self.like = self.geometry.size, prober.placed.like
        self.generator = torch.Generator()
        self.budget, self.ample = budget, budget > _AMPLE

    def __call__(self, points: Tensor, rivals: Tensor) -> tuple[Tensor, Tensor]:
        """The cost and its gradient at `points`; `rivals` broadcasts over their leading axes."""
        batch = points.shape[:-1]
        own, other = (p.expand(*batch, -1).reshape(-1, p.shape[-1]) for p in (points, rivals))
        x, y = (other, own) if self.team else (own, other)
        values, slopes = self.prober.mean(x, y, [self.team])
        # Outside its domain a logarithm still has a gradient, which is no slope of the cost.
        slopes = torch.where(values.isfinite()[:, None], slopes, torch.nan)
        return self.sign * values.reshape(batch), self.sign * slopes.reshape(points.shape)

    def shaped(self, points: Tensor) -> Tensor:
        return points.reshape(*points.shape[:-1], *self.geometry.shape)

    def project(self, points: Tensor) -> Tensor:
        return self.geometry.project(self.shaped(points)).reshape(points.shape)

    def shift(self, points: Tensor, moves: Tensor) -> Tensor:
        """The moved points where they are in the set, and else points of the set near them."""
        moved = points + moves
        return self.geometry.retract(self.shaped(moved)).reshape(moved.shape)

    def penalty(self, points: Tensor) -> Tensor:
        return self.geometry.penalty(self.shaped(points))

    def gain(self, points: Tensor, slopes: Tensor) -> Tensor:
        return self.geometry.linear_gain(*map(self.shaped, torch.broadcast_tensors(points, slopes)))

    def sample(self, count: int) -> Tensor:
        return self.geometry.sample(count, self.generator).to(self.like).reshape(count, -1)

    def noise(self, *batch: int) -> Tensor:
        """Random signs times sizes from ½ to 1, so that no coordinate is left out by chance."""
        draws = torch.rand(*batch, self.size, generator=self.generator, dtype=torch.float64) - 0.5
        return (draws + 0.5 * draws.sign()).to(self.like)

    def in_unison(self, moves: Tensor) -> Tensor:
        """The moves, with every agent's private block going the way of the first agent's."""
        if (sharing := self.prober.placed.sharing[self.team]) is None:
            return moves
        rows = self.prober.placed.shown(self.team, moves)
        return sharing.joined(rows.narrow(moves.ndim - 1, 0, 1).expand_as(rows))

    @functools.cached_property
    def weights(self) -> Tensor:
        """How much each coordinate counts in U: 1, or for a private one its agent's share."""
        placed = self.prober.placed
        if sharing := placed.sharing[self.team]:
            return sharing.weights(placed.agents[self.team]).to(self.like)
        return self.like.new_ones(self.size)

    @functools.cached_property
    def extent(self) -> Tensor:
        return self.geometry.extent().to(self.like).flatten()

    def reach(self, points: Tensor) -> Tensor:
        """What counts as a long move in each coordinate. A loose bound does not change it."""
        sizes = points.abs().clamp_min(1)
        if self.geometry.bounded:
            return sizes.minimum(self.extent)
        # Of an unbounded coordinate the extent is at least 1, and says nothing.
        return torch.where(self.extent < 1, self.extent, sizes)

    @functools.cached_property
    def _interior(self) -> Tensor:
        samples = self.geometry.sample(4, torch.Generator().manual_seed(self.team))
        return samples.mean(0).to(self.like).flatten()

    def inward(self, points: Tensor) -> Tensor:
        """A random move within reach of each point, every part of which ends inside the set.

        Such points are generic: almost surely no relu, abs or max of the objective ties there.
        """
        reach = self.reach(points)
        push = reach * self.noise(*points.shape[:-1])
        ahead, behind = self.shift(points, torch.stack([push, -push])) - points
        home = self._interior - points
        far = (home.abs() / reach).amax(-1, keepdim=True).clamp_min(1)
        return 0.6 * ahead + 0.1 * behind + 0.1 * home / far
