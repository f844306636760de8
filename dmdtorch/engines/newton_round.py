"""One Newton step as a round."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dmdtorch.algorithms.agreement import Agreement
from dmdtorch.algorithms.newton import Newton, suitability
from dmdtorch.algorithms.newton.delivery import Undelivered
from dmdtorch.algorithms.newton.pairs import PairSums
from dmdtorch.algorithms.newton.sparse_sums import SparseSums
from dmdtorch.algorithms.newton.sums import Spending, Sums
from dmdtorch.draws import Index
from dmdtorch.engines.round import COSTS, SPENT, Ending, Outcome, Round
from dmdtorch.geometry import Geometry
from dmdtorch.graphs.communication import Communication, State
from dmdtorch.interior import Iterate, Status
from dmdtorch.interior.solver import MOST_STEPS
from dmdtorch.interior.sparse import FillError
from dmdtorch.problem.placed import PlacedGame

_UNDELIVERED, _TOO_FULL = -1, -2
# A start that allows no step is moved by this share of the set, and that way turned at random.
_NUDGE = 1e-3
_ENDINGS = {
    Status.SETTLED: "its steps no longer changed more than rounding",
    Status.BLOCKED: "it found no step along which the derivatives were finite and smooth",
    Status.SLOW: f"it had not settled after {MOST_STEPS} steps",
    _UNDELIVERED: "a link of its spanning trees stopped working",
    _TOO_FULL: "its sparse matrix, or the factors of that, would have had too many entries",
}


class _Estimate(NamedTuple):
    """Both teams' actions at each of the solver's rows, and their gap if the agents know it."""

    actions: list[Tensor]
    gap: float


class NewtonRound(Round):
    """Every agent holds the solver's iterate, which is kept once, in team 1's state.

    With private variables, each holds its own row of it.

    Args:
        has_tol: whether the run keeps its best answer, and stops once that is good enough.
    """

    def __init__(
        self, placed: PlacedGame, communication: Communication, algorithm: Newton, *, has_tol: bool
    ) -> None:
        self.placed, self.communication, self.algorithm = placed, communication, algorithm
        self.agreement, self._sets = Agreement(), placed.sets
        whole = SparseSums if suitability.is_sparse(placed.game) else Sums
        self._sums = (PairSums if any(placed.sharing) else whole)(placed.precise, communication)
        self._solver = self._sums.solver(daring=has_tol)
        self._blank = self._solver.blank(self._sums.rows)
        self._sparse = bool(self._solver.constraints.l1.any())

    def start(self, estimates: Sequence[Tensor]) -> list[State]:
        counts = self.placed.like.new_zeros(len(COSTS), dtype=torch.int64)
        shared = self._held(self._blank, math.inf) | {"clock": counts[0].clone()}
        return [{"estimate": estimates[0], **shared, SPENT: counts}, {"estimate": estimates[1]}]

    def _held(self, iterate: Iterate, gap: float) -> State:
        agents, device = len(self.placed.rows[0]), self.placed.like.device
        rows = vars(iterate) | {"gap": torch.full_like(iterate.length, gap)}
        return {name: row.to(device).expand(agents, -1) for name, row in rows.items()}

    def ending(self, states: Sequence[State]) -> Ending | None:
        status = self.placed.ranks.lead(lambda: int(states[0]["status"][0]))
        if status == Status.RUNNING:
            return None
        return Ending(f"Newton's method stalled: {_ENDINGS[status]}", status == Status.SETTLED)

    def __call__(self, states: Sequence[State], k: Index, lr: float | Tensor) -> Outcome:
        self._sums.estimates = [state["estimate"] for state in states]
        with torch.inference_mode():  # Small operations are much faster in it.
            iterate, before, after, spending = self._sums.run(lambda: self._step(states))
            held = self._held(iterate, after.gap)
        first, like, rows = states[0], self.placed.like, self.placed.rows
        exchanges = spending.clock - int(first["clock"])
        spent = first[SPENT].new_tensor([spending.gradient_calls, exchanges, spending.numbers_sent])
        shared = {"clock": first["clock"] + exchanges, SPENT: first[SPENT] + spent}
        x, y, heard_y, heard_x = (
            like.new_empty(len(rows[team % 2]), *part.shape[1:]).copy_(part)
            for team, part in enumerate([*after.actions, *before.actions[::-1]])
        )
        following = [{"estimate": x, **held, **shared}, {"estimate": y}]
        return Outcome(following, [heard_y, heard_x], [], [])

    def _step(self, states: Sequence[State]) -> tuple[Iterate, _Estimate, _Estimate, Spending]:
        """The next iterate, the estimate before and after it, and what it cost."""
        sums, solver = self._sums, self._solver
        iterate = Iterate(**{n: states[0][n][: len(own)] for n, own in vars(self._blank).items()})
        actions = [state["estimate"][: sums.rows] for state in states]
        before = after = _Estimate(actions, float(states[0]["gap"][0]))
        begun = bool(iterate.steps)
        sums.spending = Spending(int(states[0]["clock"]))
        if begun:
            sums.recall(iterate.field)
        try:
            iterate = solver.step(iterate) if begun else self._first_step()
            if iterate.length:
                after = self._estimate(iterate, before)
        except (Undelivered, FillError) as error:
            status = _TOO_FULL if isinstance(error, FillError) else _UNDELIVERED
            iterate = dataclasses.replace(iterate, status=iterate.status * 0 + status)
        return iterate, before, after, sums.spending

    def _first_step(self) -> Iterate:
        solver, start = self._solver, self._sums.mean_start()
        iterate = solver.step(solver.start(start))
        if iterate.status != Status.BLOCKED:
            return iterate
        # A start at 0 is where a norm or a root has no second derivative. Leave it downhill, since
        # Newton's steps do not get past a norm's tip from the wrong side.
        slope = iterate.field.nan_to_num(0, 0, 0)
        steepest = solver.coupling.largest(slope.abs().amax(1, keepdim=True))
        extent = self._as_rows(lambda own: own.extent()).to(start)
        downhill = self._projected(start - extent * (slope / steepest).nan_to_num(0))
        generator = torch.Generator().manual_seed(0)
        generic = self._as_rows(lambda own: own.sample(1, generator)[0]).to(start)
        return solver.step(solver.start(start.lerp(downhill.lerp(generic, _NUDGE), _NUDGE)))

    def _as_rows(self, action_of: Callable[[Geometry], Tensor]) -> Tensor:
        """A whole action of each team, joined, for each of the solver's rows."""
        return self.placed.flat_rows(action_of, 0)[: self._sums.rows]

    def _feasible(self, points: Tensor) -> bool:
        holds = points.new_full((len(points), 1), self._solver.constraints.hold(points))
        return bool(self._solver.coupling.every(holds.bool()))

    def _estimate(self, iterate: Iterate, before: _Estimate) -> _Estimate:
        """The iterate; or by the gap that the sums show, a better point that the agents know of.

        That is the solver's guess on the boundary or, once only rounding changes, the last one.
        """
        points, fields = [self._solver.point(iterate)], [iterate.field]
        if not self._feasible(points[0]):
            points = [self._projected(points[0])]
            fields = [self._sums(points[0])]
        elif not (iterate.quiet or math.isfinite(iterate.landing.sum())):
            return _Estimate(self._sums.parts(points[0]), math.inf)
        if math.isfinite((landing := iterate.landing).sum()):
            points.insert(0, landing if self._feasible(landing) else self._projected(landing))
            fields.insert(0, self._sums(points[0]))
        actions, slopes = (self._sums.parts(torch.stack(rows)) for rows in (points, fields))
        x_gains, y_gains = map(_gains, self._sets, actions, slopes)
        gaps = self._solver.coupling.mean((x_gains + y_gains).T)[0].tolist()
        # An ℓ₁ cost is there for its zeros, which are worth another step.
        sparse = self._sparse and not iterate.quiet and gaps[0] < math.inf
        best = 0 if sparse else gaps.index(min(gaps))
        found = _Estimate([team[best] for team in actions], gaps[best])
        worse = found.gap == math.inf or (iterate.quiet and before.gap < found.gap)
        return before if worse else found

    def _projected(self, points: Tensor) -> Tensor:
        pairs = zip(self._sets, self._sums.parts(points), strict=True)
        return torch.cat([own.project(part).flatten(1) for own, part in pairs], 1)


def _gains(geometry: Geometry, points: Tensor, slopes: Tensor) -> Tensor:
    """Infinite where the cost has no slope, as an entropy has none on the boundary."""
    if math.isfinite(slopes.sum()):
        return geometry.linear_gain(points, slopes)
    gains = geometry.linear_gain(points, slopes.nan_to_num(0, 0, 0))
    return gains.where(slopes.isfinite().all(geometry.axes), math.inf)
