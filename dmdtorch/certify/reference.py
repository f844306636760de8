"""Equilibria from a centralised solver, to hold the agents' answers against."""

from dataclasses import dataclass

from torch import Tensor

from dmdtorch import arguments
from dmdtorch.certify import central_solvers, checks, linear_program, matrix_form, runaway
from dmdtorch.certify.gap import Certifier, central
from dmdtorch.errors import NumericalError
from dmdtorch.problem.game import Game
from dmdtorch.problem.placed import PlacedGame

_BRIEF = 150


@dataclass(frozen=True)
class Equilibrium:
    """A certified equilibrium.

    `unique` says of x and of y whether it is the only one: decided by linear programs for a
    matrix game, and otherwise by whether solves from several random starts end at one point.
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
    rows, columns = linear_program.solution(costs)
    unique = (
        linear_program.is_only_optimum(costs, rows, columns),
        linear_program.is_only_optimum(-costs.T, columns, rows),
    )
    x, y = matrix_form.actions(placed, rows, columns)
    return _Candidate(x, y, unique, tol * linear_program.in_play(costs, rows, columns))


def _is_kinked(certifier: Certifier, joint: central_solvers.Joint, point: Tensor) -> bool:
    return certifier.tighten(*joint.split(point), ratio=1e9) is not None


def _by_iteration(certifier: Certifier, tol: float, steps: int, kinks: bool) -> _Candidate:
    joint = central_solvers.Joint(certifier.prober)
    points = central_solvers.starts(joint)
    goal = tol * float(joint.gain(points, joint.slopes(points)).nan_to_num(0, 0).max())
    # A kink stops extragradient short, so look for one before spending all the steps.
    first = min(steps, _BRIEF) if kinks else steps
    points, gaps = central_solvers.extragradient(joint, points, goal, first)
    if kinks and gaps.min() > goal and not _is_kinked(certifier, joint, points[gaps.argmin()]):
        points, gaps = central_solvers.extragradient(joint, points, goal, steps - first)
    best = points[gaps.argmin()]
    agreeing = (points - best).abs() < 1e-5 * joint.joined("reach", best).max()
    x_unique, y_unique = (bool(gaps.max() <= goal and p.all()) for p in joint.split(agreeing))
    if kinks and gaps.min() > goal:
        best = central_solvers.cutting_planes(joint, best, goal / 2, steps)
    x, y = (cost.shaped(part) for cost, part in zip(joint.teams, joint.split(best), strict=True))
    return _Candidate(x, y, (x_unique, y_unique), goal)


def _runs_away(certifier: Certifier, found: _Candidate) -> bool:
    points = [found.x.flatten(), found.y.flatten()]
    return any(
        runaway.escaping(cost, point, rival, [], found.goal) is not None
        for cost, point, rival in zip(certifier.prober.teams, points, points[::-1], strict=True)
        if not cost.geometry.bounded
    )


def _solve(certifier: Certifier, tol: float, steps: int, *, kinks: bool) -> Equilibrium:
    placed = certifier.placed
    if matrix_form.applies(placed):
        found = _by_linear_program(placed, tol)
    else:
        found = certifier.prober.run(lambda: _by_iteration(certifier, tol, steps, kinks))
    measured = certifier.measure(found.x[None], found.y[None])
    (value,), (gap,) = measured.values, measured.gaps
    if kinks and gap > found.goal:
        tight = certifier.tighten(found.x, found.y, enough=found.goal)
        gap = min(gap, tight.upper) if tight and not tight.violation else gap
    gap += placed.game.unlisted_gain(found.y)
    if _runs_away(certifier, found):
        raise NumericalError("the reference solve failed: the game seems to have no saddle point.")
    if not gap + 0 * value <= found.goal:
        raise NumericalError(
            f"the reference solve failed: its gap is {gap:.3g}, above {found.goal:.3g}."
        )
    return Equilibrium(found.x, found.y, value, gap, found.unique)


def quick_equilibrium(game: Game) -> Equilibrium | None:
    """The equilibrium of a game that has passed the checks, if a short solve certifies one."""
    try:
        return _solve(Certifier(central(game)), 1e-11, 300, kinks=False)
    except NumericalError:
        return None


def equilibrium(game: Game, *, tol: float = 1e-10, steps: int = 20_000) -> Equilibrium:
    """Solve `game` in one place: by HiGHS if it is a matrix game, and otherwise by iteration.

    Args:
        game: a convex-concave game.
        tol: the gap to certify, as a share of the payoffs' size.
        steps: the most iterations.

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
        found = _solve(certifier, tol, steps, kinks=not certifier.placed.smooth[0])
        if not certifier.constructed:
            violation = certifier.violation(found.x, found.y, thorough=not game.convex)
    if violation:
        raise NumericalError(f"no equilibrium can be certified: {violation}.")
    return found
