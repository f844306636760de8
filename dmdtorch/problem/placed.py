"""A game made ready to play: sized, in one dtype, on one device, split over ranks."""

import copy
import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from dmdtorch import arguments, control
from dmdtorch.distributed.ranks import ALONE, Ranks
from dmdtorch.draws import Draws, Index
from dmdtorch.errors import InputError
from dmdtorch.geometry import Geometry, Penalised, Penalty
from dmdtorch.geometry.private import check_facing
from dmdtorch.geometry.simplex import MIRRORS
from dmdtorch.geometry.whole import whole_set
from dmdtorch.interior import Constraints
from dmdtorch.precision import in_float64
from dmdtorch.problem import placement, ties
from dmdtorch.problem.adapters import gradients, pulled_back
from dmdtorch.problem.bilinear import Bilinear
from dmdtorch.problem.costs import Costs
from dmdtorch.problem.data import Data, map_data
from dmdtorch.problem.game import Game, Objective
from dmdtorch.problem.linearity import is_affine
from dmdtorch.problem.sparse_payoffs import matrices_of

# Mean objectives are evaluated for this many numbers' worth of points at a time.
_CHUNK = 2**21
# A Python call costs about as much as touching this many numbers.
_CALL = 5000
# The search for ties may touch this many.
_SURVEY = 2e7


def geometries(game: Game, preferred: str, chosen: str | None) -> tuple[Geometry, Geometry]:
    """The game's sets with the user's `chosen` mirror map, else their own, else `preferred`."""
    if chosen is None:
        return game.x.with_mirror(preferred), game.y.with_mirror(preferred)
    arguments.choice("geometry", chosen, MIRRORS)
    x, y = (geometry.with_mirror(chosen, force=True) for geometry in (game.x, game.y))
    if chosen == "entropy" and not x.entropic_simplices + y.entropic_simplices:
        raise InputError(f"geometry=entropy needs a simplex, and the sets are {x!r} and {y!r}.")
    return x, y


def _with_penalty(geometry: Geometry, penalty: Penalty | None) -> Geometry:
    if penalty is None or isinstance(geometry, Penalised):
        return geometry
    return geometry.penalised(penalty)


def check_sizes(game: Game, agents: tuple[int, int]) -> None:
    if any(game.team_sharing):
        check_facing(agents)
    for team, (wanted, given) in enumerate(zip(game.agents, agents, strict=True), 1):
        if wanted not in (None, given):
            raise InputError(
                f"team {team} has {wanted} agents in the game and {given} in the network."
            )


def _agreed_slices(found: frozenset[int]) -> int:
    if len(found) > 1:
        raise InputError(
            "with by_round=True, every agent of both teams needs the same number of rounds of "
            f"data (axis 1); they have {' and '.join(map(str, sorted(found)))}."
        )
    return min(found)


@torch.enable_grad()
def _gradient(objective: Callable[[Tensor], Tensor], sign: int, points: Tensor) -> Tensor:
    points = points.detach().requires_grad_()
    return gradients(sign * objective(points).sum(), [points])[0]


class PlacedGame:
    """Evaluates the agents' own objectives for the players, and the mean U for the observer.

    U is a function of whole actions. With private variables those are not the agents' rows, and
    whatever evaluates U must use `whole`.

    Attributes:
        sets: each team's set, with its penalty. `mean` and the agents' objectives leave those out.
        all_sets: the same, but where agents have sets of their own, for those of all ranks.
        sharing: for each team, which of its coordinates are private; None if none is.
        whole: this game with sets, starts and repairs for whole actions.
        signs: what turns U into each team's cost.
        rows: each team's agents in this process.
        work: for each team, roughly how many numbers one agent's objective touches in a round.
        pooled: for each team, whether its mean objective costs a single evaluation.
        slow: why agents are evaluated one by one, if they are.
        opaque: whether an objective cannot be batched over points, and so not traced either.
        slices: how many slices the data has; 1 unless the game is `by_round`.
        smooth: for each team, whether its objectives are known to have no ties.
        repairs: for each team, what mends autograd's gradients at ties; None if they need nothing.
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
        self.game, self.agents, self.ranks = game, agents, ranks
        self.like, self.sharing, self.starts = like.new_empty(0), game.team_sharing, game.starts
        self.signs = (-1, 1) if game.maximize else (1, -1)
        self.rows = [ranks.rows(size) for size in agents]
        self._signs_by_agent = [
            self.like.new_full((), sign).expand(len(rows))
            for sign, rows in zip(self.signs, self.rows, strict=True)
        ]
        self._own = slice(self.rows[0].start, self.rows[0].stop)
        x, y = _with_penalty(sets[0], game.x_penalty), _with_penalty(sets[1], game.y_penalty)
        self.all_sets, self.sets = (x, y), (x._of_agents(self._own), y._of_agents(self._own))
        self.costs = ranks.jointly(self._place)
        traits = ranks.share([placement.traits(game, t, c) for t, c in enumerate(self.costs)])
        teams = [placement.Traits.joined([own[team] for own in traits]) for team in (0, 1)]
        self.work, self.pooled = [t.work for t in teams], [t.pooled for t in teams]
        self.opaque, self.slow = teams[0].opaque or teams[1].opaque, teams[0].slow or teams[1].slow
        self.slices = _agreed_slices(teams[0].slices | teams[1].slices)
        self.smooth = [t.smooth or game.convex_by_construction for t in teams]
        self._both = self._for_both_teams()
        self.repairs: list[ties.Repair | None] = [None, None]
        self._whole = self._for_whole_actions() if any(self.sharing) else None
        whole = self.whole
        whole.repairs = [None if self.smooth[team] else whole._survey(team) for team in (0, 1)]
        self.repairs = [own and self._for_rows(team, own) for team, own in enumerate(whole.repairs)]

    @property
    def whole(self) -> "PlacedGame":
        return self._whole or self

    def _for_whole_actions(self) -> "PlacedGame":
        whole = copy.copy(self)
        x, y = (whole_set(own, self.agents[0]) for own in self.all_sets)
        whole.sets = whole.all_sets = x, y
        whole._whole, whole.starts = None, (self._first(0), self._first(1))
        return whole

    def _first(self, team: int) -> Tensor:
        """The whole action that a team starts at, on average."""
        sharing, start = self.sharing[team], self._all_starts(team)
        if sharing is None:
            return start
        start = start.expand(self.agents[team], *sharing.shape)
        return sharing.joined(start.mean(0).where(sharing.mask(start), start))

    def _for_rows(self, team: int, repair: ties.Repair) -> ties.Repair:
        if self.sharing[team] is None:
            return repair
        rows = functools.partial(self.rows_of, team)
        return replace(
            repair,
            geometry=self.sets[team],
            inside=rows(repair.inside),
            landmarks=rows(repair.landmarks),
            damping=None if repair.damping is None else rows(repair.damping),
        )

    def rows_of(self, team: int, actions: Tensor, viewers: int | None = None) -> Tensor:
        """A team's whole actions as this rank's agents see them: `[..., agents, *shape]`.

        Args:
            viewers: the team of those agents, if it is the other one.
        """
        if sharing := self.sharing[team]:
            return sharing.rows(actions, self.agents[team], self._own)
        shape, agents = self.sets[team].shape, len(self.rows[team if viewers is None else viewers])
        batch = actions.shape[: -len(shape)]
        return actions.unsqueeze(len(batch)).expand(*batch, agents, *shape)

    def flat_rows(self, action_of: Callable[[Geometry], Tensor], viewers: int) -> Tensor:
        """For this rank's agents of a team: x and y side by side, from a whole action of each."""
        wholes = enumerate(map(action_of, self.whole.sets))
        return torch.cat([self.rows_of(*own, viewers).flatten(1) for own in wholes], 1)

    def shared_mask(self, team: int) -> Tensor:
        """True at the shared coordinates of a team's flat row."""
        if sharing := self.sharing[team]:
            return sharing.mask(self.like).flatten()
        return self.like.new_ones(self.sets[team].size, dtype=torch.bool)

    def shown(self, team: int, action: Tensor) -> Tensor:
        """A whole action as users get it, which with private variables is `[agents, *shape]`."""
        sharing = self.sharing[team]
        return sharing.rows(action, self.agents[team]) if sharing else action

    def joined(self, team: int, shown: Tensor) -> Tensor:
        """The inverse of `shown`."""
        sharing = self.sharing[team]
        return sharing.joined(shown) if sharing else shown

    def _place(self) -> list[Costs]:
        trials = placement.Trials(self.sets, self.like)
        copies: dict[int, Objective] = {}
        first = placement.place(self.game, 0, self.rows[0], trials, copies)
        if self.shares_split:
            return [first, first]
        return [first, placement.place(self.game, 1, self.rows[1], trials, copies)]

    @functools.cached_property
    def precise(self) -> "PlacedGame":
        """The same game in float64, where the device has it. Checks and certificates use it."""
        like = in_float64(self.like)
        if like.dtype == self.like.dtype:
            return self
        return PlacedGame(self.game, self.agents, self.all_sets, like, self.ranks)

    @functools.cached_property
    def constraints(self) -> Constraints | None:
        """Both sets with their penalties, on x and y flat and joined, if they have such a form.

        Where agents have sets of their own, it is a batch with one for every agent of the team.
        """
        return Constraints.joined(geometry._constraints() for geometry in self.all_sets)

    @property
    def shares_split(self) -> bool:
        """Whether agent i has the same objective in both teams."""
        return self.game.splits[0] is self.game.splits[1] and self.agents[0] == self.agents[1]

    @property
    def noisy(self) -> bool:
        """Whether an agent's objective may differ from round to round."""
        return bool(self.game.batch_size or self.game.by_round)

    @property
    def own_work(self) -> list[int]:
        """`work` weighted by time: a point is read and written many times a round, data once."""
        points = self.game.x.size + self.game.y.size
        return [points + (work - points) // 8 for work in self.work]

    def mean_work(self, team: int, *, one_round: bool = False) -> int:
        """Roughly how many numbers one evaluation of the team's mean objective touches."""
        each = self.work[team] + _CALL * self.opaque
        slices = 1 if one_round else self.slices
        return each if self.pooled[team] else each * self.agents[team] * slices

    def _all_starts(self, team: int) -> Tensor:
        start = self.game.starts[team]
        if start.ndim > len(self.sets[team].shape) and len(start) != self.agents[team]:
            raise InputError(
                f"{'xy'[team]}0 has {len(start)} starts for {self.agents[team]} agents."
            )
        return start

    def start(self, team: int) -> Tensor:
        """The first estimates of this rank's agents."""
        start, rows, shape = self._all_starts(team), self.rows[team], self.sets[team].shape
        if start.ndim > len(shape):
            start = start[rows.start : rows.stop]
        return (
            start.to(self.like)
            .expand(len(rows), *shape)
            .clone(memory_format=torch.contiguous_format)
        )

    def sample(self, team: int, count: int, generator: torch.Generator) -> Tensor:
        return self.sets[team].sample(count, generator).to(self.like)

    def _arguments(self, team: int, k: Index | None, seed: int) -> Sequence[Data] | None:
        """What the agents' objectives get in round k; None for all their data."""
        if k is None or not (self.game.batch_size or self.game.by_round):
            return None
        costs, rows = self.costs[team], self.rows[team]
        if not self.game.batch_size:
            return costs.arguments_in(k)
        agents = torch.arange(rows.start, rows.stop, device=self.like.device)
        draws = Draws.seeded(seed).fold("batch", team, k)
        return costs.batch(k, draws, agents, self.game.batch_size)

    def _objectives(
        self, heard: Sequence[Tensor], k: Index | None, seed: int
    ) -> list[Callable[[Tensor], Tensor]]:
        """For each team, its agents' objectives in round k as a function of their own points."""
        first, second = self._arguments(0, k, seed), self._arguments(1, k, seed)
        return [
            lambda x: self.costs[0].each(x, heard[0], first),
            lambda y: self.costs[1].each(heard[1], y, second),
        ]

    def local_values(
        self, mixed: Sequence[Tensor], heard: Sequence[Tensor], k: Index | None, seed: int
    ) -> list[Tensor]:
        """Each agent's objective at its own point and the rival it hears, on round k's data.

        Their gradients are those of `local_gradients`, at ties too.
        """
        pairs = zip(self._objectives(heard, k, seed), mixed, strict=True)
        if not (any(self.repairs) and torch.is_grad_enabled()):
            return [objective(own) for objective, own in pairs]
        slopes = self.local_gradients(mixed, heard, k, seed)[1]
        return [
            objective(own.detach()) + sign * geometry.inner(slope, own - own.detach())
            for (objective, own), slope, sign, geometry in zip(
                pairs, slopes, self.signs, self.sets, strict=True
            )
        ]

    def local_gradients(
        self, mixed: Sequence[Tensor], heard: Sequence[Tensor], k: Index | None, seed: int
    ) -> tuple[list[Tensor], Sequence[Tensor]]:
        """Each agent's objective, and the gradient of its cost in its own point.

        It is pure and can be traced. The objectives, which only serve to find NaNs, are left out
        for a closed form.
        """
        first, second = self.costs
        if first.bilinear and second.bilinear and not (k is None and self.game.by_round):
            k = 0 if k is None else k
            for_x = first.bilinear.times_y(heard[0], *first.arguments_in(k))
            for_y = second.bilinear.x_times(heard[1], *second.arguments_in(k))
            return [], (-for_x, for_y) if self.game.maximize else (for_x, -for_y)
        if self._both and not (any(self.repairs) or control.TRACER.get()):
            return self._in_one_call(mixed, heard, *self._both)
        objectives = self._objectives(heard, k, seed)
        with torch.enable_grad():
            points = mixed[0].detach().requires_grad_(), mixed[1].detach().requires_grad_()
            values = [objectives[0](points[0]), objectives[1](points[1])]
            slopes = pulled_back(values, self._signs_by_agent, points)
        for team, repair in enumerate(self.repairs):
            if repair and self.rows[team]:
                at = functools.partial(_gradient, objectives[team], self.signs[team])
                slopes[team] = repair(at, mixed[team].detach(), values[team].detach(), slopes[team])
        return values, slopes

    def _for_both_teams(self) -> tuple[Sequence[Data], Tensor] | None:
        """Team 1's arguments and signs followed by team 2's, where one call beats two."""
        first, agents = self.costs[0], len(self.rows[0])
        if not (self.shares_split and first.takes_any_rows) or self.game.batch_size:
            return None
        twice = functools.partial(map_data, lambda leaf: torch.cat([leaf, leaf]))
        small = agents * self.work[0] <= _CALL
        return ([*map(twice, first.arguments)], torch.cat(self._signs_by_agent)) if small else None

    def _in_one_call(
        self, mixed: Sequence[Tensor], heard: Sequence[Tensor], data: Sequence[Data], signs: Tensor
    ) -> tuple[list[Tensor], list[Tensor]]:
        """A small game's time goes on the number of operations, which this halves."""
        x, y = torch.cat([mixed[0], heard[1]]).detach(), torch.cat([heard[0], mixed[1]]).detach()
        with torch.enable_grad():
            values = self.costs[0].each(x.requires_grad_(), y.requires_grad_(), data)
        for_x, for_y = pulled_back([values], [signs], (x, y))
        agents = len(self.rows[0])
        return [*values.detach().chunk(2)], [for_x[:agents], for_y[agents:]]

    def agent_gradients(self, team: int, x: Tensor, y: Tensor) -> Sequence[Tensor]:
        """∇ₓf_i and ∇ᵧf_i at agent i's row of x and y."""
        with torch.enable_grad():
            points = [point.detach().requires_grad_() for point in (x, y)]
            return gradients(self.costs[team].each(points[0], points[1]).sum(), points)

    def closed_form(
        self, team: int, x: Tensor, y: Tensor, wrt: Sequence[int]
    ) -> list[Tensor] | None:
        """`Costs.closed_form`, which takes all agents to be at one point."""
        return None if any(self.sharing) else self.costs[team].closed_form(x, y, wrt)

    def total(self, team: int, x: Tensor, y: Tensor, rounds: Tensor | None = None) -> Tensor:
        """The sum of this rank's objectives at each of a batch of whole actions."""
        costs = self.costs[team]
        if any(self.sharing):
            return costs.apart(self.rows_of(0, x), self.rows_of(1, y), rounds)
        return costs.total(x, y) if rounds is None else costs.total_in(rounds, x, y)

    def mean_share(
        self, team: int, x: Tensor, y: Tensor, wrt: Sequence[int], rounds: Tensor | None = None
    ) -> list[Tensor]:
        """This rank's part of `mean`."""
        costs = self.costs[team]
        if rounds is None and (found := self.closed_form(team, x.detach(), y.detach(), wrt)):
            share = costs.agents / self.agents[team]
            return found if share == 1 else [part * share for part in found]
        with torch.enable_grad():
            points = [p.detach().requires_grad_(i in wrt) for i, p in enumerate((x, y))]
            values = self.total(team, points[0], points[1], rounds) * (1 / self.agents[team])
            slopes = gradients(values.sum(), [points[i] for i in wrt]) if wrt else ()
        return [values.detach(), *slopes]

    def chunk(self, team: int, *, one_round: bool = False) -> int:
        """How many points `mean_share` should take at once."""
        touched = self.mean_work(team, one_round=one_round)
        if self.pooled[team] and not one_round:  # Data that all points share is read only once.
            touched = self.sets[0].size + self.sets[1].size
        return max(1, _CHUNK // touched)

    def mean(
        self,
        x: Tensor,
        y: Tensor,
        *,
        team: int = 0,
        wrt: Sequence[int] = (0, 1),
        rounds: Tensor | None = None,
    ) -> list[Tensor]:
        """U at each of a batch of points, then its gradients in x (0) and y (1) as `wrt` asks.

        They are autograd's, also at a tie. In a game that is `by_round`, U is the mean over the
        slices, unless `rounds` gives a round for each point.
        """
        size = self.chunk(team, one_round=rounds is not None)
        parts = [
            self.mean_share(team, x[part], y[part], wrt, None if rounds is None else rounds[part])
            for part in (slice(start, start + size) for start in range(0, len(x) or 1, size))
        ]
        whole = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
        return [self.ranks.sum(part) for part in whole]

    def team_cost(
        self, team: int, own: Tensor, rival: Tensor, rounds: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """U in the sign of the team's cost, and a subgradient in its own point, at ties too."""

        def at(points: Tensor) -> list[Tensor]:
            x, y = (rival, points) if team else (points, rival)
            found = self.mean(x, y, team=team, wrt=[team], rounds=rounds)
            return found if self.signs[team] > 0 else [-part for part in found]

        (values, slopes), repair = at(own), self.repairs[team]
        if repair:
            slopes = replace(repair, damping=None)(lambda p: at(p)[1], own, values, slopes)
        return values, slopes

    def penalties(self, x: Tensor, y: Tensor) -> Tensor:
        """What the teams' penalties add to `mean` to make the game's value."""
        return self.signs[0] * (self.sets[0].penalty(x) - self.sets[1].penalty(y))

    def team_mean(self, team: int, rows: Tensor) -> Tensor:
        """The mean of one row for each agent of the team, over all ranks."""
        return self.ranks.sum(rows.sum(0, dtype=self.like.dtype)) / self.agents[team]

    def mean_action(self, team: int, rows: Tensor) -> Tensor:
        """The whole action that the agents' rows stand for: their mean, and each one's block."""
        mean, sharing = self.team_mean(team, rows), self.sharing[team]
        if sharing is None:
            return mean
        return sharing.joined(mean.where(sharing.mask(mean), self.everyone(team, rows)))

    def everyone(self, team: int, rows: Tensor) -> Tensor:
        """All ranks' rows, on every rank."""
        rows, own = rows.to(self.like), self.rows[team]
        if self.ranks.size == 1:
            return rows
        padded = rows.new_zeros(self.agents[team], *rows.shape[1:])
        padded[own.start : own.stop] = rows
        return self.ranks.sum(padded)

    @functools.cached_property
    def linear(self) -> tuple[bool, bool]:
        """Whether U is affine in x, and whether in y."""
        if self._whole:
            return self._whole.linear
        objectives = (split.objective for split in self.game.splits)
        if all(isinstance(own, Bilinear) or matrices_of(own) for own in objectives):
            return True, True
        return self._is_affine(0), self._is_affine(1)

    def _is_affine(self, team: int) -> bool:
        def gradient(own: Tensor, rival: Tensor) -> Tensor:
            return self._probe(team, own, rival)[1]

        return is_affine(gradient, self.sets[team], self.sets[1 - team], self.like, self.ranks)

    def _survey(self, team: int) -> ties.Repair | None:
        def oracle(own: Tensor, rival: Tensor) -> list[Tensor]:
            return [self.signs[team] * self.ranks.sum(p) for p in self._probe(team, own, rival)]

        sets = self.sets[team], self.sets[1 - team]
        starts = self.starts[team], self.starts[1 - team]
        return ties.survey(oracle, sets, starts, self.like, _SURVEY / self.mean_work(team))

    def _probe(self, team: int, own: Tensor, rival: Tensor) -> list[Tensor]:
        """This rank's share of U and of its gradient in `own`; NaN where the objective raises.

        A run may never come to these points, and reports the error itself if it does.
        """
        parts = []
        for a, b in zip(own.split(self.chunk(team)), rival.split(self.chunk(team)), strict=True):
            try:
                x, y = (b, a) if team else (a, b)
                parts.append(self.mean_share(team, x, y, [team]))
            except Exception:
                parts.append([a.new_full((len(a),), torch.nan), torch.full_like(a, torch.nan)])
        return [torch.cat(pieces) for pieces in zip(*parts, strict=True)]
