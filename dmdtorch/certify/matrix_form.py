"""A bilinear game on two simplices, as the matrix of team 1's costs."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmdtorch import arguments
from dmdtorch.geometry import Simplex
from dmdtorch.problem.placed import PlacedGame
from dmdtorch.problem.sparse_payoffs import matrices_of, mean_of


def applies(placed: PlacedGame) -> bool:
    simplices = all(type(s).linear_minimizer is Simplex.linear_minimizer for s in placed.sets)
    return simplices and all(placed.linear)


def _totals(placed: PlacedGame) -> list[float]:
    return [geometry.total for geometry in placed.sets]  # type: ignore[attr-defined]


def costs(placed: PlacedGame) -> Any:
    """Team 1's cost at each pair of corners: a NumPy array, or SciPy's for sparse payoffs."""
    x_total, y_total = _totals(placed)
    if matrices := matrices_of(placed.game.splits[0].objective):
        return placed.signs[0] * x_total * y_total * mean_of(matrices)
    rows, columns = (geometry.size for geometry in placed.sets)
    what = f"writing the game out as a dense {rows:,} x {columns:,} matrix"
    arguments.fits_in_memory(what, 8 * columns * (4 * rows + 2 * columns))
    corners = y_total * torch.eye(columns).to(placed.like)
    # U is affine in x. Its value at x = 0 and its gradient give each entry without a subtraction,
    # in which a huge one would take the digits of the others.
    inside = placed.sets[0].start().to(corners).expand(len(corners), -1)
    value = placed.mean(0 * inside, corners, wrt=[])[0]
    slope = placed.mean(inside, corners, wrt=[0])[1]
    return (placed.signs[0] * (value + x_total * slope.T)).cpu().numpy()


def actions(placed: PlacedGame, rows: np.ndarray, columns: np.ndarray) -> tuple[Tensor, Tensor]:
    """The points of the sets that mix the corners with these weights."""
    x_total, y_total = _totals(placed)
    return torch.as_tensor(x_total * rows), torch.as_tensor(y_total * columns)


def precise_gap(placed: PlacedGame, x: Tensor, y: Tensor) -> float:
    """The duality gap in extended precision, in which the last digits cannot cancel by luck."""
    matrix = costs(placed).astype(np.longdouble)
    rows, columns = (np.asarray(v.cpu(), np.longdouble) for v in (x, y))
    gap = (rows @ matrix).max() / rows.sum() - (matrix @ columns).min() / columns.sum()
    return max(0.0, float(gap))
