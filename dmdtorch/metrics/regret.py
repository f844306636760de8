"""Each tracked agent's regret, as the paper defines it.

    R_i(T) = Σ_t f(x_i(t), u_i(t)) − min over x of Σ_t f(x, u_i(t))

f is the team's mean cost in round t, with its own penalty; x_i is the agent's own estimate and u_i
the rival it hears. Replacing f by its tangent at each x_i(t) gives an upper bound that needs only
running sums, and that is the regret itself if f is linear in x. Otherwise the exact value needs
every u_i(t), which is kept up to a cap.

On a set with no bound a tangent has no minimum. There the bound is over the x near the agent's
mean action, within max(1, |x_j|) of it along each coordinate j that has no bound.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from dmdtorch.certify import hindsight
from dmdtorch.geometry import Penalised
from dmdtorch.precision import in_float64
from dmdtorch.problem.placed import PlacedGame

_MOST_ROUNDS = 50_000
_MOST_NUMBERS = 2**22
_MOST_WORK = 5e7
# This many rounds of a long history stand in for all of it, in the search for the best action.
_SKETCH = 64


def is_small(placed: PlacedGame, team: int) -> bool:
    """Whether a metric for every agent, each over the whole team's cost, is affordable."""
    agents = placed.agents[team]
    return agents <= 16 or (agents <= 128 and agents * placed.mean_work(team) <= 300_000)


def default_tracked(placed: PlacedGame, team: int) -> int:
    return placed.agents[team] if is_small(placed, team) else int(placed.pooled[team])


def default_history(placed: PlacedGame, tracked: Sequence[int]) -> int:
    """The most rounds for which exact regret is cheap in memory and in time."""
    numbers = max(tracked[team] * placed.sets[1 - team].size for team in (0, 1))
    if any(placed.sharing):
        numbers = placed.agents[0] * sum(geometry.size for geometry in placed.sets)
    work = max(tracked[team] * placed.mean_work(team, one_round=True) for team in (0, 1))
    return int(min(_MOST_ROUNDS, _MOST_NUMBERS // max(numbers, 1), _MOST_WORK // max(work, 1)))


def _convex_in_every_round(placed: PlacedGame, team: int) -> bool:
    """Whether sampled chords find no round's cost that is not convex, as their mean may be."""
    if not placed.game.by_round or placed.game.convex_by_construction:
        return True
    placed, generator = placed.whole, torch.Generator().manual_seed(0)
    geometry = placed.sets[team]
    affordable = _MOST_WORK // (10 * placed.mean_work(team, one_round=True))
    count = int(max(4, min(affordable, 4096, max(64, 4 * placed.slices))))
    ends, rivals = (
        placed.sample(team, 2 * count, generator),
        placed.sample(1 - team, count, generator),
    )
    rounds = torch.randperm(max(count, placed.slices), generator=generator)[:count]
    rounds = rounds.to(ends.device).repeat(2)
    first, second = placed.team_cost(team, ends, torch.cat([rivals, rivals]), rounds)[1].chunk(2)
    chords = ends[:count] - ends[count:]
    size = geometry.inner(first.abs() + second.abs(), chords.abs())
    slack = torch.finfo(ends.dtype).eps ** 0.4 * size
    return not (geometry.inner(first - second, chords) < -slack).any()


def _numbers(first: Tensor | None, count: int) -> Tensor | None:
    """The numbers of `count` rounds from `first` on; None if the costs do not change."""
    return None if first is None else first + torch.arange(count, device=first.device)


class Regret:
    """The regret of a team's first `tracked` agents.

    Args:
        cap: the most rounds of history to keep.
        start: the first round that it covers.

    Attributes:
        sums: Σf, Σ⟨g, x⟩ and Σg over the rounds folded in so far, g being the gradient of f.
            For a bilinear f, Σf and Σu, which say the same and need no gradient. Where they
            matter, also Σx, the sum of the penalties, and the number of the next round.
        watched: how many agents' rows `folded` and `note` take.
        rounds: how many rounds `sums` covers.
        history: the `circumstances`, in pieces of [rounds, agents, …]; None if it is not kept.
    """

    def __init__(
        self, placed: PlacedGame, team: int, tracked: int, cap: int, start: int = 0
    ) -> None:
        self.placed, self.team, self.tracked, self.cap = placed, team, tracked, cap
        self.watched, self.linear = tracked, placed.linear[team]
        self.geometry = placed.all_sets[team]._of_agents(slice(tracked))
        self._bilinear = all(placed.linear) and not (placed.game.by_round or any(placed.sharing))
        shapes: dict[str, tuple[int, ...]] = {"cost": ()}
        if self._bilinear:
            shapes["heard"] = placed.sets[1 - team].shape
        else:
            shapes |= {"tangent": (), "slope": self.geometry.shape}
        if isinstance(self.geometry, Penalised):
            shapes["penalty"] = ()
        if not self.geometry.bounded:
            shapes["played"] = self.geometry.shape
        self.sums = {
            name: in_float64(placed.like.new_zeros(tracked, *shape))
            for name, shape in shapes.items()
        }
        if placed.game.by_round:
            self.sums["round"] = torch.tensor(start, device=placed.like.device)
        self._convex = _convex_in_every_round(placed, team)
        self.rounds = 0
        self.history: list[Tensor] | None = None if self.linear or not cap else []
        self._pending: list[tuple[Tensor, Tensor]] = []
        self._best: Tensor | None = None

    @property
    def watched_here(self) -> int:
        """How many of this rank's first rows are watched. It may exceed the rows that there are."""
        return max(0, self.watched - self.placed.rows[self.team].start)

    def _costs(self, own: Tensor, heard: Tensor, rounds: Tensor | None = None) -> list[Tensor]:
        """f without the penalty, and its gradient, at [rounds, agents, …] points."""
        if rounds is not None:
            rounds = rounds[:, None].expand(own.shape[:2]).flatten()
        found = self.placed.team_cost(self.team, own.flatten(0, 1), heard.flatten(0, 1), rounds)
        return [part.unflatten(0, own.shape[:2]) for part in found]

    def circumstances(self, own: Tensor, heard: Tensor) -> Tensor:
        """All that f depends on besides the agent's own point, which is the rival it heard."""
        return heard

    def folded(self, sums: dict[str, Tensor], own: Tensor, heard: Tensor) -> dict[str, Tensor]:
        """`sums` with these rounds added. It is pure, so a compiled round can do it as it goes."""
        own, heard = own[:, : self.tracked], self.circumstances(own, heard)
        if self._bilinear:
            x, y = (part.flatten(0, 1) for part in ((heard, own) if self.team else (own, heard)))
            (values,) = self.placed.mean(x, y, team=self.team, wrt=())
            costs = values if self.placed.signs[self.team] > 0 else -values
            terms = {"cost": costs.unflatten(0, own.shape[:2]), "heard": heard}
        else:
            costs, slopes = self._costs(own, heard, _numbers(sums.get("round"), len(own)))
            terms = {"tangent": self.geometry.inner(slopes, own), "slope": slopes}
            if self.history is not None:
                terms["cost"] = costs
        if "penalty" in sums:
            terms["penalty"] = self.geometry.penalty(own)
        if "played" in sums:
            terms["played"] = own
        added = {name: sums[name] + term.sum(0) for name, term in terms.items()}
        return sums | added | ({"round": sums["round"] + len(own)} if "round" in sums else {})

    def accept(self, sums: dict[str, Tensor], rounds: int, heard: Tensor | None) -> None:
        """Take over sums that cover `rounds` more rounds, in which the agents heard `heard`."""
        self.sums, self.rounds = sums, self.rounds + rounds
        if self.history is None or heard is None or self.rounds > self.cap:
            self.history = None
        else:
            self.history.append(heard)

    def note(self, own: Tensor, heard: Tensor) -> None:
        """Queue rounds, given as [rounds, this rank's watched agents, …]."""
        first = min(self.placed.rows[self.team].start, self.watched)

        def whole(rows: Tensor) -> Tensor:
            padded = rows.new_zeros(len(rows), self.watched, *rows.shape[2:])
            padded[:, first : first + rows.shape[1]] = rows
            return self.placed.ranks.sum(padded)

        self._pending.append((whole(own), whole(heard)))

    def settle(self) -> None:
        """Fold in the queued rounds. Done at fixed rounds, it rounds alike however a run is cut."""
        if self._pending:
            own, heard = (torch.cat(part) for part in zip(*self._pending, strict=True))
            self._pending = []
            self.accept(
                self.folded(self.sums, own, heard), len(own), self.circumstances(own, heard)
            )

    def bound(self) -> Tensor:
        """An upper bound on the average regret; the average regret itself if f is linear."""
        geometry = self.geometry
        means = {name: total / max(self.rounds, 1) for name, total in self.sums.items()}
        anchor = means.get("played")
        if anchor is None:
            anchor = geometry.start().to(means["cost"]).expand(self.tracked, *geometry.shape)
        if self._bilinear:
            points = (part.to(self.placed.like)[None] for part in (anchor, means["heard"]))
            values, slopes = (part[0].to(anchor) for part in self._costs(*points))
            excess = means["cost"] - values
        else:
            slopes = means["slope"]
            excess = means["tangent"] - geometry.inner(slopes, anchor)
        if "penalty" in means:
            excess = excess + means["penalty"] - geometry.penalty(anchor)
        return excess + geometry.linear_gain(anchor, slopes)

    def kind(self, exact: bool) -> str:
        """What a figure is that `average` did or did not call exact."""
        if not self._convex:
            return "estimate"
        if not self.geometry.bounded and (self.linear or not exact):
            return "local"
        return "exact" if exact else "upper bound"

    def average(self, guess: Tensor, *, thorough: bool) -> tuple[Tensor, bool]:
        """R_i(T)/T, and whether it is exact rather than an upper bound."""
        if not self.history:
            return self.bound(), self.linear or not self.rounds
        heard = torch.cat(self.history)
        first = self.sums["round"] - len(heard) if "round" in self.sums else None
        rounds = _numbers(first, len(heard))
        oracle, sketch = self._hindsight(heard, rounds), None
        if self._is_long(len(heard)):
            # Multiples of the golden ratio spread evenly, and fall in step with no period.
            picks = (torch.arange(1, _SKETCH + 1).double() * 0.6180339887 % 1 * len(heard)).long()
            sketch = self._hindsight(heard[picks], None if rounds is None else rounds[picks])
        guess = guess[: self.tracked] if self.placed.sharing[self.team] else guess
        start = (
            guess.expand(self.tracked, *self.geometry.shape) if self._best is None else self._best
        )
        bracket = hindsight.minimise(
            oracle, self.geometry, start, 1e-9 if thorough else 1e-6, self.placed.ranks, sketch
        )
        if thorough and self.geometry.bounded:
            hindsight.cut(oracle, self.geometry, bracket, self.placed.ranks)
        played = (self.sums["cost"] + self.sums.get("penalty", 0)) / self.rounds
        closed = not self.placed.ranks.max((~bracket.closed).sum())
        # Without a bound, a search that did not end may be running away.
        self._best = bracket.point if closed or self.geometry.bounded else None
        if closed:
            return played - bracket.upper, True
        if not self.geometry.bounded:
            return self.bound(), False
        return self.bound().fmin(played - bracket.lower), False

    def _hindsight(self, heard: Tensor, rounds: Tensor | None) -> hindsight.Oracle:
        """What one fixed action for each agent would have cost on average in these rounds."""

        def oracle(points: Tensor) -> tuple[Tensor, Tensor]:
            values, slopes = self._costs(points.expand(len(heard), *points.shape), heard, rounds)
            return values.mean(0), slopes.mean(0)

        return oracle

    def _is_long(self, rounds: int) -> bool:
        """Whether a pass over the history costs more than several over a sketch of it."""
        work = rounds * self.tracked * self.placed.mean_work(self.team, one_round=True)
        return self.placed.smooth[self.team] and rounds >= 16 * _SKETCH and work > 2e6

    def state_dict(self) -> dict[str, Any]:
        pending = [list(pair) for pair in self._pending]
        history = self.history and [torch.cat(self.history)]
        return {
            "sums": self.sums,
            "rounds": self.rounds,
            "history": history,
            "pending": pending,
            "best": self._best,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        like = self.placed.like
        self.sums = {name: tensor.to(self.sums[name]) for name, tensor in state["sums"].items()}
        self.rounds = state["rounds"]
        self.history = state["history"] and [piece.to(like) for piece in state["history"]]
        self._pending = [(own.to(like), heard.to(like)) for own, heard in state["pending"]]
        self._best = None if state["best"] is None else state["best"].to(like)
