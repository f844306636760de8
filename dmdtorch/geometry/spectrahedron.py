"""Covariances and density matrices."""

import math

import torch
from torch import Tensor

from dmdtorch import arguments
from dmdtorch.geometry import operators, sources, threshold
from dmdtorch.geometry.base import Geometry, placed_like
from dmdtorch.interior import Constraints


def _symmetric(matrix: Tensor) -> Tensor:
    return matrix / 2 + matrix.mT / 2


def _spectrum(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Rising eigenvalues and their vectors. A diverged run gets NaN, where LAPACK would raise."""
    finite = matrix.abs().amax((-2, -1), keepdim=True) < math.inf
    values, vectors = torch.linalg.eigh(_symmetric(matrix.detach()).where(finite, 0))
    return values.where(finite[..., 0], math.nan), vectors.where(finite, math.nan)


def _change(turned: Tensor, values: Tensor, shares: Tensor) -> Tensor:
    """How the projection changes with its argument, both in the basis of the eigenvectors.

    Autograd's rule for eigenvectors divides by differences of eigenvalues, which may be 0. Here
    they appear only between an eigenvalue that is kept and one that is dropped.
    """
    kept = shares > 0
    mixed = kept[..., :, None] != kept[..., None, :]
    apart = (values[..., :, None] - values[..., None, :]).where(mixed, 1)
    slopes = (shares[..., :, None] - shares[..., None, :]) / apart
    slopes = slopes.where(mixed, (kept[..., :, None] & kept[..., None, :]).to(slopes))
    rise = (turned.diagonal(0, -2, -1) * kept).sum(-1, keepdim=True) / kept.sum(-1, keepdim=True)
    return slopes * turned - torch.diag_embed(rise * kept)


class Spectrahedron(Geometry):
    """Symmetric `[dim, dim]` matrices with no negative eigenvalue and with the given trace.

    >>> Spectrahedron(2).project(torch.tensor([[1.0, 2.0], [2.0, 1.0]]))
    tensor([[0.5000, 0.5000],
            [0.5000, 0.5000]])
    """

    _stacked = ("trace",)

    def __init__(self, dim: int, trace: float | Tensor = 1.0) -> None:
        self._built_from = sources.of(dim=dim, trace=trace)
        self.dim = arguments.count("a spectrahedron's dim", dim)
        self.trace = arguments.positive("a spectrahedron's trace", sources.number(trace))
        self.shape = (self.dim, self.dim)

    def project(self, point: Tensor) -> Tensor:
        values, vectors = _spectrum(point)
        shares = threshold.project(values[..., None, :], placed_like(self.trace, point))[..., 0, :]
        nearest = _symmetric(vectors * shares[..., None, :] @ vectors.mT)
        if not operators.differentiated(point):
            return nearest
        turned = vectors.mT @ _symmetric(point - point.detach()) @ vectors
        return nearest + vectors @ _change(turned, values, shares) @ vectors.mT

    def linear_minimizer(self, direction: Tensor) -> Tensor:
        lowest = _spectrum(direction)[1][..., :1]
        return placed_like(self.trace, direction) * (lowest * lowest.mT)

    def _constraints(self) -> Constraints:
        identity = torch.eye(self.dim, dtype=torch.float64)
        above, beside = torch.triu_indices(self.dim, self.dim, 1)
        entries = identity[above, :, None] * identity[beside, None]
        rows = torch.cat([identity[None], entries - entries.mT]).flatten(1)
        rights = self.trace * (torch.arange(len(rows)) == 0).double()
        return Constraints.around(
            Spectrahedron.start(self),
            equations=(rows, rights.view(*self._agent_axis, -1)),
            matrices=((0, self.dim),),
            batch=self._agent_axis,
        )

    def tangent(self, vector: Tensor) -> Tensor:
        identity = torch.eye(self.dim, dtype=vector.dtype, device=vector.device)
        trace = (vector * identity).sum(self.axes, keepdim=True)
        return _symmetric(vector) - identity * (trace / self.dim)

    def start(self) -> Tensor:
        return torch.eye(self.dim, dtype=torch.float64) * (self.trace / self.dim)

    def __repr__(self) -> str:
        trace = "each agent's own" if self._agent_axis else self.trace
        return f"{type(self).__name__}({self.dim}, trace={trace})"
