"""Linear programs over the ways to play a decision process, by Howard's policy iteration.

Sequence forms and the occupancies of a Markov decision process are x ≥ 0 with E·x = b ≥ 0, where
each column, an action, has one positive entry, in the row of its state. This is the simplex method
with every state changing its action at once, which takes a handful of small solves.
"""

from typing import Self

import numpy as np
from scipy.sparse.linalg import splu

from dmdtorch.geometry.polytope.system import System
from dmdtorch.geometry.polytope.tableau import Array

_ROUNDING = 16 * np.finfo(np.float64).eps
_MOST_POLICIES = 30


class Process:
    """A bounded system of that form, in which every state has an action."""

    def __init__(self, system: System, states: np.ndarray) -> None:
        self._right, self._order = system.low[system.size :], states.argsort(kind="stable")
        self._states, self._actions = states[self._order], system.matrix.T.tocsr()[self._order]
        self._firsts = self._states.searchsorted(np.arange(len(self._right)))
        self._sizes = abs(self._actions)

    @classmethod
    def of(cls, system: System) -> Self | None:
        n, low, high = system.size, system.low, system.high
        if low[:n].any() or np.isfinite(high[:n]).any() or (low[n:] != high[n:]).any():
            return None
        own = (system.matrix > 0).tocsc()
        fits = (own.sum(0) == 1).all() and own.sum(1).all() and (low[n:] >= 0).all()
        return cls(system, own.indices) if fits else None

    def _best(self, costs: Array) -> np.ndarray:
        """Each state's first action of least cost."""
        least = np.flatnonzero(costs == np.minimum.reduceat(costs, self._firsts)[self._states])
        return least[least.searchsorted(self._firsts)]

    def solve(self, costs: Array) -> tuple[Array, Array] | None:
        """Like `programs.solve`; None if it finds no policy that is proved the best."""
        costs = costs[self._order]
        policy = self._best(costs)
        for _ in range(_MOST_POLICIES):
            try:
                factors = splu(self._actions[policy].T, relax=1, panel_size=1)
            except RuntimeError:  # The policy has a loop with no way out.
                return None
            values = factors.solve(costs[policy], "T")
            reduced = costs - self._actions @ values
            best = self._best(reduced)
            rounding = _ROUNDING * (np.abs(costs) + self._sizes @ np.abs(values))
            if not (gains := reduced[best] < reduced[policy] - rounding[best]).any():
                x, chosen = np.zeros(len(costs)), factors.solve(self._right)
                x[self._order[policy]] = chosen.clip(0)
                return (x, values) if chosen.min() >= -_ROUNDING * chosen.max() else None
            policy = np.where(gains, best, policy)
        return None
