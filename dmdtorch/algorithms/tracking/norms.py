"""Small pieces that tracking's step rules share. A number for each agent is `[agents, 1]`."""

from typing import Any

import torch
from torch import Tensor

from dmdtorch.geometry import Geometry, Penalised, Product


def total(rows: Any) -> Any:
    """The sum over each agent's coordinates, for one team or a pair."""
    return rows.flatten(1).sum(1, keepdim=True)


def squared(vector: Any, steps: Any) -> Any:
    """Each agent's squared length of a move, in the metric of its steps."""
    return total(vector * (vector / steps))


def columns(rows: Any, count: int) -> list[Any]:
    """The last `count` columns of a message, for one team or a pair."""
    return [rows[:, start : start + 1 or None] for start in range(-count, 0)]


def along_face(geometry: Geometry, gradient: Tensor, weights: Tensor) -> Tensor:
    """`gradient` less its part normal to the set, as seen by the coordinates that have weight.

    On a simplex that is their weighted mean. It moves nothing, so it must not count as curvature.
    """
    if isinstance(geometry, Penalised):
        return along_face(geometry.plain, gradient, weights)
    if isinstance(geometry, Product):
        return geometry._by_part(along_face, gradient, weights)
    if type(geometry).tangent is Geometry.tangent:
        return gradient
    limits, whole = torch.finfo(gradient.dtype), gradient * weights
    normal = whole - geometry.tangent(whole)
    size, scale = (part.abs().amax(geometry.axes, keepdim=True) for part in (normal, whole))
    # A normal that is mostly rounding points anywhere, and would take away a part of the tangent.
    normal = torch.where(size > limits.eps**0.5 * scale, normal / size.clamp_min(limits.tiny), 0)
    weighted = normal * weights
    along, full = ((weighted * own).sum(geometry.axes, keepdim=True) for own in (gradient, normal))
    return gradient - along / full.clamp_min(limits.tiny) * normal


def on_grid(values: Any, points: int) -> Any:
    """The nearest of `points` values to each factor of e.

    The step rules feed on their own results, and would magnify rounding. On a grid, every engine
    and every number of ranks still arrives at the same steps.
    """
    return ((values.log() * points).round() / points).exp()
