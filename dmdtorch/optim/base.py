"""What the optimizers share."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from dmdtorch import arguments
from dmdtorch.errors import NumericalError


class GeometricOptimizer(torch.optim.Optimizer):
    """Runs the closure, refuses gradients that are not finite, and moves each parameter."""

    def __init__(self, params: ParamsT, defaults: dict[str, Any]) -> None:
        # OneCycleLR and CyclicLR refuse an optimizer with no momentum to cycle. No step reads it.
        super().__init__(params, {"momentum": 0.0} | defaults)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        arguments.positive("lr", float(param_group.get("lr", self.defaults["lr"])))
        super().add_param_group(param_group)

    def moved(self, parameter: Any, gradient: Tensor, group: dict[str, Any]) -> Tensor:
        """The parameter's next value."""
        raise NotImplementedError

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Step every parameter that has a gradient. `closure` recomputes and returns the loss."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        due = [
            (p, group) for group in self.param_groups for p in group["params"] if p.grad is not None
        ]
        for number, (parameter, _) in enumerate(due):
            if not parameter.grad.sum().isfinite() and len(
                bad := (~parameter.grad.to_dense().isfinite()).nonzero()
            ):
                raise NumericalError(
                    f"the gradient of parameter {number} is not finite in row {bad[0, 0]}; "
                    "no parameter was changed."
                )
        self.move(due)
        return loss

    def move(self, due: Sequence[tuple[Any, dict[str, Any]]]) -> None:
        """Move the parameters that have a gradient, each of which comes with its group."""
        for parameter, group in due:
            parameter.copy_(self.moved(parameter, parameter.grad.to_dense(), group))
