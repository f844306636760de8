"""Least-squares fitting of a `SaddleNet`, the same to the last bit on every run."""

from typing import Any

import torch
from torch import Tensor

from dmdtorch import arguments
from dmdtorch.errors import InputError
from dmdtorch.geometry import ModuleWeights
from dmdtorch.threads import threads

# Without it, units grow sharp to follow the noise, and gradients suffer more than values do.
_RIDGE = 1e-6
# Levenberg–Marquardt fits far closer than L-BFGS, but its steps cost the cube of the weights.
_MOST_WEIGHTS = 1000
_CHEAP_STEPS = 20
_MOST_DAMPING = 1e12
_CHUNK = 1024


def _samples(net: Any, x: Any, y: Any, values: Any) -> list[Tensor]:
    targets = arguments.finite_tensor("values", values)
    if targets.ndim == 0 or len(targets) < 2 or targets.numel() != len(targets):
        raise InputError(
            f"values has shape {tuple(targets.shape)}; give one number for each of two or more "
            "samples."
        )
    tensors = []
    for name, given, box in (("x", x, net.x_box), ("y", y, net.y_box)):
        points, wanted = arguments.finite_tensor(name, given), (len(targets), *box.shape)
        if points.shape != wanted:
            raise InputError(
                f"{name} has shape {tuple(points.shape)}; {len(targets)} samples need {wanted}."
            )
        tensors.append(points)
    return [tensor.to(net.offset) for tensor in (*tensors, targets.flatten())]


class _Residuals:
    """A net's errors on the samples, in units of its scale, as a function of one flat vector."""

    def __init__(self, net: Any, samples: list[Tensor]) -> None:
        self.weights = ModuleWeights(net, radius=1.0)
        self.samples, self.scale = samples, net.scale

    def errors(self, point: Tensor, x: Tensor, y: Tensor, values: Tensor) -> Tensor:
        return (self.weights.call(point, x, y) - values) / self.scale

    def loss(self, point: Tensor) -> Tensor:
        return self.errors(point, *self.samples).square().mean() + _RIDGE * point.square().sum()

    def normal_equations(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """Half the loss's Gauss–Newton curvature, and half its gradient."""
        count = len(self.samples[0])
        curvature, slope = torch.diag(torch.full_like(point, _RIDGE)), _RIDGE * point
        rows = torch.vmap(torch.func.grad_and_value(self.errors), in_dims=(None, 0, 0, 0))
        for chunk in zip(*(tensor.split(_CHUNK) for tensor in self.samples), strict=True):
            jacobian, errors = rows(point, *chunk)
            curvature.addmm_(jacobian.T, jacobian, alpha=1 / count)
            slope.addmv_(jacobian.T, errors, alpha=1 / count)
        return curvature, slope


def _levenberg_marquardt(residuals: _Residuals, point: Tensor, steps: int) -> Tensor:
    loss, damping = residuals.loss(point), 1.0
    identity = torch.diag(torch.ones_like(point))
    for _ in range(steps):
        curvature, slope = residuals.normal_equations(point)
        while True:
            factor, failed = torch.linalg.cholesky_ex(curvature + damping * identity)
            trial = point - torch.cholesky_solve(slope[:, None], factor)[:, 0]
            if not failed and (lower := residuals.loss(trial)) < loss:
                break
            if (damping := 3 * damping) > _MOST_DAMPING:
                return point
        point, loss, damping = trial, lower, max(damping / 3, _RIDGE / 100)
    return point


def _lbfgs(residuals: _Residuals, point: Tensor, steps: int) -> Tensor:
    point = point.clone().requires_grad_()
    optimizer = torch.optim.LBFGS(
        [point], max_iter=steps, tolerance_change=0, line_search_fn="strong_wolfe"
    )

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = residuals.loss(point)
        loss.backward()
        return loss.detach()

    optimizer.step(closure)
    return point.detach()


def _descend(net: Any, x: Tensor, y: Tensor, values: Tensor, steps: int) -> float:
    net.offset.copy_(values.mean())
    net.scale.fill_(float(values.std()) or torch.finfo(values.dtype).eps)
    residuals = _Residuals(net, [x, y, values])
    start = residuals.weights.start().to(values)
    if not residuals.loss(start).isfinite():
        raise InputError("the samples overflow the network. Check that they lie in the two sets.")
    if len(start) <= _MOST_WEIGHTS:
        point = _levenberg_marquardt(residuals, start, steps)
    else:
        point = _lbfgs(residuals, start, _CHEAP_STEPS * steps)
    net.load_state_dict(residuals.weights.module(point).state_dict())
    return float((net(x, y) - values).square().mean().sqrt())


def fit(net: Any, x: Any, y: Any, values: Any, steps: int) -> float:
    """`SaddleNet.fit`."""
    # Threads change the order of sums, and the descent magnifies that rounding into other weights.
    with threads(1), torch.no_grad():
        points, rivals, targets = _samples(net, x, y, values)
        return _descend(net, points, rivals, targets, steps)
