"""Between the tensors that autograd knows and the rows that a round plays with."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from dmdtorch.problem.modules.weights import Weights, flattened, unflattened


class Stacks:
    """One team's parameters and buffers, each `[agents, …]`, read and written as one tensor.

    Args:
        like: has that tensor's dtype and device.
    """

    def __init__(self, weights: Weights, rows: int, like: Tensor) -> None:
        self.weights, self.like, self._rows = weights, like, rows

    def joined(self, tensors: Weights) -> Tensor:
        """Tensors with the weights' names and shapes, as a new one of flat rows."""
        return flattened(tensors, self._rows, self.like)

    def parted(self, rows: Tensor) -> Weights:
        """The inverse of `joined`, for any number of rows."""
        return unflattened(rows, self.weights)

    def _beside(self, rows: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        return zip(self.weights.values(), self.parted(rows).values(), strict=True)

    @property
    def parameters(self) -> Weights:
        return {name: own for name, own in self.weights.items() if isinstance(own, nn.Parameter)}

    @property
    def trained(self) -> Weights:
        return {name: own for name, own in self.weights.items() if own.requires_grad}

    @property
    def versions(self) -> list[int]:
        """These change with every write."""
        return [stack._version for stack in self.weights.values()]

    def read(self) -> Tensor:
        return self.joined(self.weights).detach()

    def write(self, rows: Tensor) -> None:
        for stack, values in self._beside(rows):
            stack.detach().copy_(values)

    def put_back(self, rows: Tensor, unless: Tensor) -> None:
        """Write some agents' rows, without voiding a graph that another optimizer still needs."""
        for stack, values in self._beside(rows):
            kept = unless.to(stack.device).view(-1, *[1] * (stack.ndim - 1))
            stack.data.copy_(stack.data.where(kept, values))

    def gradient(self, found: dict[str, Any] | None = None) -> Tensor:
        """The gradients in `found`, by default the weights' own, as one. A missing one is 0."""
        found = {name: own.grad for name, own in self.weights.items()} if found is None else found
        return self.joined(
            {
                name: torch.zeros_like(own) if found.get(name) is None else found[name].to_dense()
                for name, own in self.weights.items()
            }
        )

    def zero_grad(self) -> None:
        for stack in self.weights.values():
            stack.grad = None
