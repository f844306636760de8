"""The directions in which a cost bends least, from differences of its gradients.

Differences need no second derivative, which custom functions often lack, and they see the cost
only inside the set, which is all that has to be convex.
"""

import math

import torch
from torch import Tensor

from dmdtorch.certify.probing import TeamCost
from dmdtorch.certify.witness import dot

_STEP = 1e-5
_LARGEST_HESSIAN = 256
_LANCZOS_STEPS = 60


def products_needed(cost: TeamCost) -> int:
    """How many Hessian-vector products `axes` takes at each point."""
    budget = cost.budget
    # A small Hessian is taken whole, in one batch: no scaling can then hide an eigenvalue.
    whole = cost.size <= min(_LARGEST_HESSIAN, 4 * budget)
    return cost.size if whole else min(_LANCZOS_STEPS, budget)


def _products(
    cost: TeamCost, points: Tensor, rivals: Tensor, slopes: Tensor, directions: Tensor
) -> tuple[Tensor, Tensor]:
    """Short moves within the set, `[points, directions, size]`, and the gradient's changes."""
    moved = cost.shift(points[:, None], _STEP * cost.reach(points)[:, None] * directions)
    changes = cost(moved, rivals[:, None])[1] - slopes[:, None]
    return moved - points[:, None], changes.nan_to_num(0, 0, 0)


def _lanczos(
    cost: TeamCost, points: Tensor, rivals: Tensor, slopes: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """The products with an orthonormal basis of each point's Krylov space."""
    reach, vector = cost.reach(points), cost.noise(len(points))
    basis, found = points.new_zeros(len(points), steps, cost.size), []
    for step in range(steps):
        vector = cost.geometry.tangent(cost.shaped(vector)).reshape(points.shape)
        for _ in range(2):
            vector = vector - ((basis[:, :step] @ vector[..., None]).mT @ basis[:, :step])[:, 0]
        basis[:, step] = torch.nn.functional.normalize(vector, eps=1e-300)
        found.append(
            _products(cost, points, rivals, slopes, math.sqrt(cost.size) * basis[:, step, None])
        )
        vector = reach * found[-1][1][:, 0]
        if not vector.any():  # The cost is linear at every point.
            break
    moves, changes = (torch.cat(parts, 1) for parts in zip(*found, strict=True))
    return moves, changes


def axes(cost: TeamCost, points: Tensor, rivals: Tensor, slopes: Tensor) -> Tensor:
    """At each point, the axes of curvature from the most concave on: `[points, axes, size]`."""
    count = products_needed(cost)
    if count == cost.size:
        moves, changes = _products(cost, points, rivals, slopes, torch.eye(count).to(points))
    else:
        moves, changes = _lanczos(cost, points, rivals, slopes, count)
    # Giving the matrix a unit diagonal keeps its signs, and takes out the coordinates' units.
    diagonal = dot(moves, changes).abs()
    floor = 1e-24 * diagonal.amax(1, keepdim=True) + 1e-200
    weights = (diagonal + floor).rsqrt()[..., None]
    bends = ((weights * moves) @ (weights * changes).mT).nan_to_num(0, 0, 0).clamp(-1e12, 1e12)
    return torch.linalg.eigh((bends + bends.mT).cpu()).eigenvectors.mT.to(moves) @ (weights * moves)
