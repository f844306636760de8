"""A set's Euclidean proximal step, and its derivative, whatever the set's own mirror map."""

import torch
from torch import Tensor

from dmdtorch.geometry import Geometry, Penalised

# Differences are taken this far, as a share of each coordinate's scale.
_NEAR, _DIFFERENCE = 1e-7, 1e-6


class _Projecting(Geometry):
    """A set without its mirror map."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry, self.shape = geometry, tuple(geometry.shape)
        self.bounded, self.nonnegative = geometry.bounded, geometry.nonnegative

    def project(self, point: Tensor) -> Tensor:
        return self.geometry.project(point)

    def linear_minimizer(self, direction: Tensor) -> Tensor:
        return self.geometry.linear_minimizer(direction)


def euclidean(geometry: Geometry) -> Geometry:
    """The same set and penalty, with projected or proximal gradient steps."""
    if isinstance(geometry, Penalised):
        plain = euclidean(geometry.plain)
        return geometry if plain is geometry.plain else plain.penalised(geometry.term)
    geometry = geometry.with_mirror("euclidean", force=True)
    # A user's set may have a mirror map that it offers no choice about.
    first, second = geometry.sample(2, torch.Generator().manual_seed(0))
    stepped = geometry.step(first, first - second, 1.0)
    same = (stepped - second).abs().max() <= 1e-9 * torch.stack([first, second]).abs().max()
    return geometry if same else _Projecting(geometry)


class ProxDerivative:
    """The step from `point` against `gradient`, and how it answers a change in the gradient.

    With d = √steps, calling this applies M = −d⁻¹·∂step/∂gradient·d⁻¹. M is symmetric, with
    eigenvalues from 0 to 1; on a flat face of the set it projects onto that face. All tensors have
    a leading axis of games.

    Args:
        scale: a length for each coordinate, against which a change counts as small.
        reach: the same, or less where the cost changes its shape within that length.

    Attributes:
        moved: where the step ends.
        smooth: whether the step is differentiable here. It is not if it only just reaches a face.
        exact: whether autograd gives M. A set may project by bisection, say, or through NumPy, and
            M is then taken from differences.
    """

    def __init__(
        self,
        geometry: Geometry,
        point: Tensor,
        gradient: Tensor,
        steps: Tensor,
        scale: Tensor,
        reach: Tensor,
    ) -> None:
        self._geometry, self._point, self._gradient = geometry, point, gradient
        self._steps, self._root, self._scale, self._reach = steps, steps.sqrt(), scale, reach
        self.moved = self._step(0.0)
        generator = torch.Generator().manual_seed(0)
        draws = torch.rand(2, *geometry.shape, generator=generator).to(point)
        shift = _NEAR * reach * (1 + draws[0]) * (draws[1] - 0.5).sign()
        ahead, behind = self._step(shift) - self.moved, self.moved - self._step(-shift)
        self.smooth = self._small(ahead - behind, 1e-2)
        try:
            with torch.enable_grad():
                self._input = gradient.clone().requires_grad_()
                self._output = geometry.scaled_step(point, self._input, steps)
            change = self._root * self._by_autograd(shift / self._root)
            agrees = self._small(change - (ahead + behind) / 2, 1e-4)
            self.exact = change.isfinite().flatten(1).all(1) & (agrees | ~self.smooth)
        except Exception:
            self.exact = torch.zeros_like(self.smooth)

    def _step(self, shift: Tensor | float) -> Tensor:
        gradient = self._gradient - shift / self._steps
        return self._geometry.scaled_step(self._point, gradient, self._steps).detach()

    def _small(self, change: Tensor, share: float) -> Tensor:
        return (change.abs() <= share * _NEAR * self._scale).flatten(1).all(1)

    def _by_autograd(self, vector: Tensor) -> Tensor:
        weights = vector / self._root
        (pulled,) = torch.autograd.grad(self._output, self._input, weights, retain_graph=True)
        return -pulled / self._root

    def _by_differences(self, vector: Tensor) -> Tensor:
        shift = self._root * vector
        largest = (shift / self._reach).abs().amax(self._geometry.axes, keepdim=True)
        length = _DIFFERENCE / largest.clamp_min(1e-100)
        ahead, behind = self._step(length * shift), self._step(-length * shift)
        return (ahead - behind) / (2 * length * self._root)

    def __call__(self, vector: Tensor) -> Tensor:
        if self.exact.all():
            return self._by_autograd(vector)
        found = self._by_differences(vector)
        if self.exact.any():
            found[self.exact] = self._by_autograd(vector)[self.exact]
        return found
