"""The hooks on a user's parameters, called for each agent with that agent's own gradient."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

Hooks = Sequence[Sequence[Callable[[Tensor], Any]]]
"""For each agent, in the order of their calls."""


def _on_gradient(hooks: Hooks, gradient: Tensor) -> Tensor:
    rows = list(gradient.unbind())
    for agent, own in enumerate(hooks):
        for hook in own:
            if (changed := hook(rows[agent])) is not None:
                rows[agent] = changed
    return torch.stack(rows)


def _after_accumulating(hooks: Hooks, stack: Any) -> None:
    rows = [nn.Parameter(row) for row in stack.detach()]
    for row, gradient, own in zip(rows, stack.grad, hooks, strict=True):
        row.grad = gradient
        for hook in own:
            hook(row)
    left = [row.grad for row in rows if row.grad is not None]
    stack.grad = torch.stack(left) if len(left) == len(rows) else None


def hand_on_hooks(parameters: Sequence[Tensor], stack: Tensor) -> None:
    """Give `stack` the hooks of the parameters that its rows were copied from."""
    if not stack.requires_grad:
        return
    for kind, register, call in (
        ("_backward_hooks", stack.register_hook, _on_gradient),
        (
            "_post_accumulate_grad_hooks",
            stack.register_post_accumulate_grad_hook,
            _after_accumulating,
        ),
    ):
        hooks = [list((getattr(own, kind) or {}).values()) for own in parameters]
        if any(hooks):
            register(functools.partial(call, hooks))
