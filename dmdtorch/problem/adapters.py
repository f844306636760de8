"""Making whatever the user wrote into a scalar function in the run's dtype."""

import copy
import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch._C import _functorch
from torch._functorch.predispatch import lazy_load_decompositions
from torch.overrides import TorchFunctionMode

from dmdtorch.errors import DmdError, InputError
from dmdtorch.problem.data import Data, map_data
from dmdtorch.problem.game import Objective

_REGISTRIES = ("_parameters", "_buffers", "_modules")


def frozen(objective: Objective, like: Tensor) -> Objective:
    """A module's private copy, in evaluation mode, so that playing leaves the original alone."""
    if not isinstance(objective, nn.Module):
        return objective
    # Weight normalisation leaves computed tensors on a module, which deepcopy would refuse.
    computed = {
        id(value): value.detach()
        for module in objective.modules()
        for value in vars(module).values()
        if isinstance(value, Tensor) and not value.is_leaf
    }
    module = copy.deepcopy(objective, computed)
    return module.to(like.device, like.dtype).eval().requires_grad_(False)


class _SameDtype(TorchFunctionMode):
    """Casts the tensors an objective has closed over, so that float32 ones meet float64 points."""

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.like = like

    def _cast(self, value: Any) -> Any:
        if isinstance(value, Tensor) and value.is_floating_point():
            return value.to(self.like.device, self.like.dtype)
        return type(value)(map(self._cast, value)) if type(value) in (list, tuple) else value

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        named = {key: self._cast(value) for key, value in (kwargs or {}).items()}
        # An in-place operation must reach its own target, not a cast copy of it.
        name = getattr(func, "__name__", "")
        in_place = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
        return func(*args[:in_place], *self._cast(args[in_place:]), **named)


def _casting(objective: Objective, x: Tensor, *rest: Any) -> Tensor:
    with _SameDtype(x):
        return objective(x, *rest)


def _squeezed(objective: Objective, x: Tensor, *rest: Any) -> Tensor:
    return objective(x, *rest).reshape(()).to(x.dtype)


def gradients(loss: Tensor, inputs: Sequence[Tensor]) -> Sequence[Tensor]:
    """Autograd's gradients, and zeros for an input that the loss does not depend on."""
    if not loss.requires_grad:
        return [torch.zeros_like(tensor) for tensor in inputs]
    found = torch.autograd.grad(loss, inputs, allow_unused=True)
    return [torch.zeros_like(t) if g is None else g for t, g in zip(inputs, found, strict=True)]


def pulled_back(
    values: Sequence[Tensor], weights: Sequence[Tensor], inputs: Sequence[Tensor]
) -> list[Tensor]:
    """`gradients` of Σ weights·values. It skips autograd.grad's checks, which are slow."""
    pairs = [pair for pair in zip(values, weights, strict=True) if pair[0].requires_grad]
    found: Sequence[Tensor | None] = [None] * len(inputs)
    if pairs:
        run = torch.autograd.Variable._execution_engine.run_backward
        found = run(*zip(*pairs, strict=True), False, False, tuple(inputs), True, False)
    return [torch.zeros_like(t) if g is None else g for t, g in zip(inputs, found, strict=True)]


def over_agents(function: Objective, x: Tensor, y: Tensor, *data: Data) -> Tensor:
    """`torch.vmap(function)(x, y, *data)`, less its search of the arguments for tensors."""
    if torch.compiler.is_compiling():
        return torch.vmap(function)(x, y, *data)
    lazy_load_decompositions()
    agents = x.shape[0]
    level = _functorch._vmap_increment_nesting(agents, "error")
    try:

        def batched(rows: Tensor) -> Tensor:
            return _functorch._add_batch_dim(rows, 0, level)

        value = function(batched(x), batched(y), *[map_data(batched, part) for part in data])
        return _functorch._remove_batch_dim(value, level, agents, 0)
    finally:
        _functorch._vmap_decrement_nesting()


@torch.enable_grad()
def _trial(objective: Objective, x: Tensor, y: Tensor, *data: Any) -> Any:
    points = [point.clone().requires_grad_() for point in (x, y)]
    value = objective(*points, *data)
    if isinstance(value, Tensor):
        gradients(value.sum(), points)
    return value


def scalar(objective: Objective, example: Sequence[Any], who: str) -> Objective:
    """`objective`, wrapped as far as it needs to be to give a 0-d tensor in the points' dtype."""
    try:
        try:
            value = _trial(objective, *example)
        except RuntimeError:
            objective = functools.partial(_casting, objective)
            value = _trial(objective, *example)
    except DmdError:
        raise
    except Exception as error:
        x, y, *data = example
        shapes = [
            {k: tuple(v.shape) for k, v in part.items()}
            if isinstance(part, dict)
            else tuple(part.shape)
            for part in data[-1:]
        ]
        with_data = f" and data of shape {shapes[0]}" if shapes else " and no data"
        advice = " Autograd cannot follow NumPy: use torch.as_tensor." * ("numpy" in str(error))
        raise InputError(
            f"{who} fails on x of shape {tuple(x.shape)}, y of shape {tuple(y.shape)}{with_data}: "
            f"{type(error).__name__}: {error}{advice}"
        ) from error
    if not isinstance(value, Tensor) or value.numel() != 1:
        found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
        raise InputError(f"{who} must return a scalar tensor for one agent; it returned {found}.")
    exact = value.ndim == 0 and value.dtype == example[0].dtype
    return objective if exact else functools.partial(_squeezed, objective)


def _blueprint(module: nn.Module) -> list[Any]:
    """All that sets modules apart, but for the values of their parameters and buffers."""
    plan: list[Any] = [(name, t.shape, t.dtype) for name, t in _weights(module).items()]
    for part in module.modules():
        own = {name: value for name, value in vars(part).items() if name not in _REGISTRIES}
        plan += [type(part), _comparable(own)]
    return plan


def _comparable(value: Any) -> Any:
    if isinstance(value, dict):
        return [(key, _comparable(item)) for key, item in value.items()]
    if isinstance(value, list | tuple):
        return [_comparable(item) for item in value]
    # Anything else, a tensor attribute or a hook say, must be the very same object.
    return value if isinstance(value, int | float | str | set | None) else ("id", id(value))


def _weights(module: nn.Module) -> dict[str, Tensor]:
    return dict(module.named_parameters()) | dict(module.named_buffers())


def _call_with(template: nn.Module, x: Tensor, y: Tensor, weights: Any, *data: Any) -> Tensor:
    return torch.func.functional_call(template, weights, (x, y, *data))


def stacked(objectives: Sequence[Objective]) -> tuple[Objective, dict[str, Tensor]] | None:
    """Modules of one architecture as a single function and their weights, agent first."""
    modules = [objective for objective in objectives if isinstance(objective, nn.Module)]
    if len(modules) < len(objectives) or not _weights(modules[0]):
        return None
    if any(_blueprint(module) != _blueprint(modules[0]) for module in modules[1:]):
        return None
    weights = list(map(_weights, modules))
    stacks = {name: torch.stack([own[name] for own in weights]) for name in weights[0]}
    return functools.partial(_call_with, modules[0]), stacks
