"""A bilinear game on two simplices, as the matrix of team 1's costs."""

import numpy as np
import torch
from torch import Tensor

from dmdtorch.geometry import Simplex
from dmdtorch.problem.placed import PlacedGame


def applies(placed: PlacedGame) -> bool:
    simplices = all(type(s).linear_minimizer is Simplex.linear_minimizer for s in placed.sets)
    return simplices and all(placed.linear)


def _totals(placed: PlacedGame) -> list[float]:
    return [geometry.total for geometry in placed.sets]  # type: ignore[attr-defined]


def costs(placed: PlacedGame) -> np.ndarray:
    """Team 1's cost at each pair of corners."""
    x_total, y_total = _totals(placed)
    corners = y_total * torch.eye(placed.sets[1].size).to(placed.like)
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
    matrix, rows, columns = (
        np.asarray(v, np.longdouble) for v in (costs(placed), x.cpu(), y.cpu())
    )
    gap = (rows @ matrix).max() / rows.sum() - (matrix @ columns).min() / columns.sum()
    return max(0.0, float(gap))
