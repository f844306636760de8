"""A game made ready to play: sized, in one dtype, on one device, split over ranks."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from dmdtorch import arguments
from dmdtorch.distributed.ranks import ALONE, Ranks
from dmdtorch.draws import Draws, Index
from dmdtorch.errors import InputError
from dmdtorch.geometry import Geometry
from dmdtorch.geometry.simplex import MIRRORS
from dmdtorch.precision import in_float64
from dmdtorch.problem import placement
from dmdtorch.problem.adapters import gradients
from dmdtorch.problem.costs import Costs
from dmdtorch.problem.game import Game, Objective

# Mean objectives are evaluated for this many numbers' worth of points at a time.
_CHUNK = 2**21
# A Python call costs about as much as touching this many numbers.
_CALL = 5000


def geometries(game: Game, preferred: str, chosen: str | None) -> tuple[Geometry, Geometry]:
    """The game's sets with the user's `chosen` mirror map, else their own, else `preferred`."""
    if chosen is None:
        return game.x.with_mirror(preferred), game.y.with_mirror(preferred)
    arguments.choice("geometry", chosen, MIRRORS)
    x, y = (geometry.with_mirror(chosen, force=True) for geometry in (game.x, game.y))
    if chosen == "entropy" and not x.entropic_simplices + y.entropic_simplices:
        raise InputError(f"geometry=entropy needs a simplex, and the sets are {x!r} and {y!r}.")
    return x, y


def check_sizes(game: Game, agents: tuple[int, int]) -> None:
    for team, (wanted, given) in enumerate(zip(game.agents, agents, strict=True), 1):
        if wanted not in (None, given):
            raise InputError(
                f"team {team} has {wanted} agents in the game and {given} in the network."
            )


class PlacedGame:
    """Evaluates the agents' own objectives for the players, and the mean U for the observer.

    Attributes:
        signs: what turns U into each team's cost.
        rows: each team's agents in this process.
        work: for each team, roughly how many numbers one agent's objective touches.
        pooled: for each team, whether its mean objective costs a single evaluation.
        slow: why agents are evaluated one by one, if they are.
        opaque: whether an objective cannot be batched over points, and so not traced either.
    """

    def __init__(
        self,
        game: Game,
        agents: tuple[int, int],
        sets: tuple[Geometry, Geometry],
        like: Tensor,
        ranks: Ranks = ALONE,
    ) -> None:
        check_sizes(game, agents)
        self.game, self.agents, self.sets, self.ranks = game, agents, sets, ranks
        self.like = like.new_empty(0)
        self.signs = (-1, 1) if game.maximize else (1, -1)
        self.rows = [ranks.rows(size) for size in agents]
        self.costs = ranks.jointly(self._place)
        shared = ranks.share(
            [
                (placement.work(game, t, c), c.pooled, c.opaque, c.slow)
                for t, c in enumerate(self.costs)
            ]
        )
        teams = [list(zip(*(facts[team] for facts in shared), strict=True)) for team in (0, 1)]
        self.work = [max(team[0]) for team in teams]
        self.pooled = [all(team[1]) for team in teams]
        self.opaque = any(any(team[2]) for team in teams)
        self.slow = next((reason for team in teams for reason in team[3] if reason), None)

    def _place(self) -> list[Costs]:
        generator = torch.Generator().manual_seed(0)
        x, y = (self.sample(team, placement.POINTS, generator) for team in (0, 1))
        copies: dict[int, Objective] = {}
        first = placement.place(self.game, 0, self.rows[0], x, y, copies)
        if self.shares_split:
            return [first, first]
        return [first, placement.place(self.game, 1, self.rows[1], x, y, copies)]

    @functools.cached_property
    def precise(self) -> "PlacedGame":
        """The same game in float64, where the device has it. Checks and certificates use it."""
        like = in_float64(self.like)
        if like.dtype == self.like.dtype:
            return self
        return PlacedGame(self.game, self.agents, self.sets, like, self.ranks)

    @property
    def shares_split(self) -> bool:
        """Whether agent i has the same objective in both teams."""
        return self.game.splits[0] is self.game.splits[1] and self.agents[0] == self.agents[1]

    @property
    def own_work(self) -> list[int]:
        """`work` weighted by time: a point is read and written many times a round, data once."""
        points = self.sets[0].size + self.sets[1].size
        return [points + (work - points) // 8 for work in self.work]

    def mean_work(self, team: int) -> int:
        """Roughly how many numbers one evaluation of the team's mean objective touches."""
        each = self.work[team] + _CALL * self.opaque
        return each if self.pooled[team] else each * self.agents[team]

    def start(self, team: int) -> Tensor:
        """The first estimates of this rank's agents."""
        start, rows, shape = self.game.starts[team], self.rows[team], self.sets[team].shape
        if start.ndim > len(shape):
            if len(start) != self.agents[team]:
                raise InputError(
                    f"{'xy'[team]}0 has {len(start)} starts for {self.agents[team]} agents."
                )
            start = start[rows.start : rows.stop]
        return (
            start.to(self.like)
            .expand(len(rows), *shape)
            .clone(memory_format=torch.contiguous_format)
        )

    def sample(self, team: int, count: int, generator: torch.Generator) -> Tensor:
        return self.sets[team].sample(count, generator).to(self.like)

    def local_values(
        self, mixed: Sequence[Tensor], heard: Sequence[Tensor], k: Index | None, seed: int
    ) -> list[Tensor]:
        """Each agent's objective at its own point and the rival it hears, on round k's batch."""
        values = []
        for team, own in enumerate(self.costs):
            batch = None
            if self.game.batch_size and k is not None:
                rows = self.rows[team]
                agents = torch.arange(rows.start, rows.stop, device=self.like.device)
                draws = Draws.seeded(seed).fold("batch", team, k)
                batch = own.minibatch(draws, agents, self.game.batch_size)
            x, y = (mixed[0], heard[0]) if team == 0 else (heard[1], mixed[1])
            values.append(own.each(x, y, batch))
        return values

    def loss(self, values: Sequence[Tensor]) -> Tensor:
        """The sum of all agents' costs, whose gradient in each row is that agent's own."""
        gain, cost = values if self.game.maximize else reversed(values)
        return cost.sum() - gain.sum()

    def local_gradients(
        self, mixed: Sequence[Tensor], heard: Sequence[Tensor], k: Index | None, seed: int
    ) -> tuple[list[Tensor], Sequence[Tensor]]:
        """Each agent's objective, and the gradient of its cost in its own point.

        The objectives, which only serve to find NaNs, are left out for a closed form.
        """
        first, second = self.costs
        if first.bilinear is not None and second.bilinear is not None:
            for_x = first.bilinear.times_y(heard[0], *first.arguments)
            for_y = second.bilinear.x_times(heard[1], *second.arguments)
            return [], (-for_x, for_y) if self.game.maximize else (for_x, -for_y)
        with torch.enable_grad():
            points = [point.detach().requires_grad_() for point in mixed]
            values = self.local_values(points, heard, k, seed)
            return values, gradients(self.loss(values), points)

    def agent_gradients(self, team: int, x: Tensor, y: Tensor) -> Sequence[Tensor]:
        """∇ₓf_i and ∇ᵧf_i at agent i's row of x and y."""
        with torch.enable_grad():
            points = [point.detach().requires_grad_() for point in (x, y)]
            return gradients(self.costs[team].each(points[0], points[1]).sum(), points)

    def mean_share(self, team: int, x: Tensor, y: Tensor, wrt: Sequence[int]) -> list[Tensor]:
        """This rank's part of `mean`."""
        with torch.enable_grad():
            points = [p.detach().requires_grad_(i in wrt) for i, p in enumerate((x, y))]
            values = self.costs[team].total(*points) * (1 / self.agents[team])
            slopes = gradients(values.sum(), [points[i] for i in wrt]) if wrt else ()
        return [values.detach(), *slopes]

    def chunk(self, team: int) -> int:
        """How many points `mean_share` should take at once."""
        # Data that all points share is read once, not once a point.
        touched = (
            self.sets[0].size + self.sets[1].size if self.pooled[team] else self.mean_work(team)
        )
        return max(1, _CHUNK // touched)

    def mean(
        self, x: Tensor, y: Tensor, *, team: int = 0, wrt: Sequence[int] = (0, 1)
    ) -> list[Tensor]:
        """U at each of a batch of points, then its gradients in x (0) and y (1) as `wrt` asks."""
        if len(x) <= self.chunk(team):
            return [self.ranks.sum(part) for part in self.mean_share(team, x, y, wrt)]
        pairs = zip(x.split(self.chunk(team)), y.split(self.chunk(team)), strict=True)
        parts = [self.mean_share(team, a, b, wrt) for a, b in pairs]
        return [self.ranks.sum(torch.cat(pieces)) for pieces in zip(*parts, strict=True)]

    def team_mean(self, team: int, rows: Tensor) -> Tensor:
        """The mean of one row for each agent of the team, over all ranks."""
        return self.ranks.sum(rows.sum(0, dtype=self.like.dtype)) / self.agents[team]

    @functools.cached_property
    def linear(self) -> tuple[bool, bool]:
        """Whether U is affine in x, and whether in y.

        A convex function with one gradient at several points is affine between them, so the
        gradient is compared inside the set and at points far outside it on all sides.
        """
        generator = torch.Generator().manual_seed(0)
        return self._is_linear(0, generator), self._is_linear(1, generator)

    def _is_linear(self, side: int, generator: torch.Generator) -> bool:
        inside = self.sample(side, 2, generator)
        reach = 1e3 * (1 + inside.abs().max())
        far = reach * torch.randn(2, *inside.shape[1:], generator=generator).to(self.like)
        for rival in self.sample(1 - side, 2, generator):
            # Points outside the set are tried only on what looks affine inside it.
            for own in (inside, torch.cat([inside[:1], far, -far])):
                pair = [own, rival.expand(len(own), *rival.shape)]
                try:
                    slopes = self.mean_share(side, *(pair[::-1] if side else pair), [side])[1]  # type: ignore[call-arg,arg-type]
                    spread = (slopes - slopes[0]).abs().max()
                    flat = bool(spread <= 64 * torch.finfo(own.dtype).eps * slopes.abs().max())
                except Exception:
                    flat = False
                if not all(self.ranks.share(flat)):
                    return False
        return True
