"""What `torch.optim.LBFGS` does in a step when a parameter has a set or a penalty.

Its own iterations would leave the set, and the projection of their answer is not the answer. Here
L-BFGS seeks a zero of the residual r(p) = p − prox(p − γ·g), as the PANOC method does. Its
proposal is projected, and drawn back towards the proximal gradient step until the loss falls. So
the closure is called within the set only.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from dmdtorch.geometry import Geometry

Prox = Callable[[Geometry, Tensor, Tensor, float], Tensor]

# How much of the proposal is tried, before the proximal gradient step itself.
_SHARES = (1.0, 0.5, 0.25, 0.06)
# Armijo's usual share of the promised fall.
_FALL = 1e-4
# A loss is taken to be known to this many units in its last place.
_NOISE = 8
# The most that γ grows in one iteration, as where the loss is linear.
_GROWTH = 100


@dataclass(frozen=True)
class _Point:
    """All parameters as one vector. `value` counts the penalties, and `loss` is the closure's."""

    at: Tensor
    gradient: Tensor
    value: float
    loss: Any


class _Problem:
    def __init__(self, parameters: list[Any], closure: Callable[[], Any], prox: Prox) -> None:
        self.parameters = [parameter for parameter in parameters if parameter.requires_grad]
        self._sets = [getattr(parameter, "geometry", None) for parameter in self.parameters]
        self._closure, self._prox = torch.enable_grad()(closure), prox
        self.evaluations = 0

    def _parts(self, vector: Tensor) -> list[Tensor]:
        pieces = vector.split([parameter.numel() for parameter in self.parameters])
        return [piece.view(p.shape) for piece, p in zip(pieces, self.parameters, strict=True)]

    def move(self, vector: Tensor) -> None:
        for parameter, own, part in zip(
            self.parameters, self._sets, self._parts(vector), strict=True
        ):
            parameter.copy_(part if own is None else own.project(part))

    def evaluate(self) -> _Point:
        loss, held = self._closure(), self.parameters
        self.evaluations += 1
        slopes = [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in held]
        pairs = zip(held, self._sets, strict=True)
        penalty = sum(float(own.penalty(p).sum()) for p, own in pairs if own is not None)
        return _Point(_joined(held), _joined(slopes), float(loss) + penalty, loss)

    def residual(self, point: _Point, length: float) -> Tensor:
        triples = zip(self._sets, self._parts(point.at), self._parts(point.gradient), strict=True)
        return _joined(
            [
                length * g if own is None else p - self._prox(own, p, g, length)
                for own, p, g in triples
            ]
        )


def _joined(parts: list[Any]) -> Tensor:
    return torch.cat([part.flatten() for part in parts])


def _proposal(residual: Tensor, history: list[tuple[Tensor, Tensor]]) -> Tensor:
    """L-BFGS's two loops, over pairs of a move and the change in the residual that it made."""
    shares = []
    for move, change in reversed(history):
        shares.append(move @ residual / (move @ change))
        residual = residual - shares[-1] * change
    move, change = history[-1]
    direction = residual * (move @ change / (change @ change))
    for (move, change), share in zip(history, reversed(shares), strict=True):
        direction = direction + (share - change @ direction / (move @ change)) * move
    return direction


def _search(
    problem: _Problem, here: _Point, residual: Tensor, length: float, history: list[Any]
) -> tuple[_Point, Tensor] | None:
    """A better point and its residual. None means that `length` is too long."""
    proposal = _proposal(residual, history) if history else residual
    noise = _NOISE * torch.finfo(residual.dtype).eps * abs(here.value)
    promised = float(residual @ residual) / length
    for share in (*(_SHARES if history else ()), 0.0):
        # Added ahead of the proximal step, it leaves a coordinate on a face that it presses on.
        pushed = replace(here, gradient=here.gradient + share * (proposal - residual) / length)
        problem.move(here.at - problem.residual(pushed, length))
        there = problem.evaluate()
        if there.value <= here.value + noise and there.gradient.isfinite().all():
            left = problem.residual(there, length)
            if there.value < here.value - _FALL * promised - noise or left.norm() < residual.norm():
                return there, left
    return None


@torch.no_grad()
def step(optimizer: torch.optim.LBFGS, closure: Callable[[], Any], prox: Prox) -> Any:
    """Take the optimizer's whole step, and leave it gradients of zero, at which it stops."""
    (group,) = optimizer.param_groups
    problem, state = _Problem(group["params"], closure, prox), optimizer.state[group["params"][0]]
    history = state.setdefault("history", [])
    length = state["length"] if history else float(group["lr"])
    problem.move(_joined(problem.parameters))
    first = here = problem.evaluate()
    iterations, may_grow = 0, not history
    while iterations < group["max_iter"]:
        residual = problem.residual(here, length)
        small = max(group["tolerance_change"], length * group["tolerance_grad"])
        spent = iterations and problem.evaluations >= group["max_eval"]
        if spent or not residual.abs().max() > small:
            break
        if (found := _search(problem, here, residual, length, history)) is None:
            length, may_grow = length / 2, False
            history.clear()  # It holds for one length only.
            continue
        move, change = found[0].at - here.at, found[1] - residual
        # The residual is well scaled when the length is about the inverse of the curvature.
        ratio = float(length * (found[0].gradient - here.gradient).norm() / move.norm())
        if may_grow := may_grow and ratio < 0.5:
            length /= max(ratio, 1 / _GROWTH)
        elif move @ change > torch.finfo(move.dtype).eps ** 0.5 * move.norm() * change.norm():
            history[:] = [*history, (move, change)][-group["history_size"] :]
        here, iterations = found[0], iterations + 1
    state["length"] = length
    problem.move(here.at)
    optimizer.zero_grad(set_to_none=False)
    return first.loss
