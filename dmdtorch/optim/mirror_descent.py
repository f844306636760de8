"""The paper's two algorithms as optimizers."""

from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from dmdtorch.errors import InputError
from dmdtorch.geometry import Geometry, Penalised, Private, Simplex
from dmdtorch.optim.base import GeometricOptimizer


class MirrorDescent(GeometricOptimizer):
    """Algorithm 1: p ← argmin over x of lr·⟨p.grad, x⟩ + D(x, p), in p's own geometry.

    Args:
        params: `GeometricParameter`s, such as an `Arena`'s, or groups of them.
        lr: the step size α.

    >>> import torch, dmdtorch as dmd
    >>> p = dmd.nn.GeometricParameter(torch.tensor([0.5]), dmd.Box(0, 1))
    >>> p.sum().backward()
    >>> MirrorDescent([p], lr=2.0).step()
    >>> p.tolist()
    [0.0]
    """

    def __init__(self, params: ParamsT, lr: float = 1.0) -> None:
        super().__init__(params, {"lr": lr})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        try:
            for parameter in self.param_groups[-1]["params"]:
                self._geometry(parameter)
        except InputError:
            self.param_groups.pop()
            raise

    def _geometry(self, parameter: Any) -> Geometry:
        if not isinstance(getattr(parameter, "geometry", None), Geometry):
            raise InputError(
                f"a parameter of shape {tuple(parameter.shape)} has no geometry. "
                "Make it a dmdtorch.nn.GeometricParameter."
            )
        return parameter.geometry

    def moved(self, parameter: Any, gradient: Tensor, group: dict[str, Any]) -> Tensor:
        return self._geometry(parameter).step(parameter, gradient, group["lr"])


class MultiplicativeWeights(MirrorDescent):
    """Algorithm 2: p ← p·exp(−lr·p.grad), rescaled to the simplex.

    The parameters must lie on simplices; one with no geometry is taken to hold probabilities
    along its last axis.
    """

    def _geometry(self, parameter: Any) -> Geometry:
        geometry = getattr(parameter, "geometry", None) or Simplex(parameter.shape[-1])
        simplex = geometry.plain if isinstance(geometry, Penalised) else geometry
        if isinstance(simplex, Private) and isinstance(simplex.parts[0], Simplex):
            return geometry.with_mirror("entropy", force=True)
        if not isinstance(simplex, Simplex):
            raise InputError(
                f"MultiplicativeWeights needs a simplex, not {geometry!r}. Use MirrorDescent."
            )
        if simplex.entropic:
            return geometry
        simplex = Simplex(simplex.dim, simplex.total)
        return simplex.penalised(geometry.term) if isinstance(geometry, Penalised) else simplex
