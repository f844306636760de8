"""A parameter that knows its set."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from dmdtorch.errors import InputError
from dmdtorch.geometry import Geometry


class GeometricParameter(nn.Parameter):
    """A point, or a batch of points, of `geometry`; the optimizers step in that geometry.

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
        parameter = torch.Tensor._make_subclass(cls, data.detach(), requires_grad)
        parameter.geometry = geometry
        return parameter

    def __deepcopy__(self, memo: dict[int, Any]) -> "GeometricParameter":
        if id(self) not in memo:
            geometry = copy.deepcopy(self.geometry, memo)
            memo[id(self)] = GeometricParameter(self.data.clone(), geometry, self.requires_grad)
        return memo[id(self)]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return GeometricParameter, (self.data, self.geometry, self.requires_grad)
