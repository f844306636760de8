"""Matrix games by HiGHS, whatever the spread of their entries.

HiGHS ignores scaled entries below 1e-9 and accepts weights of −1e-10, and either is ruinous beside
a forbidden move that costs 1e10. So it only proposes which actions are played. Their weights come
from the true entries, and the pair is judged against the payoffs that are in play.
"""

import decimal
from decimal import Decimal
from typing import Any

import numpy as np

from dmdtorch.errors import NumericalError

_TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
# HiGHS sees the entries cut off at these multiples of the scale, in turn.
_CUTOFFS = (1e4, 1e7, 1e10)
_LARGEST_SLOW = 40_000
# Payoffs that differ by less than this share of their terms are tied.
_SOLVED, _TIED = 1e-13, 1e-10

Mixtures = tuple[np.ndarray, np.ndarray]


def solved(objective: np.ndarray, method: str = "highs", **constraints: Any) -> Any:
    from scipy.optimize import linprog

    result = linprog(objective, **constraints, method=method, options=_TOLERANCES)
    if not result.success:
        raise NumericalError(f"the linear program failed: {result.message}")
    return result


def mixture_of(weights: np.ndarray) -> np.ndarray:
    weights = weights.clip(0)
    return weights / weights.sum()


def _proposed(costs: np.ndarray) -> Mixtures:
    rows, columns = costs.shape
    # A row with huge entries may get a tiny weight, which must not vanish in the tolerance.
    down, across = (np.sqrt(abs(costs).max(axis).clip(1)) for axis in (1, 0))
    result = solved(
        np.r_[np.zeros(rows), 1],
        A_ub=np.c_[costs.T / down, -np.ones(columns)] / across[:, None],
        b_ub=np.zeros(columns),
        A_eq=np.r_[1 / down, 0][None],
        b_eq=[1],
        bounds=[(0, None)] * rows + [(None, None)],
    )
    return mixture_of(result.x[:rows] / down), mixture_of(-result.ineqlin.marginals / across)


def _equilibrated(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The matrix with largest entries near 1 in each row and column, and the two divisors."""
    down, across = np.ones(matrix.shape[0]), np.ones(matrix.shape[1])
    for _ in range(8):
        sizes = abs(matrix / down[:, None] / across)
        for divisors, largest in ((down, sizes.max(1)), (across, sizes.max(0))):
            divisors *= np.sqrt(np.where(largest > 0, largest, 1))
    return matrix / down[:, None] / across, down, across


def _equalising(costs: np.ndarray, mixture: np.ndarray, rival: np.ndarray) -> np.ndarray:
    """The mixture of the same rows under which the columns that `rival` plays cost the same."""
    played = costs[np.ix_(mixture > 0, rival > 0)].T
    system = np.block([[played, -np.ones((len(played), 1))], [np.ones(played.shape[1]), 0]])
    scaled, down, across = _equilibrated(system)
    inverse, wanted = np.linalg.pinv(scaled), np.eye(1, len(system), len(played))[0]
    unknowns = np.r_[mixture[mixture > 0], 0]
    for _ in range(3):
        unknowns += inverse @ ((wanted - system @ unknowns) / down) / across
    weights = np.zeros_like(mixture)
    weights[mixture > 0] = unknowns[:-1]
    return mixture_of(weights) if weights.max() > 0 else mixture


def in_play(costs: Any, rows: np.ndarray, columns: np.ndarray) -> float:
    """The size of the terms in the expected costs of the actions that are played."""
    sizes = abs(costs)
    return float(max((sizes @ columns)[rows > 0].max(), (rows @ sizes)[columns > 0].max()))


def rounding(costs: Any, rows: np.ndarray, columns: np.ndarray) -> float:
    """The error in the best responses' costs. Where zeros abound, nothing else may be in play."""
    sizes, row, column = abs(costs), (costs @ columns).argmin(), (rows @ costs).argmax()
    return float(4 * np.finfo(float).eps * ((sizes @ columns)[row] + (rows @ sizes)[column]))


def _is_solved(costs: np.ndarray, rows: np.ndarray, columns: np.ndarray, tol: float) -> bool:
    return (rows @ costs).max() - (costs @ columns).min() <= tol * in_play(costs, rows, columns)


def minimax(costs: np.ndarray, tol: float = 1e-9) -> Mixtures:
    """The best mixtures that HiGHS finds for the rows, which minimise, and for the columns."""
    rows = np.eye(1, costs.shape[0], costs.max(1).argmin())[0]
    columns = np.eye(1, costs.shape[1], costs.min(0).argmax())[0]
    for cutoff in _CUTOFFS:
        if _is_solved(costs, rows, columns, tol):
            break
        # The value lies between these, which says what is large and what is small.
        low, high = (costs @ columns).min(), (rows @ costs).max()
        shifted = costs - (low + high) / 2
        scale = max(high - low, 1e-3 * abs(shifted[np.ix_(rows > 0, columns > 0)]).min())
        try:
            first, second = _proposed((shifted / scale).clip(-cutoff, cutoff))
        except NumericalError:
            continue
        rows = min(
            (rows, _equalising(costs, first, second), first), key=lambda x: (x @ costs).max()
        )
        columns = max(
            (columns, _equalising(costs.T, second, first), second), key=lambda y: (costs @ y).min()
        )
    return rows, columns


def _by_long_arithmetic(costs: np.ndarray) -> Mixtures:
    """The simplex method, in decimals long enough that no spread of the entries matters.

    With the costs shifted to be positive, it maximises Σu subject to costsᵀu ≤ 1 and u ≥ 0.
    """
    sizes = np.log10(abs(costs[costs != 0]))
    digits = 60 + 4 * int(np.ptp(sizes))
    with decimal.localcontext(decimal.Context(prec=2 * digits)):
        zero, one = Decimal(10) ** -digits, Decimal(1)
        entries = np.frompyfunc(Decimal, 1, 1)(costs.T)
        entries = (entries - entries.min()) / abs(entries).max() + one
        # Limits that differ far beyond the last digit of a float keep the method from cycling.
        limits = [one + zero.sqrt() / (row + 2) for row in range(len(entries))]
        table = np.vstack([np.c_[entries, limits], np.array([-one] * len(costs) + [0 * one])])
        outside, inside = np.split(np.arange(sum(costs.shape)), [len(costs)])
        while table[-1, column := table[-1, :-1].argmin()] < -zero:
            blocking = np.flatnonzero(table[:-1, column] > zero)
            row = blocking[(table[blocking, -1] / table[blocking, column]).argmin()]
            pivot, factors = table[row, column], table[:, column].copy()
            table[:, column], table[row, column], factors[row] = 0 * one, one, 0 * one
            table[row] /= pivot
            table -= np.outer(factors, table[row])
            outside[column], inside[row] = inside[row], outside[column]
        primal, dual = np.zeros((2, sum(costs.shape)))
        primal[inside], dual[outside] = (
            np.where(part > 1000 * zero.sqrt(), part, 0)
            for part in (table[:-1, -1], table[-1, :-1])
        )
    return mixture_of(primal[: len(costs)]), mixture_of(dual[len(costs) :])


def solution(costs: np.ndarray) -> Mixtures:
    """`minimax` to the last digits. If HiGHS falls short, a small game is solved the slow way."""
    found = minimax(costs, _SOLVED)
    if _is_solved(costs, *found, _SOLVED) or costs.size > _LARGEST_SLOW:
        return found
    return _by_long_arithmetic(costs)


def ties(costs: Any, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which rows and which columns are played, or do as well as those that are."""
    value, sizes = rows @ costs @ columns, abs(costs)
    slack = _TIED * rows @ sizes @ columns
    usable = (rows > 0) | (costs @ columns - value <= _TIED * sizes @ columns + slack)
    return usable, (columns > 0) | (value - rows @ costs <= _TIED * rows @ sizes + slack)


def is_only_optimum(costs: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> bool:
    """Whether no direction leads from the optimal mixture `rows` to another optimal one.

    Such directions form a cone, which actions that are not tied with the best have no part in.
    """
    value, (usable, binding) = rows @ costs @ columns, ties(costs, rows, columns)
    # A direction keeps the total, raises no binding column, and takes from no unplayed row.
    tied = costs[np.ix_(usable, binding)].T - value
    tied[abs(tied) <= 1e-14 * abs(value)] = 0
    count = int(usable.sum())
    cone = _equilibrated(np.vstack([np.ones(count), tied, -np.eye(count)[rows[usable] == 0]]))[0]
    if np.linalg.matrix_rank(cone, 1e-9) < count:
        return False
    if np.array_equal(usable, rows > 0) and np.array_equal(binding, columns > 0):
        return True
    # Otherwise it is unique if positive multiples of all the bounds cancel (Stiemke's lemma).
    from scipy.optimize import nnls

    bounds = cone[1:] - np.outer(cone[1:] @ cone[0], cone[0]) / (cone[0] @ cone[0])
    return bool(nnls(bounds.T, -bounds.sum(0), maxiter=100 * len(bounds))[1] < 1e-5)
