"""From a polytope's arguments to a system, with a clear error for each way they can be wrong."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmdtorch import arguments
from dmdtorch.errors import InputError
from dmdtorch.geometry import bounds
from dmdtorch.geometry.polytope import interior
from dmdtorch.geometry.polytope.region import Region
from dmdtorch.geometry.polytope.system import System, equilibration
from dmdtorch.geometry.polytope.tableau import Array, Indices


def _dense(matrix: Any) -> Any:
    if isinstance(matrix, Tensor):
        return matrix.to_dense()
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix


def _rows(kind: str, matrix: Any, limits: Any) -> tuple[Tensor, Tensor] | None:
    if matrix is None and limits is None:
        return None
    if matrix is None or limits is None:
        raise InputError(f"a polytope takes A_{kind} and b_{kind} together, and got only one.")
    matrix = torch.atleast_2d(arguments.finite_tensor(f"a polytope's A_{kind}", _dense(matrix)))
    limits = arguments.finite_tensor(f"a polytope's b_{kind}", limits)
    if matrix.dim() > 2 or not matrix.shape[1] or limits.shape not in ((), (len(matrix),)):
        raise InputError(
            f"a polytope's A_{kind} has shape {tuple(matrix.shape)} and its b_{kind} "
            f"{tuple(limits.shape)}. They must be [constraints, variables] and [constraints]."
        )
    return matrix, limits.expand(len(matrix))


def checked(A_ub: Any, b_ub: Any, A_eq: Any, b_eq: Any, low: Any, high: Any) -> list[Tensor]:
    """All six as float64 tensors of full shape, with no rows for a pair that is left out."""
    pairs = {"A_ub": _rows("ub", A_ub, b_ub), "A_eq": _rows("eq", A_eq, b_eq)}
    lower, upper = bounds.checked("polytope", low, high)
    sizes = {name: pair[0].shape[1] for name, pair in pairs.items() if pair}
    if lower.dim() > 1:
        raise InputError(
            f"a polytope's low and high must be numbers or vectors, not of shape "
            f"{tuple(lower.shape)}. Flatten them, and reshape the point in the objective."
        )
    if len(lower) > 1 or (not sizes and (low is not None or high is not None)):
        sizes["low and high"] = len(lower)
    if not sizes:
        raise InputError("a polytope needs a constraint or a bound. Use Reals(dim) for none.")
    if len(set(sizes.values())) > 1:
        counts = ", ".join(f"{size} in {name}" for name, size in sizes.items())
        raise InputError(f"a polytope's arguments disagree on the number of variables: {counts}.")
    size = max(sizes.values())
    none = lower.new_zeros(0, size), lower.new_zeros(0)
    parts = [part for pair in pairs.values() for part in pair or none]
    count = size + len(parts[0]) + len(parts[2])
    arguments.fits_in_memory(f"a polytope in {size:,} variables", 100 * size * count)
    return [*parts, lower.expand(size).clone(), upper.expand(size).clone()]


def precision(*given: Any) -> float:
    """The share of their size by which rounding may have moved these numbers."""
    single = (torch.float32, np.float32)
    return 5e-7 if any(getattr(part, "dtype", None) in single for part in given) else 1e-12


def _repeated(matrix: Array, limits: Array, rounding: float) -> Indices:
    """Equations that follow from the others up to rounding.

    Taken at their word they would make the set empty, or cut it along a plane of pure noise.
    """
    from scipy.linalg import qr

    triangle, order = qr(matrix.T, mode="r", pivoting=True)
    pivots = np.abs(triangle.diagonal())
    rank = int((pivots > rounding * pivots.max(initial=0)).sum())
    mixes = np.linalg.solve(triangle[:rank, :rank], triangle[:rank, rank:]).T
    kept, rest = limits[order[:rank]], limits[order[rank:]]
    sizes = np.abs(mixes) @ np.abs(kept) + np.abs(rest)
    return order[rank:][np.abs(mixes @ kept - rest) <= rounding * sizes]


def region(parts: list[Tensor], rounding: float) -> Region:
    """The region that checked arguments describe, equilibrated, unless it is empty."""
    A_ub, b_ub, A_eq, b_eq, low, high = (part.numpy() for part in parts)
    matrix, first = np.vstack([A_ub, A_eq]), len(A_ub)
    factors, units = equilibration(matrix)
    matrix = factors[:, None] * matrix * units
    floors, limits = factors * np.append(b_ub - np.inf, b_eq), factors * np.append(b_ub, b_eq)
    rows = np.arange(len(matrix))
    if len(A_eq):
        rows = np.delete(rows, first + _repeated(matrix[first:], limits[first:], rounding))
    system = System(
        matrix[rows], np.append(low / units, floors[rows]), np.append(high / units, limits[rows])
    )
    point, violations = interior.least_violation(system)
    if violations.any():
        row = rows[violations.argmax()]
        name = f"{row} of A_ub" if row < first else f"{row - first} of A_eq"
        raise InputError(
            "the polytope is empty: no point meets all its constraints and bounds. One that comes "
            f"close still misses row {name} by {violations.max() / factors[row]:.3g}. Check the "
            "signs and the right-hand sides."
        )
    return Region(system, units, point)
