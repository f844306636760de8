"""A parameter that knows its set."""

import contextlib
import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from dmdtorch.errors import InputError
from dmdtorch.geometry import Geometry
from dmdtorch.problem.modules import projection


def _keeping_geometry(conversion: Callable[..., Any]) -> Callable[..., Any]:
    """A method by which modules convert their parameters, made to hand on the geometry.

    Under its `__future__` flags, and between some devices, torch rebuilds a parameter from the
    converted tensor's `detach()`.
    """

    def convert(self: "GeometricParameter", *args: Any, **kwargs: Any) -> Any:
        converted = conversion(self, *args, **kwargs)
        rebuilds = isinstance(converted, Tensor) and (
            torch.__future__.get_swap_module_params_on_conversion()
            or torch.__future__.get_overwrite_module_params_on_conversion()
            or not torch._has_compatible_shallow_copy_type(self, converted)
        )
        if torch.is_grad_enabled() or not rebuilds:
            return converted
        rebuild = functools.partial(GeometricParameter, converted.detach(), self.geometry, False)
        carrier = rebuild()
        vars(carrier)["detach"] = rebuild
        return carrier

    return convert


class GeometricParameter(nn.Parameter):
    """A point, or a batch of points, of `geometry`; the optimizers step in that geometry.

    Those of `dmdtorch.optim` take its mirror step, and those of `torch.optim` a projected step.

    >>> from dmdtorch import Simplex
    >>> copy.deepcopy(GeometricParameter(torch.ones(2) / 2, Simplex(2))).geometry
    Simplex(2, total=1.0, mirror=None)
    """

    geometry: Geometry

    def __new__(cls, data: Tensor, geometry: Geometry, requires_grad: bool = True) -> Any:
        if data.shape[data.ndim - len(geometry.shape) :] != tuple(geometry.shape):
            raise InputError(
                f"a tensor of shape {tuple(data.shape)} holds no points of {geometry!r}."
            )
        projection.watch_optimizers()
        _watch_modules()
        kind = _OnMeta if data.is_meta and cls is GeometricParameter else cls
        parameter = torch.Tensor._make_subclass(kind, data.detach(), requires_grad)
        parameter.geometry = geometry
        return parameter

    def module_load(self, other: Tensor, assign: bool = False) -> Tensor:
        return GeometricParameter(super().module_load(other, assign), self.geometry)

    def __deepcopy__(self, memo: dict[int, Any]) -> "GeometricParameter":
        if id(self) not in memo:
            geometry = copy.deepcopy(self.geometry, memo)
            memo[id(self)] = GeometricParameter(self.data.clone(), geometry, self.requires_grad)
        return memo[id(self)]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return GeometricParameter, (self.data, self.geometry, self.requires_grad)


for _name in "to", "type", "half", "bfloat16", "float", "double", "cpu", "cuda", "share_memory_":
    setattr(GeometricParameter, _name, _keeping_geometry(getattr(Tensor, _name)))


class _OnMeta(GeometricParameter):
    """One without values. `Module.to_empty` calls none of its methods, but `torch.empty_like`."""

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunctionSubclass():
            call = _keeping_geometry(func) if func is torch.empty_like and args else func
            return call(*args, **kwargs or {})


def _assign_with_geometry(
    module: nn.Module, state: Any, prefix: str, metadata: Any, *_: Any
) -> None:
    """With `assign=True`, torch makes a plain parameter of whatever is not one yet."""
    for name, own in module._parameters.items() if metadata.get("assign_to_params_buffers") else ():
        stored = state.get(prefix + name)
        if isinstance(own, GeometricParameter) and getattr(stored, "shape", None) == own.shape:
            state[prefix + name] = GeometricParameter(stored, own.geometry)


def _on_registration(module: nn.Module, name: str, parameter: Any) -> None:
    if isinstance(parameter, GeometricParameter):
        known = (getattr(own, "hook", own) for own in module._load_state_dict_pre_hooks.values())
        if _assign_with_geometry not in known:
            module.register_load_state_dict_pre_hook(_assign_with_geometry)


@functools.cache
def _watch_modules() -> None:
    nn.modules.module.register_module_parameter_registration_hook(_on_registration)


@contextlib.contextmanager
def geometries_kept(module: nn.Module) -> Iterator[None]:
    """Give back their geometry to the parameters that a conversion makes plain."""
    held = [
        (part, name, parameter.geometry)
        for part in module.modules()
        for name, parameter in part._parameters.items()
        if isinstance(parameter, GeometricParameter)
    ]
    yield
    for part, name, geometry in held:
        # In place, since an optimizer may hold this very object.
        restored: Any = part._parameters[name]
        if not isinstance(restored, GeometricParameter):
            restored.__class__, restored.geometry = GeometricParameter, geometry
