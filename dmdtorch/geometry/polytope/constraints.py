"""From a polytope's arguments to a system, with a clear error for each way they can be wrong."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dmdtorch import arguments
from dmdtorch.errors import InputError
from dmdtorch.geometry import bounds
from dmdtorch.geometry.polytope import interior, programs
from dmdtorch.geometry.polytope.flat import Saddle
from dmdtorch.geometry.polytope.region import Region
from dmdtorch.geometry.polytope.sparse_region import SparseRegion
from dmdtorch.geometry.polytope.system import System, equilibration
from dmdtorch.geometry.polytope.tableau import Array, Indices
from dmdtorch.sparse import finite_csr, is_sparse

# Beyond so many variables and rows, of which at most this share meet, the rows are kept sparse.
_LARGE, _SPARSE = 1_000, 0.1
_DOUBLE = 1e-12
# So many dependent rows of a sparse matrix are found with one factorisation.
_MIXES = 64


def _rows(kind: str, matrix: Any, limits: Any) -> tuple[Any, Tensor] | None:
    if matrix is None and limits is None:
        return None
    if matrix is None or limits is None:
        raise InputError(f"a polytope takes A_{kind} and b_{kind} together, and got only one.")
    name = f"a polytope's A_{kind}"
    if is_sparse(matrix) and matrix.ndim == 2:
        matrix = finite_csr(name, matrix)
    else:
        row = matrix.toarray() if sparse.issparse(matrix) else matrix
        row = row.to_dense() if isinstance(row, Tensor) else row
        matrix = torch.atleast_2d(arguments.finite_tensor(name, row))
    limits = arguments.finite_tensor(f"a polytope's b_{kind}", limits)
    if matrix.ndim > 2 or not matrix.shape[1] or limits.shape not in ((), matrix.shape[:1]):
        raise InputError(
            f"a polytope's A_{kind} has shape {tuple(matrix.shape)} and its b_{kind} "
            f"{tuple(limits.shape)}. They must be [constraints, variables] and [constraints]."
        )
    return matrix, limits.expand(matrix.shape[0])


def _stored(matrices: list[Any], *, learned: bool) -> list[Any]:
    """Both as CSR arrays if they are large and sparse, and else as tensors."""
    size, rows = matrices[0].shape[1], sum(own.shape[0] for own in matrices)
    entries = sum(int(own.count_nonzero()) for own in matrices)
    # Dense matrices keep the dense route, with its tensors and derivatives, while it can cope.
    extent = size + rows if any(map(sparse.issparse, matrices)) else size
    if extent > _LARGE and entries <= _SPARSE * size * (size + rows) and not learned:
        return [sparse.csr_array(own) for own in matrices]
    what = f"a polytope in {size:,} variables, which is dense when it is "
    what += "learned," if learned else "this full,"
    arguments.fits_in_memory(what, 100 * size * (size + rows))
    return [torch.from_numpy(own.toarray()) if sparse.issparse(own) else own for own in matrices]


def checked(
    A_ub: Any, b_ub: Any, A_eq: Any, b_eq: Any, low: Any, high: Any, *, learned: bool
) -> list[Any]:
    """All six in float64 and of full shape, with no rows for a pair that is left out."""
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
    parts[::2] = _stored(parts[::2], learned=learned)
    return [*parts, lower.expand(size).clone(), upper.expand(size).clone()]


def precision(*given: Any) -> float:
    """The share of their size by which rounding may have moved these numbers."""
    single = (torch.float32, np.float32)
    return 5e-7 if any(getattr(part, "dtype", None) in single for part in given) else _DOUBLE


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


def _repeated_sparse(matrix: sparse.csr_array, limits: Array, rounding: float) -> Indices:
    """The same. Those that repeat others to double precision do no harm, and are left in."""
    from scipy.linalg import qr

    kept, ones = np.arange(len(limits)), np.ones(matrix.shape[1])
    while rounding > _DOUBLE and len(kept):
        # Random right sides blow up the multipliers along the mixes of rows that are about 0.
        rights = np.random.default_rng(0).standard_normal((min(_MIXES, len(kept)), len(kept)))
        blown = Saddle(rows := matrix[kept], ones).solve(0 * (rights @ rows), rights)[1]
        mixes = np.linalg.qr(blown.T)[0].T
        squares, turns = np.linalg.eigh((mixed := mixes @ rows) @ mixed.T)
        mixes = turns[:, squares <= rounding**2].T @ mixes
        if not len(mixes) or np.abs(mixes @ limits[kept]).max() > rounding * np.abs(limits).max():
            break
        kept = np.delete(kept, qr(mixes, mode="r", pivoting=True)[1][: len(mixes)])
    return np.setdiff1d(np.arange(len(limits)), kept)


def region(parts: list[Any], rounding: float) -> Region:
    """The region that checked arguments describe, equilibrated, unless it is empty."""
    A_ub, b_ub, A_eq, b_eq, low, high = (p.numpy() if torch.is_tensor(p) else p for p in parts)
    large, first = sparse.issparse(A_ub), len(b_ub)
    matrix = (sparse.vstack if large else np.vstack)([A_ub, A_eq])
    factors, units = equilibration(matrix)
    matrix = factors[:, None] * matrix * units
    matrix, repeated = (matrix.tocsr(), _repeated_sparse) if large else (matrix, _repeated)
    floors, limits = factors * np.append(b_ub - np.inf, b_eq), factors * np.append(b_ub, b_eq)
    rows = np.arange(len(limits))
    if len(b_eq):
        rows = np.delete(rows, first + repeated(matrix[first:], limits[first:], rounding))
    system = System(
        matrix[rows], np.append(low / units, floors[rows]), np.append(high / units, limits[rows])
    )
    point, violations = (programs if large else interior).least_violation(system)
    if violations.any():
        row = rows[violations.argmax()]
        name = f"{row} of A_ub" if row < first else f"{row - first} of A_eq"
        raise InputError(
            "the polytope is empty: no point meets all its constraints and bounds. One that comes "
            f"close still misses row {name} by {violations.max() / factors[row]:.3g}. Check the "
            "signs and the right-hand sides."
        )
    return (SparseRegion if large else Region)(system, units, point)
