"""Makes the optimizers of `torch.optim` respect a parameter's set and its penalty.

Projecting after the step is not enough. Adam gives every coordinate a step of about one length, so
on a simplex whose gradients share a sign the projection undoes it, and the weights never move. The
optimizer is therefore shown the gradient mapping (p − prox(p − lr·g))/lr in place of g. That is g
itself inside the set, and the projected step then rests only where p is stationary.
"""

import functools
import inspect
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, optim
from torch.optim.optimizer import (
    Optimizer,
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)

from dmdtorch.geometry import Box, Geometry, Penalised, Reals
from dmdtorch.precision import in_float64, without_autocast
from dmdtorch.problem.modules import lbfgs

# An optimizer that derives from none of these may well know about geometries.
_TORCHS = tuple(
    kind
    for kind in (getattr(optim, name) for name in optim.__all__)
    if isinstance(kind, type) and issubclass(kind, Optimizer) and kind is not Optimizer
)
# These mix the coordinates of a gradient, and their weight decay does not pass through it.
_BY_MATRIX = (optim.Adafactor, optim.Muon)
_HOOKED_STEP = Optimizer.profile_hook_step(print).__code__


def euclidean_step(geometry: Geometry, point: Tensor, gradient: Tensor, lr: float) -> Tensor:
    """The projected or proximal gradient step, whatever the set's own mirror map."""
    if isinstance(geometry, Penalised):
        return geometry.with_mirror("euclidean", force=True).step(point, gradient, lr)
    return geometry.project(point - lr * gradient)


def _constrained(optimizer: Optimizer) -> Iterator[tuple[Any, dict[str, Any]]]:
    for group in optimizer.param_groups:
        for parameter in group["params"]:
            geometry = getattr(parameter, "geometry", None)
            if isinstance(geometry, Geometry) and parameter.grad is not None:
                yield parameter, group


def _projection_suffices(optimizer: Optimizer, geometry: Geometry) -> bool:
    """Clipping each coordinate's own step, or projecting a step along the gradient, is right."""
    by_coordinate = type(optimizer) in _TORCHS and not isinstance(optimizer, _BY_MATRIX)
    along_gradient = type(optimizer) is optim.SGD and not isinstance(geometry, Penalised)
    return along_gradient or (by_coordinate and type(geometry) is Box)


@torch.no_grad()
def _map_gradients(optimizer: Optimizer) -> None:
    # GradScaler leaves it to a fused optimizer to unscale the gradients, or to skip the step.
    if getattr(optimizer, "found_inf", False):
        return
    scale = getattr(optimizer, "grad_scale", None)
    for parameter, group in _constrained(optimizer):
        geometry, lr, given = parameter.geometry, float(group["lr"]), parameter.grad
        if lr <= 0 or _projection_suffices(optimizer, geometry):
            continue
        factor = (-1 if group.get("maximize") else 1) * (1.0 if scale is None else float(scale))
        decoupled = group.get("decoupled_weight_decay") or isinstance(optimizer, _BY_MATRIX)
        # In float32, a short step would be lost in the rounding of the point.
        point, plain = geometry.project(in_float64(parameter)), in_float64(given.to_dense())
        gradient = plain / factor + (0 if decoupled else group.get("weight_decay", 0)) * point
        blocked = point - lr * gradient - euclidean_step(geometry, point, gradient, lr)
        mapped = (plain + factor * blocked / lr).to(given.dtype)
        given.copy_(mapped.to_sparse(given.sparse_dim()) if given.is_sparse else mapped)


def _is_nested(optimizer: Optimizer) -> bool:
    """Whether this is a subclass's call of `super().step()`, for which the hooks run again.

    A flag on the optimizer would stay set after a step that raises.
    """
    frame, steps = inspect.currentframe(), 0
    while frame is not None:
        steps += frame.f_code is _HOOKED_STEP and frame.f_locals.get("self") is optimizer
        frame = frame.f_back
    return steps > 1


@torch._disable_dynamo
def _prepare(optimizer: Optimizer, args: Any, kwargs: Any) -> Any:
    if _is_nested(optimizer):
        return None
    by_position = len(args) > 1 and callable(args[1])
    closure = args[1] if by_position else kwargs.get("closure")
    if closure is None:
        _map_gradients(optimizer)
        return None

    def mapped() -> Any:
        if isinstance(optimizer, optim.LBFGS):
            return lbfgs.step(optimizer, closure, euclidean_step)
        loss = closure()
        _map_gradients(optimizer)
        return loss

    if by_position:
        return (args[0], mapped, *args[2:]), kwargs
    return args, kwargs | {"closure": mapped}


@torch._disable_dynamo
@torch.no_grad()
def _project(optimizer: Optimizer) -> None:
    for parameter, _ in _constrained(optimizer):
        with without_autocast(parameter):
            parameter.copy_(parameter.geometry.project(parameter))


def _concerns_us(optimizer: Optimizer) -> bool:
    """Plain enough for torch.compile to trace, so that other optimizers' graphs stay whole."""
    for group in optimizer.param_groups:
        for parameter in group["params"]:
            if hasattr(parameter, "geometry") and type(parameter.geometry) is not Reals:
                return isinstance(optimizer, _TORCHS)
    return False


def _before_step(optimizer: Optimizer, args: Any, kwargs: Any) -> Any:
    return _prepare(optimizer, args, kwargs) if _concerns_us(optimizer) else None


def _after_step(optimizer: Optimizer, args: Any, kwargs: Any) -> None:
    if _concerns_us(optimizer):
        _project(optimizer)


@functools.cache
def watch_optimizers() -> None:
    """Register the two hooks, once. They leave every parameter with no geometry alone."""
    register_optimizer_step_pre_hook(_before_step)
    register_optimizer_step_post_hook(_after_step)
