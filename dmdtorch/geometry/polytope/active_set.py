"""argmin of ⟨gradient, x⟩ + Σ (x − point)²/(2·steps) under linear constraints.

This is a primal active-set method. It minimises over one face of the set at a time: it holds the
variables that reach a bound on the way, and releases those that would gain by leaving theirs. It
begins on the face of `point`, so a short step takes a single solve and nothing is carried over
from one call to the next. Library solvers stop at tolerances near 1e-9 and lose the short steps
among the long ones, which is why this one is written here.
"""

import numpy as np

from dmdtorch.errors import NumericalError
from dmdtorch.geometry.polytope.system import System, held
from dmdtorch.geometry.polytope.tableau import Array, Indices, Mask, Tableau

EPS = float(np.finfo(np.float64).eps)
_ROUNDING = 16 * EPS
# How far a start may lie outside the set, as a share of the terms that its variables sum.
_STRAY = 1e-13
_MOST_TRIES = 3
_NEAR, _MOST_REPAIRS = 1e-2, 2
_GOLDEN = (5**0.5 - 1) / 2


class Search:
    """One problem, and a feasible point that moves to its answer.

    Attributes:
        variables: x and then the rows' values.
        free: which of them are not held at a bound.
    """

    variables: Array
    free: Mask
    tableau: Tableau

    def __init__(self, system: System, point: Array, gradient: Array, steps: Array) -> None:
        self.system, self.point, self.steps = system, point, steps
        self._none = np.zeros(len(system.matrix))
        self._gradient = np.concatenate([gradient, self._none])
        self._weights = system.weights(steps)
        # A row costs nothing to move, as if its step were endless.
        self._roots = np.concatenate([np.sqrt(steps), self._none + np.inf])
        self._patience = 200 * (len(self._roots) + 10)

    @property
    def x(self) -> Array:
        return self.variables[: self.system.size]

    def begin(self, start: Array, rounding: float = EPS, *, mend: bool = False) -> bool:
        """Stand on the face of `start`, or `mend` it. Returns whether the result is feasible."""
        system = self.system
        variables, slack = system.variables(start), system.magnitudes(start)
        slack[: system.size] = np.abs(start).max()
        slack *= 8 * rounding
        above, below = variables - system.low, system.high - variables
        self.free = np.minimum(above, below) > slack
        nearer = np.where(above <= below, system.low, system.high)
        self.variables = np.where(self.free, variables, nearer)
        self.tableau = system.tableau(self._weights, self.free)
        for repairs in range(_MOST_REPAIRS * len(system.matrix) + 1):
            if not (misses := self._settle()).any():
                if repairs:
                    self._set_free(self.free)
                return True
            # From far outside, the way from the centre is the shorter one.
            far = not repairs and np.abs(misses).max() > _NEAR * np.abs(start).max()
            if not mend or far or not self._repair(misses):
                break
        return False

    def _repair(self, misses: Array) -> bool:
        """Take the basic variable that misses most out of the basis, for one that can make it up.

        This is the dual simplex method with no cost. From a point just outside the set it keeps
        most of the face, which a search from the centre would have to find one bound at a time.
        """
        tableau, row = self.tableau, int(np.abs(misses).argmax())
        others, missing = tableau.others, tableau.basic[row]
        helps = tableau.table[row] * np.sign(misses[row])
        scores = np.where(self.free[others], np.abs(helps), 1e-2 * helps * self._inward()[others])
        column = int(scores.argmax())
        if not scores[column] > 1e-6:
            return False
        self.free[missing], self.free[others[column]] = False, True
        tableau.exchange(row, column)
        return True

    def _inward(self) -> Array:
        """The way in which each held variable can leave its bound, and 0 for the rest."""
        low, high = self.system.low, self.system.high
        return np.where(self.free, 0, (self.variables < high) * 1.0 - (self.variables > low))

    def _settle(self) -> Array:
        """Work out the basic variables from the others, and return how far each misses."""
        system, tableau, variables = self.system, self.tableau, self.variables
        basic, others = tableau.basic, tableau.others
        before = variables[basic]
        # Going by the residual in the rows themselves corrects the table's own rounding.
        found = system.variables(self.x)
        found = found[basic] + tableau.table @ (variables - found)[others]
        sizes = system.magnitudes(self.x)
        sizes = sizes[basic] + tableau.sizes @ sizes[others]
        low, high, slack = system.low[basic], system.high[basic], _ROUNDING * sizes
        placed = np.where(found - low <= slack, low, np.where(high - found <= slack, high, found))
        variables[basic] = placed = np.where(self.free[basic], placed, before)
        return np.where(np.abs(placed - found) <= _STRAY * sizes, 0, placed - found)

    def _pull(self, noise: float = 0.0) -> Array:
        """The slope of the squared distance, less the offsets that are within `noise` of 0."""
        offset = self.x - self.point
        return np.concatenate([offset * (np.abs(offset) > noise) / self.steps, self._none])

    def newton(self, slopes: Array) -> Array:
        """The moves to the face's minimum, from one column of reduced `slopes` for each problem."""
        tableau, roots = self.tableau, self._roots
        columns = self.free[tableau.others].nonzero()[0]
        moves = np.zeros((len(roots), slopes.shape[1]))
        if not len(columns):
            return moves
        movers, table = tableau.others[columns], tableau.table[:, columns]
        rows = self.free[tableau.basic] & (tableau.basic < self.system.size)
        scale = roots[movers, None]
        coupling = table[rows] * scale.T / roots[tableau.basic[rows], None]
        scaled = -scale * slopes[columns]
        if len(coupling) >= len(columns):
            scaled = np.linalg.solve(np.eye(len(columns)) + coupling.T @ coupling, scaled)
        elif len(coupling):
            inner = np.eye(len(coupling)) + coupling @ coupling.T
            scaled = scaled - coupling.T @ np.linalg.solve(inner, coupling @ scaled)
        moves[movers] = scale * scaled
        moves[tableau.basic] = table @ moves[movers]
        return moves

    def _spend(self) -> None:
        self._patience -= 1
        if self._patience < 0:
            raise NumericalError(
                "a step in the polytope did not finish. Its constraints are probably dependent up "
                "to a small error: remove the rows that nearly repeat others."
            )

    def _set_free(self, free: Mask) -> None:
        self.free = free
        self.tableau.balance(held(self._weights, free), free)

    def _descend(self, released: Indices | None = None) -> int:
        """Go to the minimum of this face or of one of its own. Returns how many bounds it met."""
        low, high, stops = self.system.low, self.system.high, 0
        while self.free[self.tableau.others].any():
            self._spend()
            # Apart, so that a gradient that the constraints cancel does not round the pull away.
            slopes = self.tableau.reduced(self._gradient) + self.tableau.reduced(self._pull())
            move = self.newton(slopes[:, None])[:, 0]
            ahead = np.where(move > 0, high, low)
            room = np.full(len(move), np.inf)
            np.divide(ahead - self.variables, move, out=room, where=move != 0)
            length = min(room.min(), 1.0)
            stopped = room <= length * (1 + _ROUNDING)
            if length == 0 and released is not None and stopped[released].any():
                # These turned back, and may be all that pushes the other stopped ones outward.
                stopped &= np.isin(np.arange(len(move)), released)
            moved = (self.variables + length * move).clip(low, high)
            self.variables = np.where(stopped, ahead, moved)
            if stopped.any():
                self._set_free(self.free & ~stopped)
            if length == 1:
                break
            stops += 1
        self._settle()
        return stops

    def _gainers(self, barred: Mask) -> Indices:
        """Columns whose variables gain by leaving their bounds, and can; the steepest first.

        At a degenerate point, a held variable in the basis may stand in the way. The simplex method
        then exchanges held variables without moving. It gives each a little imaginary room, all
        different, so that it cannot cycle.
        """
        tableau, inward = self.tableau, self._inward()
        pull, room = self._pull(_ROUNDING * np.abs(self.x).max()), None
        sizes, leaving = _ROUNDING * (np.abs(self._gradient) + np.abs(pull)), inward * ~barred
        while True:
            basic, others = tableau.basic, tableau.others
            gains = -leaving[others] * (tableau.reduced(self._gradient) + tableau.reduced(pull))
            columns = (gains > sizes[others] + sizes[basic] @ tableau.sizes).nonzero()[0]
            if not len(columns):
                return columns
            rows = (~self.free[basic]).nonzero()[0]
            effects = tableau.table[rows][:, columns] * inward[others[columns]]
            sides = inward[basic[rows], None]
            effects = np.where(sides == 0, -np.abs(effects), sides * effects)
            if (clear := (effects >= 0).all(0)).any():
                return self._steepest_first(columns[clear], gains)
            self._spend()
            if room is None:
                room = np.abs(inward) * (1 + np.arange(len(inward)) * _GOLDEN % 1)
            best = (gains[columns] / np.sqrt(1 + (effects * effects).sum(0))).argmax()
            effect, left = effects[:, best], room[basic[rows]]
            lengths = np.full(len(rows), np.inf)
            np.divide(left + _STRAY, -effect, out=lengths, where=effect < 0)
            first = lengths.argmin()
            room[basic[rows]] = (left + lengths[first] * effect).clip(0) * np.abs(sides[:, 0])
            room[others[columns[best]]] = lengths[first]
            tableau.exchange(rows[first], columns[best])

    def _steepest_first(self, columns: Indices, gains: Array) -> Indices:
        """The columns by their gain over the length of their edge, in the problem's metric."""
        tableau, stiffness = self.tableau, self._roots**-2
        squares = np.einsum("ij,ij,i->j", tableau.table, tableau.table, stiffness[tableau.basic])
        steepness = gains[columns] / np.sqrt((squares + stiffness[tableau.others])[columns])
        return columns[np.argsort(-steepness, kind="stable")]

    def finish(self) -> None:
        """Move to the answer, and leave the tableau that shows it to be one."""
        tableau, direct = self.tableau, self._descend() == 0
        faces, tries, at_once = set(), np.zeros(len(self.free)), 2
        while len(columns := self._gainers(tries >= _MOST_TRIES)[:at_once]):
            free, released, before = self.free.copy(), tableau.others[columns], self.x.copy()
            free[released] = free[tableau.basic[tableau.table[:, columns].any(1)]] = True
            self._set_free(free)
            stops, direct = self._descend(released), False
            # Releasing many at once saves solves, unless they only run into other bounds.
            at_once = 2 * len(columns) if 2 * stops <= len(columns) else max(1, len(columns) // 2)
            # A gain that leads nowhere, or back to a face, is rounding and would do so for ever.
            tries[released] += 1
            face = np.where(self.free, np.nan, self.variables).tobytes()
            if face not in faces and np.abs(self.x - before).max() > _STRAY * np.abs(before).max():
                tries[:] = 0
            faces.add(face)
        if not direct:
            # A second solve on the last face takes out the rounding of the way there.
            self._descend()


def solve(
    system: System,
    point: Array,
    gradient: Array,
    steps: Array,
    *starts: Array,
    rounding: float = EPS,
) -> tuple[Array, Tableau]:
    """The answer and its tableau, from the first feasible one of `starts`; the last must be."""
    search = Search(system, point, gradient, steps)
    with np.errstate(over="ignore", invalid="ignore"):
        if not any(search.begin(start, rounding, mend=True) for start in starts[:-1]):
            search.begin(starts[-1])
        search.finish()
    return search.x, search.tableau


def sensitivity(system: System, answer: Array, steps: Array, rounding: float) -> Array:
    """The matrix of the answer's derivatives in the gradient."""
    search = Search(system, answer, np.zeros_like(answer), steps)
    search.begin(answer, rounding)
    slopes = search.tableau.reduced(np.eye(system.size, len(system.low)))
    return search.newton(slopes.T)[: system.size]
