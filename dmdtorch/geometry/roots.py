"""The multiplier of one constraint, for any penalty of which only the proximal map is known."""

from collections.abc import Callable

import torch
from torch import Tensor

from dmdtorch.geometry import operators

Excess = Callable[[Tensor], Tensor]

_MOST_TRIALS = 400


def _bracket(excess: Excess, scale: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Two multipliers on either side of the root, nearer to 0 first, and the excess at each."""
    near, at_near = torch.zeros_like(scale), excess(torch.zeros_like(scale))
    side = at_near.sign()
    far, growth = side * scale, 4.0
    for _ in range(_MOST_TRIALS):
        at_far = excess(far)
        short = (at_far * side > 0) & (far * growth).isfinite()
        if not short.any():
            break
        near, at_near = far.where(short, near), at_far.where(short, at_near)
        far, growth = (far * growth).where(short, far), min(2 * growth, 2.0**16)
    return near, at_near, far, at_far


def falling_root(excess: Excess, scale: Tensor) -> Tensor:
    """Where a continuous falling function is 0, for each row on its own.

    It changes by about 1 over `scale` where it is steepest. This is the Illinois form of false
    position, with every fourth trial a bisection.
    """
    slack = 2 * torch.finfo(scale.dtype).eps
    old, at_old, new, at_new = _bracket(excess, scale)
    for trial in range(_MOST_TRIALS):
        middle = (old + new) / 2
        going = (at_new.abs() > slack) & ((new - old).abs() > slack * (new.abs() + scale / 8))
        if not going.any():
            break
        secant = new + (old - new) * (at_new / (at_new - at_old))
        inside = (secant > old.minimum(new)) & (secant < old.maximum(new)) & (trial % 4 < 3)
        tried = secant.where(inside, middle).where(going, new)
        found = excess(tried)
        crossed = found.sign() != at_new.sign()
        old, at_old = new.where(crossed, old), at_new.where(crossed, at_old / 2)
        new, at_new = tried, found
    return new


def with_derivative(root: Tensor, excess: Excess) -> Tensor:
    """`root`, with the derivative that it has as the root of `excess`."""
    value, pull_back = torch.func.vjp(excess, root)[:2]
    return operators.implicit(root, value, -pull_back(torch.ones_like(value))[0])
