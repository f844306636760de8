"""What is worked out once about a polytope: a point in it, its affine hull, its centre and size.

The interior point solver is not used for this. It works with the barrier's Hessian, whose condition
is the square of the rows', and so misses the centre of a thin set, which stored runs are known by.
It also takes ten times as long on a small set.
"""

from dataclasses import dataclass

import numpy as np

from dmdtorch.geometry.polytope.active_set import solve
from dmdtorch.geometry.polytope.system import System
from dmdtorch.geometry.polytope.tableau import Array, Mask

# A distance below this share of the terms that a variable sums is taken for rounding.
_FLAT = 1e-12
MOST_NEWTON_STEPS = 500


def least_violation(system: System) -> tuple[Array, Array]:
    """A point within the bounds on x that breaks the rows least, and by how much it breaks each."""
    n = system.size
    x = np.zeros(n).clip(system.low[:n], system.high[:n])
    rows = system.matrix @ x
    short = rows.clip(system.low[n:], system.high[n:]) - rows
    broken = short.nonzero()[0]
    if not len(broken):
        return x, short
    # Each broken row gets a variable that makes up what it lacks, at a very high price.
    extra = np.zeros(len(broken))
    elastic = System(
        np.hstack([system.matrix, np.diag(np.sign(short))[:, broken]]),
        np.insert(system.low, n, extra),
        np.insert(system.high, n, extra + np.inf),
    )
    prices = np.append(0 * x, extra + 1e13 * np.abs(short).max())
    start = np.append(x, np.abs(short[broken]))
    found = solve(elastic, np.append(x, extra), prices, np.ones_like(start), start)[0]
    short[broken] = found[n:]
    return found[:n], np.where(short > 10 * _FLAT * system.magnitudes(found[:n])[n:], short, 0)


def _touching(system: System, x: Array) -> tuple[Mask, Mask]:
    variables, slack = system.variables(x), _FLAT * system.magnitudes(x)
    return variables - system.low <= slack, system.high - variables <= slack


def relative_interior(system: System, x: Array) -> tuple[Array, Mask]:
    """From any point of the set, one that touches only the bounds that all do, and those."""
    n, points = system.size, [x]
    at_low, at_high = _touching(system, x)
    length = np.abs(x).max() or 1.0
    while (inward := at_low * 1.0 - at_high).any():
        gradient = -inward[:n] - inward[n:] @ system.matrix
        moved = solve(system, x, gradient, np.full(n, length), x)[0]
        # A move of the size of the step's rounding is none.
        moved = np.where(
            np.abs(moved - x) > _FLAT * length * np.abs(gradient).max() / 100, moved, x
        )
        low, high = _touching(system, moved)
        if not ((at_low & ~low) | (at_high & ~high)).any():
            break
        at_low, at_high = at_low & low, at_high & high
        points.append(moved)
    return np.mean(points, 0), at_low | at_high


def directions(system: System, pinned: Mask) -> Array:
    """Orthonormal columns that span the moves which change no pinned variable."""
    from scipy.linalg import null_space

    n = system.size
    rows = system.matrix[pinned[n:]][:, ~pinned[:n]]
    inner = null_space(rows, rcond=1e-11) if rows.size else np.eye(rows.shape[1])
    basis = np.zeros((n, inner.shape[1]))
    basis[~pinned[:n]] = inner
    return basis


def is_bounded(system: System) -> bool:
    """Whether no ray stays in the set."""
    n, has_low, has_high = system.size, np.isfinite(system.low), np.isfinite(system.high)
    if (has_low & has_high)[:n].all():
        return True
    rays = System(system.matrix, np.where(has_low, 0, -np.inf), np.where(has_high, 0, np.inf))
    return not directions(rays, relative_interior(rays, np.zeros(n))[1]).size


@dataclass(frozen=True)
class Ellipsoid:
    """{centre + axes·u : ‖u‖ ≤ 1} lies in the set, and `stretch` times it holds the set."""

    centre: Array
    axes: Array
    stretch: float

    def cover(self) -> tuple[Array, Array]:
        """The corners of a box that holds the set, with room for the centre's rounding."""
        reach = self.stretch * np.linalg.norm(self.axes, axis=1) + np.abs(self.centre).max()
        return self.centre - reach, self.centre + reach


def centring_length(shares: Array, decrement: float) -> float:
    """How far to take a Newton step to the centre, which grows the slacks by these shares."""
    if decrement <= 0.1:
        return 1.0
    lengths = np.append(2.0 ** np.arange(-8, 40), 1 / (1 + decrement))
    lengths = lengths[(lengths * shares.min() >= -0.99) | (lengths == lengths.min())]
    return float(lengths[np.log1p((lengths[:, None] * shares).clip(-0.99)).sum(1).argmax()])


def ellipsoid(system: System, inside: Array, pinned: Mask) -> Ellipsoid:
    """Dikin's ellipsoid at the analytic centre of a bounded set.

    That centre maximises the sum of the logarithms of the distances to the bounds. It is unique,
    so it does not depend on the path by which `inside` was found.
    """
    from scipy.linalg import qr, solve_triangular

    basis = directions(system, pinned)
    if not basis.size:
        return Ellipsoid(inside, basis, 0.0)
    lower, upper = np.isfinite(system.low) & ~pinned, np.isfinite(system.high) & ~pinned
    rates, variables = np.vstack([basis, system.matrix @ basis]), system.variables(inside)
    rates = np.vstack([rates[lower], -rates[upper]])
    room = np.append((variables - system.low)[lower], (system.high - variables)[upper])
    centre, before = inside, np.inf
    for _ in range(MOST_NEWTON_STEPS):
        shares = rates / room[:, None]
        (factor,) = qr(np.column_stack([shares, np.ones_like(room)]), mode="r")
        triangle, aim = factor[: basis.shape[1], :-1], factor[: basis.shape[1], -1]
        decrement = float(np.linalg.norm(aim))
        if decrement < 1e-14 or before <= decrement < 0.1:
            break
        move, before = solve_triangular(triangle, aim), decrement
        move = move * centring_length(shares @ move, decrement)
        centre, room = centre + basis @ move, room + rates @ move
    axes = solve_triangular(triangle, basis.T, trans="T").T
    # The exact centre would do with the number of bounds; this leaves room for an inexact one.
    return Ellipsoid(centre, axes, 2.0 * len(room))
