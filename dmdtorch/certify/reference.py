"""Equilibria from a centralised solver, to hold the agents' answers against."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from scipy import sparse
from torch import Tensor

from dmdtorch import arguments
from dmdtorch.certify import (
    central_interior,
    central_solvers,
    checks,
    linear_program,
    matrix_form,
    runaway,
    sparse_program,
)
from dmdtorch.certify.audit import audit
from dmdtorch.certify.gap import Certifier, central
from dmdtorch.certify.locating import locate
from dmdtorch.certify.surroundings import Surroundings
from dmdtorch.errors import NumericalError
from dmdtorch.problem.game import Game
from dmdtorch.problem.placed import PlacedGame

# Extragradient runs in stages, each four times as long as the last. A kink stops it short, so one
# is looked for after each.
_FIRST_STAGE = 50
# Points count as the same if they differ by this share of a long move.
_AGREEING = 1e-5
# The goal of a game whose payoffs and slopes all seem to be 0.
_NEARLY_NOTHING = 1e-100
# Sparse payoffs of up to 2 MB as a table get the dense method, which takes any spread of entries.
_SMALL = 250_000


@dataclass(frozen=True)
class Equilibrium:
    """A certified equilibrium.

    `unique` says of x and of y whether it is the only one: decided by linear programs for a
    matrix game, by the curvature at the answer for another smooth game, and otherwise by whether
    solves from several random starts end at one point.
    """

    x: Tensor
    y: Tensor
    value: float
    gap: float
    unique: tuple[bool, bool]


@dataclass(frozen=True)
class _Candidate:
    """A solver's answer, and the gap that it has to meet."""

    x: Tensor
    y: Tensor
    unique: tuple[bool, bool]
    goal: float


def _by_linear_program(placed: PlacedGame, tol: float) -> _Candidate:
    costs = matrix_form.costs(placed)
    if sparse.issparse(costs) and math.prod(costs.shape) <= _SMALL:
        costs = costs.toarray()
    program: Any = sparse_program if sparse.issparse(costs) else linear_program
    rows, columns = program.solution(costs)
    unique = (
        program.is_only_optimum(costs, rows, columns),
        program.is_only_optimum(-costs.T, columns, rows),
    )
    x, y = matrix_form.actions(placed, rows, columns)
    goal = tol * linear_program.in_play(costs, rows, columns)
    return _Candidate(x, y, unique, goal or linear_program.rounding(costs, rows, columns))


class _Iteration:
    """Any game but a matrix game, by one method after another."""

    def __init__(self, certifier: Certifier, tol: float, steps: int) -> None:
        self._certifier, self._tol, self._steps = certifier, tol, steps
        self._joint = central_solvers.Joint(certifier.prober)
        self._starts, self._spread = central_solvers.starts(self._joint)
        self._bounded = _is_bounded(certifier.placed)
        # In an unbounded set the random starts lie about 1 away, which in small units is very far.
        self._least = min(self._spread, self._size(self._joint.centre) or self._spread)

    def _size(self, point: Tensor) -> float:
        joint = self._joint
        (objective,) = joint.prober.mean(*joint.split(point[None]), ())
        value = objective + joint.prober.placed.penalties(*joint.shaped(point))
        return float(value.abs().nan_to_num(0, 0))

    def _goal(self, point: Tensor) -> float:
        size = self._spread if self._bounded else max(self._least, self._size(point))
        return self._tol * size or _NEARLY_NOTHING

    def _candidate(self, point: Tensor, determined: Tensor) -> _Candidate:
        (x, y), (in_x, in_y) = self._joint.shaped(point), self._joint.split(determined)
        return _Candidate(x, y, (bool(in_x.all()), bool(in_y.all())), self._goal(point))

    def candidates(self, *, kinks: bool) -> Iterator[_Candidate]:
        # Only a true bound may end the solve early.
        enough = self._tol * self._least if self._bounded else 0.0
        # The centre may be just where a norm or a root has no second derivative.
        starts = self._joint.centre, self._starts[0]
        for found in central_interior.answers(self._joint, starts, enough, self._steps):
            yield self._candidate(*found)
        yield from self._from_slopes(kinks)

    def _from_slopes(self, kinks: bool) -> Iterator[_Candidate]:
        joint, points, best = self._joint, self._starts, self._joint.centre
        left, stage = self._steps, _FIRST_STAGE
        while left:
            length, aim = stage if left > 2 * stage else left, self._goal(best)
            points = central_solvers.extragradient(joint, points, aim, length)
            if length < _FIRST_STAGE:  # Too few steps were allowed to pay for a search.
                gaps = joint.gain(points, joint.slopes(points))
            else:
                points, gaps = central_solvers.refined(joint, points, aim)
            best, left, stage = points[gaps.argmin()], left - length, 4 * stage
            done = gaps <= self._goal(best)
            if kinks and not done.any() and self._certifier.tighten(*joint.split(best), ratio=1e9):
                left = 0
            if not left or (done | gaps.isinf()).all():
                same = (points - best).abs() <= _AGREEING * joint.joined("reach", best).max()
                yield self._candidate(best, same.all(0) & done.all())
        if kinks:
            best = central_solvers.cutting_planes(joint, best, self._goal(best) / 2, self._steps)
            yield self._candidate(best, torch.zeros_like(best, dtype=torch.bool))


def _is_bounded(placed: PlacedGame) -> bool:
    return all(geometry.bounded for geometry in placed.sets)


def _runs_away(certifier: Certifier, found: _Candidate) -> bool:
    points = [found.x.flatten(), found.y.flatten()]
    return any(
        runaway.escaping(cost, point, rival, [], found.goal) is not None
        for cost, point, rival in zip(certifier.prober.teams, points, points[::-1], strict=True)
        if not cost.geometry.bounded
    )


def _certified(certifier: Certifier, found: _Candidate, *, brief: bool) -> Equilibrium | str:
    """The candidate as an equilibrium, or why it is none."""
    placed, prober, x, y, goal = certifier.placed, certifier.prober, found.x, found.y, found.goal
    measured = certifier.measure(x[None], y[None])
    (value,), (gap,) = measured.values, measured.gaps
    if gap > goal and not (brief or placed.smooth[0]):
        tight = certifier.tighten(x, y, enough=goal)
        gap = min(gap, tight.upper) if tight and not tight.violation else gap
    if not _is_bounded(placed):
        if _runs_away(certifier, found):
            return "the game seems to have no saddle point."
        # Where this search finds nothing, the audit goes on to a far slower one.
        around = Surroundings(prober, torch.cat([x.flatten(), y.flatten()]), goal)
        if brief and not locate(around, goal).found:
            return "no equilibrium was found near its answer."
        if verdict := audit(prober, x, y, gap, goal, around.eps, always=False):
            if verdict.objection:
                return f"its answer cannot be trusted. {verdict.objection}"
            gap = verdict.gap
    gap += placed.game.unlisted_gain(y)
    if not gap + 0 * value <= goal:
        return f"its gap is {gap:.3g}, above {goal:.3g}."
    return Equilibrium(placed.shown(0, x), placed.shown(1, y), value, gap, found.unique)


def _solve(certifier: Certifier, tol: float, steps: int, *, brief: bool) -> Equilibrium:
    placed = certifier.placed

    def search() -> Equilibrium:
        candidates: Iterable[_Candidate] = (
            [_by_linear_program(placed, tol)]
            if matrix_form.applies(placed)
            else _Iteration(certifier, tol, steps).candidates(kinks=not (brief or placed.smooth[0]))
        )
        for found in candidates:
            if isinstance(outcome := _certified(certifier, found, brief=brief), Equilibrium):
                return outcome
        raise NumericalError(f"the reference solve failed: {outcome}")

    return certifier.prober.run(search)


def quick_equilibrium(game: Game, agents: int = 1) -> Equilibrium | None:
    """The equilibrium of a game that has passed the checks, if a short solve certifies one."""
    try:
        return _solve(Certifier(central(game, agents)), 1e-11, 300, brief=True)
    except NumericalError:
        return None


def equilibrium(game: Game, *, tol: float = 1e-10, steps: int = 20_000) -> Equilibrium:
    """Solve `game` in one place, with no agents.

    A matrix game goes to HiGHS, and another smooth one to the interior point solver. What that
    cannot take or certify goes to extragradient, and at a kink to cutting planes.

    Args:
        game: a convex-concave game.
        tol: the gap to certify, as a share of the payoffs' size. The answer is often far closer.
        steps: the most iterations of each method.

    Raises:
        NumericalError: if that gap is not reached, or the game is found not to be
            convex-concave or to have no saddle point.

    >>> from dmdtorch.games import matrix
    >>> equilibrium(matrix([[1, 2], [3, 1]], maximize=False)).x.tolist()  # doctest: +ELLIPSIS
    [0.666..., 0.333...]
    """
    tol, steps = arguments.positive("tol", tol), arguments.count("steps", steps)
    certifier = Certifier(central(game))
    violation = None if game.convex else checks.convexity_violation(certifier.placed)
    if not violation:
        found = _solve(certifier, tol, steps, brief=False)
        if not certifier.constructed:
            x, y = certifier.placed.joined(0, found.x), certifier.placed.joined(1, found.y)
            violation = certifier.violation(x, y, thorough=not game.convex)
    if violation:
        raise NumericalError(f"no equilibrium can be certified: {violation}.")
    return found
