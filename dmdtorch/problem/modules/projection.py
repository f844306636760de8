"""Makes the optimizers of `torch.optim` respect a parameter's set and its penalty.

Projecting after the step is not enough. Adam gives every coordinate a step of about one length, so
on a simplex whose gradients share a sign the projection undoes it, and the weights never move. The
optimizer is therefore shown the gradient mapping (p − prox(p − lr·g))/lr in place of g. That is g
itself inside the set, and the projected step then rests only where p is stationary.
"""

import functools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.optim import LBFGS, Optimizer
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)

from dmdtorch.geometry import Box, Geometry, Penalised
from dmdtorch.precision import in_float64


def euclidean_step(geometry: Geometry, point: Tensor, gradient: Tensor, lr: float) -> Tensor:
    """The projected or proximal gradient step, whatever the set's own mirror map."""
    if isinstance(geometry, Penalised):
        return geometry.with_mirror("euclidean", force=True).step(point, gradient, lr)
    return geometry.project(point - lr * gradient)


def _constrained(optimizer: Optimizer) -> Iterator[tuple[Any, dict[str, Any]]]:
    # An optimizer from anywhere else may well know about geometries.
    if type(optimizer).__module__.startswith("torch.optim."):
        for group in optimizer.param_groups:
            for parameter in group["params"]:
                geometry = getattr(parameter, "geometry", None)
                if isinstance(geometry, Geometry) and parameter.grad is not None:
                    yield parameter, group


@torch.no_grad()
def _map_gradients(optimizer: Optimizer) -> None:
    for parameter, group in _constrained(optimizer):
        geometry, lr = parameter.geometry, float(group["lr"])
        # Clipping to a box, or projecting a step along the gradient, is right as it is.
        exact = type(geometry) is Box or type(optimizer) is torch.optim.SGD
        if lr > 0 and (isinstance(geometry, Penalised) or not exact):
            sign = -1 if group.get("maximize") else 1
            # In float32, a short step would be lost in the rounding of the point.
            point, gradient = in_float64(parameter), sign * in_float64(parameter.grad)
            point = geometry.project(point)
            blocked = point - lr * gradient - euclidean_step(geometry, point, gradient, lr)
            parameter.grad.copy_(sign * (gradient + blocked / lr))


def _before_step(optimizer: Optimizer, args: Any, kwargs: Any) -> Any:
    # A line search needs the true gradient of the loss that it is given.
    if isinstance(optimizer, LBFGS):
        return None
    closure = args[1] if len(args) > 1 else kwargs.get("closure")
    if closure is None or not type(optimizer).__module__.startswith("torch.optim."):
        _map_gradients(optimizer)
        return None

    def mapped() -> Any:
        loss = closure()
        _map_gradients(optimizer)
        return loss

    return args[:1], kwargs | {"closure": mapped}


@torch.no_grad()
def _after_step(optimizer: Optimizer, args: Any, kwargs: Any) -> None:
    for parameter, _ in _constrained(optimizer):
        parameter.copy_(parameter.geometry.project(parameter))


@functools.cache
def watch_optimizers() -> None:
    """Register the two hooks, once. They leave every parameter with no geometry alone."""
    register_optimizer_step_pre_hook(_before_step)
    register_optimizer_step_post_hook(_after_step)
