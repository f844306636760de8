"""Matrix games by HiGHS."""

from typing import Any

import numpy as np

from dmdtorch.errors import NumericalError

_TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def _solved(objective: np.ndarray, **constraints: Any) -> Any:
    from scipy.optimize import linprog

    result = linprog(objective, **constraints, method="highs", options=_TOLERANCES)
    if not result.success:
        raise NumericalError(f"the linear program failed: {result.message}")
    return result


def _normalised(costs: np.ndarray) -> np.ndarray:
    return (costs - costs.min()) / (np.ptp(costs) or 1.0)


def _mixture(weights: np.ndarray) -> np.ndarray:
    weights = weights.clip(0)
    return weights / weights.sum()


def minimax(costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Optimal mixtures of the rows, which minimise, and of the columns."""
    rows, columns = costs.shape
    result = _solved(
        np.r_[np.zeros(rows), 1],
        A_ub=np.c_[_normalised(costs).T, -np.ones(columns)],
        b_ub=np.zeros(columns),
        A_eq=np.r_[np.ones(rows), 0][None],
        b_eq=[1],
        bounds=[(0, None)] * rows + [(None, None)],
    )
    return _mixture(result.x[:rows]), _mixture(-result.ineqlin.marginals)


def is_only_optimum(costs: np.ndarray, mixture: np.ndarray) -> bool:
    """Whether the rows' optimal set has no width along a random direction, and so is a point."""
    columns = _normalised(costs).T
    optimal = {"A_ub": columns, "b_ub": np.full(len(columns), (columns @ mixture).max() + 1e-10)}
    direction = np.random.default_rng(0).normal(size=len(mixture))
    ends = [
        _solved(sign * direction, **optimal, A_eq=np.ones((1, len(mixture))), b_eq=[1]).x
        for sign in (1, -1)
    ]
    return bool(abs(ends[0] - ends[1]).max() < 1e-5)
