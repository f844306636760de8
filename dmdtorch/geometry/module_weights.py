"""A neural network's weights as a team's action."""

import copy

import torch
from torch import Tensor, nn

from dmdtorch.errors import InputError
from dmdtorch.geometry.ball import Ball


class ModuleWeights(Ball):
    """A module's trainable weights as one flat vector, within `radius` of their present values.

    The module is copied and runs in evaluation mode. Frozen weights and buffers stay as they are.

    >>> weights = ModuleWeights(nn.Linear(2, 1), radius=10.0)
    >>> weights.call(torch.tensor([1.0, 2.0, 3.0]), torch.ones(2))
    tensor([6.])
    >>> weights.module(torch.tensor([1.0, 2.0, 3.0])).bias.tolist()
    [3.0]
    """

    def __init__(self, module: nn.Module, radius: float) -> None:
        self._template = copy.deepcopy(module).eval()
        trained = {n: p for n, p in self._template.named_parameters() if p.requires_grad}
        if not trained:
            raise InputError(f"{type(module).__name__} has no trainable weights to play with.")
        self._shapes = {name: weight.shape for name, weight in trained.items()}
        center = torch.cat([weight.detach().flatten() for weight in trained.values()])
        super().__init__(center, radius)

    def _named(self, point: Tensor) -> dict[str, Tensor]:
        pieces = point.split([shape.numel() for shape in self._shapes.values()])
        pairs = zip(self._shapes.items(), pieces, strict=True)
        return {name: piece.reshape(shape) for (name, shape), piece in pairs}

    def call(self, point: Tensor, *inputs: Tensor) -> Tensor:
        """The module's output with the weights `point`; for use inside an objective."""
        fixed = {
            name: tensor.to(point) if tensor.is_floating_point() else tensor.to(point.device)
            for name, tensor in (
                *self._template.named_parameters(),
                *self._template.named_buffers(),
            )
            if name not in self._shapes
        }
        return torch.func.functional_call(self._template, fixed | self._named(point), inputs)

    def module(self, point: Tensor) -> nn.Module:
        """A new module with the weights `point`, in the dtype of the one given at first."""
        module = copy.deepcopy(self._template)
        with torch.no_grad():
            for name, weight in self._named(point).items():
                module.get_parameter(name).copy_(weight)
        return module
