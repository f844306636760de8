"""The tensors that a set or a penalty was built from, for gradients to reach.

A set computes with its own copies alone. Only the equilibrium layer reads what is kept here.
"""

import copy
from typing import Any

from torch import Tensor, nn

from dmdtorch.errors import InputError


def is_learned(value: Any) -> bool:
    """A frozen parameter counts, since it may be loaded or thawed later."""
    return isinstance(value, nn.Parameter) or (isinstance(value, Tensor) and value.requires_grad)


def requires_grad(value: Any) -> bool:
    """Whether a tensor does, or any in a list of any depth."""
    if isinstance(value, list | tuple):
        return any(requires_grad(part) for part in value if not isinstance(part, float | int))
    return isinstance(value, Tensor) and value.requires_grad


class Sources:
    """A constructor's arguments: the caller's own tensors where learned, and copies of the rest."""

    def __init__(self, arguments: dict[str, Any]) -> None:
        self.arguments = {
            name: value if is_learned(value) else copy.deepcopy(value)
            for name, value in arguments.items()
        }

    def __getstate__(self) -> dict[str, Any]:
        """Autograd's graph can be neither copied nor sent, so a computed tensor becomes a leaf."""
        computed = {
            name: value.detach().requires_grad_()
            for name, value in self.arguments.items()
            if is_learned(value) and not value.is_leaf
        }
        return {"arguments": self.arguments | computed}


def of(**arguments: Any) -> Sources | None:
    """What to keep of a constructor's arguments; None if none of them is learned."""
    for name, value in arguments.items():
        if not isinstance(value, Tensor) and requires_grad(value):
            raise InputError(
                f"{name} is a list of tensors that require grad. Join them with torch.stack."
            )
    return Sources(arguments) if any(map(is_learned, arguments.values())) else None


def number(value: Any) -> Any:
    """The number in a tensor of one element. Anything else is left for its own check."""
    return value.item() if isinstance(value, Tensor) and value.numel() == 1 else value
