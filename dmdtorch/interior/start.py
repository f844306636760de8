"""Where the solver starts: well inside the set, and beyond the answer along every half-line.

A step can shrink a slack 200 times but only about double it, so too far out is the cheap mistake.
"""

import torch
from torch import Tensor

from dmdtorch.interior.field import Field
from dmdtorch.interior.lagrangian import Lagrangian
from dmdtorch.interior.linear import times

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


def first_point(form: Lagrangian, field: Field, points: Tensor) -> tuple[Tensor, Tensor]:
    """From points of the set, which may lie on its boundary: the first z, and F there."""
    way = (form.constraints.inside - points) * form.constrained
    # In a loose box, even a small share of the way to the middle is far.
    near = points.abs().amax(1, keepdim=True) / way.abs().amax(1, keepdim=True)
    points = points + _INWARD * near.where((near > 0) & (near < 1), 1) * way
    slopes = field(points)
    return _far_out(form, field, points, slopes) if form.outward.any() else (points, slopes)


def _natural_sizes(matrix: Tensor, constant: Tensor) -> Tensor:
    """The sizes of w at which the terms of matrix·w + constant are most alike.

    This is Curtis and Reid's scaling, a least-squares fit of logarithms, with the constant as one
    more unknown of size 1. Rescaling a coordinate rescales its size by just as much.
    """
    bordered = torch.nn.functional.pad(matrix, (0, 1, 0, 1))
    bordered[:, -1, :-1] = bordered[:, :-1, -1] = constant
    logs = bordered.abs_().log_()
    pattern = logs.isfinite().to(logs)
    normal = pattern + (pattern.sum(2) + _RIDGE).diag_embed()
    scales = torch.linalg.solve_ex(normal, -logs.nan_to_num_(0, 0, 0).sum(2))[0]
    return torch.where(pattern[:, :-1].any(2), scales[:, :-1] - scales[:, -1:], 0).exp()


def _far_out(
    form: Lagrangian, field: Field, points: Tensor, slopes: Tensor
) -> tuple[Tensor, Tensor]:
    ends = form.constraints.low.where(form.outward > 0, form.constraints.high)
    room, jacobian = (points - ends).where(form.outward != 0, 0), field.jacobian(points)
    linear, unknowns = times(jacobian, room), form.padded(points)
    at_ends = (slopes - linear).where((slopes - linear).abs() > _CANCELLED * linear.abs(), 0)
    sizes = _natural_sizes(form.jacobian(unknowns, jacobian), form.field(unknowns, at_ends))
    growth = (_BEYOND * sizes[:, : form.size] / room.abs()).nan_to_num(1, 1).clamp_min(1)
    for _ in range(_MOST_RETREATS):
        move = (growth - 1) * room
        found = field(points + move)
        # From far up an exponential, the way back would be long.
        expected = slopes.abs() + times(jacobian.abs(), move.abs())
        if (likely := (found.abs() <= _BEYOND * expected).all(1, keepdim=True)).all():
            break
        growth = growth.where(likely, growth.sqrt())
    return points + move.where(likely, 0), found.where(likely, slopes)
