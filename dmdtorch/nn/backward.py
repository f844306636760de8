"""Attaching an equilibrium to autograd's graph, and saying when its gradient is unreliable."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from dmdtorch.errors import DmdWarning, InputError, NumericalError
from dmdtorch.geometry import Geometry
from dmdtorch.nn import learned_sets
from dmdtorch.nn.flat_games import Derivatives, Mean
from dmdtorch.nn.implicit import Conditions

Names = Callable[[Tensor], str]
"""From a mask of the games, what a message calls their equilibria."""


class _FirstOrderOnly(torch.autograd.Function):
    """Passes a gradient on, and refuses to be differentiated in its turn."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *inputs: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        raise InputError("an EquilibriumLayer has first derivatives only.")


def _warn(conditions: Conditions, converged: Tensor, crowded: Tensor, names: Names) -> None:
    """Give each game's first reason, if it has any, why its gradient cannot be trusted."""
    kinked = ~conditions.hold
    doubts = {
        "the solve did not converge. Give it more steps, or a larger tol": ~converged,
        "autograd's gradient of the objective does not balance at the answer, which happens on a "
        "kink. Smooth the objective, or pass an absolute value as x_penalty=L1(…)": kinked,
        "the equilibrium is not locally unique, or too nearly so to tell. A small strictly convex "
        "cost for each team makes it unique": ~conditions.regular,
        "the equilibrium lies on a face of its set that it is about to leave, so it has only "
        "one-sided derivatives and may not be locally unique": ~conditions.smooth,
        "more constraints meet at the equilibrium than it takes to fix it, so it has only "
        "one-sided derivatives in the tensors of its sets": crowded,
    }
    left = torch.ones_like(converged)
    for doubt, games in doubts.items():
        if (games & left).any():
            message = f"the gradient through {names(games & left)} is unreliable: {doubt}."
            warnings.warn(message, DmdWarning, stacklevel=3)
        left &= ~games


class _Implicit(torch.autograd.Function):
    """The answer as a function of ∇U there, through which alone the data acts on it."""

    @staticmethod
    def forward(ctx: Any, slope: Tensor, answers: Tensor, *context: Any) -> Tensor:
        ctx.context = context
        ctx.save_for_backward(slope)
        return answers.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        conditions, *_, names = ctx.context
        with torch.no_grad():
            _warn(*ctx.context)
            pulled = conditions.pull_back(gradient.detach())
        if (lost := gradient.isfinite().all(1) & ~pulled.isfinite().all(1)).any():
            raise NumericalError(
                f"the gradient through {names(lost)} is not finite. The objective needs finite "
                "second derivatives at the answer."
            )
        pulled = _FirstOrderOnly.apply(pulled, gradient, *ctx.saved_tensors)
        return pulled, None, *(None for _ in ctx.context)


def differentiable(
    answers: Tensor,
    mean: Mean,
    sets: Sequence[Geometry],
    conditions: Conditions,
    converged: Tensor,
    names: Names,
) -> Tensor:
    """`answers`, with gradients to whatever requires them in U and in the caller's `sets`."""
    sizes, inner = [own.size for own in sets], conditions.poles.inner
    wholes = (answers, conditions.scale, conditions.reach)
    parts = zip(sets, *(whole.split(sizes, 1) for whole in wholes), strict=True)
    faces = [learned_sets.face(*team) for team in parts]

    def each(function: Callable[..., Any], points: Tensor) -> list[Any]:
        return list(map(function, sets, points.split(sizes, 1), faces))

    def value(points: Tensor) -> Tensor:
        points = torch.cat(each(learned_sets.carried, points), 1)
        x_cost, y_cost = each(learned_sets.l1_cost, points)
        return mean(points) + mean.actions.signs[0] * (x_cost - y_cost)

    if not value(inner).requires_grad:
        return answers
    crowded = torch.stack(list(map(learned_sets.breaks_up, sets, faces))).any(0)
    slope = Derivatives(value, inner).slope
    answers = _Implicit.apply(slope, answers, conditions, converged, crowded, names)
    return torch.cat(each(learned_sets.carried, answers), 1)
