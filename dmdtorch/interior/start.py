"""Where the solver starts: well inside the set, and beyond the answer along every half-line.

A step can shrink a slack 200 times but only about double it, so too far out is the cheap mistake.
"""

import torch
from torch import Tensor

from dmdtorch.interior.coupling import Coupling
from dmdtorch.interior.field import Field
from dmdtorch.interior.lagrangian import AnyMatrix, Lagrangian

# A given point is moved this share of the way to the middle of the set.
_INWARD = 0.01
# A half-line's coordinate starts at this many times its likely size.
_BEYOND = 10.0
# Each retreat halves the digits by which the coordinates have grown.
_MOST_RETREATS = 4
# What is left of a difference below this share of its terms is rounding.
_CANCELLED = 1e-12
# Keeps the fit of sizes regular where the coefficients leave one open.
_RIDGE = 1e-9


def first_point(
    form: Lagrangian, coupling: Coupling, field: Field, points: Tensor
) -> tuple[Tensor, Tensor]:
    """From points of the set, which may lie on its boundary: the first z, and F there."""
    way = (form.constraints.inside - points) * form.constrained
    # In a loose box, even a small share of the way to the middle is far.
    sizes = coupling.largest(torch.stack([points, way], 1).abs().amax(2))
    near = sizes[:, :1] / sizes[:, 1:]
    points = points + _INWARD * near.where((near > 0) & (near < 1), 1) * way
    slopes = field(points)
    if coupling.every((form.outward == 0).expand_as(points)).all():
        return points, slopes
    return _far_out(form, coupling, field, points, slopes)


def _natural_sizes(matrix: AnyMatrix, constant: Tensor) -> Tensor:
    """The sizes of w at which the terms of matrix·w + constant are most alike.

    This is Curtis and Reid's scaling, a least-squares fit of logarithms, with the constant as one
    more unknown of size 1. Rescaling a coordinate rescales its size by just as much.
    """
    bordered = matrix.bordered(constant)
    pattern = bordered.map(lambda entries: entries.abs().log().isfinite().to(entries))
    logs = bordered.map(lambda entries: entries.abs().log_().nan_to_num_(0, 0, 0))
    ones = constant.new_ones(len(constant), constant.shape[1] + 1)
    counts = pattern.agreed_times(ones)
    scales = pattern.solve_once(counts + _RIDGE, -logs.times(ones))
    return torch.where(counts[:, :-1] > 0, scales[:, :-1] - scales[:, -1:], 0).exp()


def _far_out(
    form: Lagrangian, coupling: Coupling, field: Field, points: Tensor, slopes: Tensor
) -> tuple[Tensor, Tensor]:
    ends = form.constraints.low.where(form.outward > 0, form.constraints.high)
    room, unknowns = (points - ends).where(form.outward != 0, 0), form.padded(points)
    matrix = form.matrix(unknowns, field.jacobian(points), coupling)
    linear = matrix.agreed_times(form.padded(room))[:, : form.size]
    at_ends = (slopes - linear).where((slopes - linear).abs() > _CANCELLED * linear.abs(), 0)
    sizes = _natural_sizes(matrix, form.field(unknowns, at_ends))
    growth = (_BEYOND * sizes[:, : form.size] / room.abs()).nan_to_num(1, 1).clamp_min(1)
    for _ in range(_MOST_RETREATS):
        move = (growth - 1) * room
        found = field(points + move)
        # From far up an exponential, the way back would be long.
        expected = slopes.abs() + matrix.sizes.agreed_times(form.padded(move.abs()))[:, : form.size]
        if (likely := coupling.every(found.abs() <= _BEYOND * expected)).all():
            break
        growth = growth.where(likely, growth.sqrt())
    return points + move.where(likely, 0), found.where(likely, slopes)
