"""Linear programs over a sparse system, which go to HiGHS."""

import numpy as np
from scipy import sparse

from dmdtorch.errors import NumericalError
from dmdtorch.geometry.polytope.system import System
from dmdtorch.geometry.polytope.tableau import Array

# HiGHS's tolerances are absolute, and this is the least that it takes. With the costs and the
# point scaled to the size below, it is about a hundred times their rounding.
_TOLERANCE, _SIZE = 1e-10, 2.0**12
_OPTIONS = {"primal_feasibility_tolerance": _TOLERANCE, "dual_feasibility_tolerance": _TOLERANCE}


def _unit(size: float) -> float:
    return float(np.ldexp(1 / _SIZE, np.frexp(size)[1]))


def solve(system: System, costs: Array, size: float) -> tuple[Array, Array]:
    """The x with the least ⟨costs, x⟩, whose entries are of about this size, and its multipliers.

    Every row must be an equation or have only an upper limit.
    """
    from scipy.optimize import linprog

    n, price = system.size, _unit(np.abs(costs).max())
    equal = (system.low == system.high)[n:]
    # If it fails it goes without presolve, and then gets looser tolerances.
    for attempt, length in enumerate(_unit(size) * np.array([1, 1, _SIZE, _SIZE**2])):
        options = _OPTIONS | {"presolve": not attempt}
        low, high = system.low / length, system.high / length
        rows = [part for own in (~equal, equal) for part in (system.matrix[own], high[n:][own])]
        found = linprog(costs / price, *rows, np.c_[low[:n], high[:n]], options=options)
        if found.success:
            multipliers = np.zeros(len(equal))
            multipliers[~equal], multipliers[equal] = found.ineqlin.marginals, found.eqlin.marginals
            return (length * found.x).clip(system.low[:n], system.high[:n]), price * multipliers
    raise NumericalError(f"a linear program over the polytope failed: {found.message}")


def least_violation(system: System) -> tuple[Array, Array]:
    """A point within the bounds on x that breaks the rows least, and by how much it breaks each."""
    n = system.size
    x = np.zeros(n).clip(system.low[:n], system.high[:n])
    rows = system.matrix @ x
    short = rows.clip(system.low[n:], system.high[n:]) - rows
    if not len(broken := short.nonzero()[0]):
        return x, short
    # Each broken row gets a variable that makes up what it lacks.
    extra, size = np.zeros(len(broken)), np.abs(short).max()
    elastic = System(
        sparse.hstack(
            [system.matrix, sparse.diags_array(np.sign(short)).tocsc()[:, broken]], "csr"
        ),
        np.insert(system.low, n, extra),
        np.insert(system.high, n, extra + np.inf),
    )
    found = solve(elastic, np.append(0 * x, extra + 1), size)[0]
    short[broken] = found[n:]
    return found[:n], np.where(short > 1e-11 * max(size, np.abs(found).max()), short, 0)


def leaves_a_bound(system: System) -> bool:
    """Whether some ray in the set gets ever further from one of its bounds."""
    n, has_low, has_high = system.size, np.isfinite(system.low), np.isfinite(system.high)
    inward = 1.0 * has_low - has_high
    if not inward.any():
        return False
    rays = System(system.matrix, np.where(has_low, 0, -np.inf), np.where(has_high, 0, np.inf))
    rays = rays.within(rays.low[:n].clip(-1), rays.high[:n].clip(max=1))
    costs = -inward[:n] - inward[n:] @ system.matrix
    return bool(costs @ solve(rays, costs, 1.0)[0] < -_TOLERANCE)
