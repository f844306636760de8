"""Polyhedral problems solved another way: by SciPy, and in rational arithmetic."""

import itertools
from fractions import Fraction

import numpy as np
from scipy.optimize import linprog


def rows(A_ub=None, b_ub=None, A_eq=None, b_eq=None, low=-np.inf, high=np.inf, size=None):
    """(G, h, E, e) with G·x ≤ h and E·x = e, the bounds among the inequalities."""
    size = size or np.shape(A_eq if A_ub is None else A_ub)[1]
    none = np.zeros((0, size))
    G = np.vstack([none if A_ub is None else A_ub, np.eye(size), -np.eye(size)])
    h = np.r_[[] if b_ub is None else b_ub, np.zeros(size) + high, np.zeros(size) - low]
    E, e = (none, none[:, 0]) if A_eq is None else (np.array(A_eq, float), np.array(b_eq, float))
    return G[np.isfinite(h)], h[np.isfinite(h)], E, e


def least(constraints, slope, weight=0.0, bounds=(None, None)):
    """min of ⟨slope, x⟩ + Σ weight·|x|, with t ≥ |x| as further variables."""
    G, h, E, e = constraints
    n = len(slope)
    one = np.eye(n)
    found = linprog(
        np.r_[slope, np.zeros(n) + weight],
        np.block([[G, 0 * G], [one, -one], [-one, -one]]),
        np.r_[h, np.zeros(2 * n)],
        np.hstack([E, 0 * E]),
        e,
        [*np.broadcast_to(np.array(bounds, float), (n, 2)), *[(0, np.inf)] * n],
    )
    assert found.status == 0, found.message
    return found.fun


def _rational(array):
    return np.vectorize(Fraction, otypes=[object])(np.asarray(array, float))


def _solved(matrix, right):
    table = np.column_stack([matrix, right])
    for i in range(len(table)):
        pivot = next((j for j in range(i, len(table)) if table[j, i]), None)
        if pivot is None:
            return None
        table[[i, pivot]] = table[[pivot, i]]
        row = table[i] / table[i, i]
        table = table - np.outer(table[:, i], row)
        table[i] = row
    return table[:, -1]


def step(constraints, point, gradient, steps, hint):
    """The exact scaled step: the KKT point, looked for among the rows nearly tight at `hint`."""
    near = np.flatnonzero(constraints[1] - constraints[0] @ hint < 1e-6)
    G, h, E, e, point, gradient, steps = map(_rational, (*constraints, point, gradient, steps))
    target = point - steps * gradient
    for count in range(min(len(near), len(point) - len(E)), -1, -1):
        for tight in map(list, itertools.combinations(near, count)):
            A, b = np.vstack([G[tight], E]), np.r_[h[tight], e]
            prices = _solved((A * steps) @ A.T, A @ target - b)
            if prices is not None and (prices[:count] >= 0).all():
                x = target - steps * (prices @ A)
                if (G @ x <= h).all():
                    return x.astype(float)
    raise AssertionError("no KKT point lies on the faces near the answer")
