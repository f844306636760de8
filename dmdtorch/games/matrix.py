"""Finite games in mixed strategies."""

import warnings
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from dmdtorch import arguments
from dmdtorch.errors import DmdWarning, InputError
from dmdtorch.geometry import Simplex
from dmdtorch.problem.bilinear import Bilinear
from dmdtorch.problem.game import Game


class _PrivatePayoff(Bilinear):
    def times_y(self, y: Tensor, *data: Any) -> Tensor:
        return (y.unsqueeze(-2) @ data[0].mT).squeeze(-2)

    def x_times(self, x: Tensor, *data: Any) -> Tensor:
        return (x.unsqueeze(-2) @ data[0]).squeeze(-2)


class _SharedPayoff(Bilinear):
    """All agents hold one matrix, so a round is one product with it, not one for each agent."""

    payoffs: Tensor

    def __init__(self, payoffs: Tensor) -> None:
        super().__init__()
        self.register_buffer("payoffs", payoffs)

    def times_y(self, y: Tensor, *data: Any) -> Tensor:
        return y @ self.payoffs.T

    def x_times(self, x: Tensor, *data: Any) -> Tensor:
        return x @ self.payoffs


def _are_rivals(first: Tensor, second: Tensor) -> bool:
    """Whether these add up to a constant, as two players' payoffs do, with either's rows first."""
    slack = 1e-6 * (first.max() - first.min())
    sums = [first + other for other in (second, second.T) if other.shape == first.shape]
    # A symmetric game such as rock-paper-scissors is its own rival.
    if not slack or (first.shape == second.shape and (first - second).abs().max() <= slack):
        return False
    return any(total.max() - total.min() <= slack for total in sums)


def _warn_of_both_players(stack: Tensor) -> None:
    """The mean of A and −A is 0, and uniform play would be certified as its equilibrium."""
    if len(stack) == 2 and _are_rivals(*stack):
        alone = "payoffs[0]"
    # Rows that sum to a constant are usual in small games, but only with columns that do too.
    elif stack.shape[2] == 2 and _are_rivals(*stack.unbind(2)) and stack.sum(1).diff().any():
        alone = "payoffs[..., 0]"
    else:
        return
    warnings.warn(
        f"the payoffs of shape {tuple(stack.shape)} look like both players' matrices, as they add "
        f"up to a constant, but are taken as {len(stack)} agents' private matrices and averaged. "
        f"Give the row player's matrix alone, {alone}.",
        DmdWarning,
        stacklevel=3,
    )


def matrix(
    payoffs: Any,
    payoffs2: Any = None,
    *,
    agents: int | Sequence[int] | None = None,
    maximize: bool = True,
    row_names: Sequence[str] | None = None,
    column_names: Sequence[str] | None = None,
    x0: Any = None,
    y0: Any = None,
) -> Game:
    """U(x, y) = xᵀAy on two simplices, with A the mean of the agents' matrices.

    Args:
        payoffs: `[rows, columns]`, which all agents share, or `[agents, rows, columns]`.
        payoffs2: team 2's private matrices, with the same mean; by default team 1's.
        agents: the teams' sizes for a shared matrix; by default the network's.
        maximize: whether the entries are the row team's gain, rather than its loss.
        row_names: the names of team 1's actions.
        column_names: the names of team 2's actions.
        x0: where team 1 starts; by default, uniform.
        y0: where team 2 starts.

    >>> from dmdtorch import solve
    >>> round(solve(matrix([[1, 2], [3, 1]], maximize=False)).value, 6)
    1.666667
    """
    first = arguments.finite_tensor("the payoff matrix", payoffs)
    if first.ndim not in (2, 3) or first.numel() == 0:
        raise InputError(
            f"payoffs have shape {tuple(first.shape)}, not [rows, columns] or "
            "[agents, rows, columns]."
        )
    second = None
    if payoffs2 is not None:
        second = arguments.finite_tensor("team 2's payoff matrices", payoffs2)
        means = [a.mean(0) if a.ndim == 3 else a for a in (first, second)]
        if second.ndim in (2, 3) and second.numel() and _are_rivals(*means):
            raise InputError(
                "the two payoff matrices add up to a constant, so they look like both players'. "
                "Give the row player's matrix alone: `payoffs2` (team2 in a file) is team 2's own "
                "split of that same matrix, in the same sign."
            )
        if second.ndim != 3 or first.ndim != 3 or second.shape[1:] != first.shape[1:]:
            raise InputError(
                f"the teams' payoffs have shapes {tuple(first.shape)} and {tuple(second.shape)}; "
                "both must be [agents, rows, columns] with the same rows and columns."
            )
    shared = first.ndim == 2
    if not shared and not first[0].equal(first[-1]):
        _warn_of_both_players(first)
    return Game(
        _SharedPayoff(first) if shared else _PrivatePayoff(),
        x=Simplex(first.shape[-2]),
        y=Simplex(first.shape[-1]),
        data=None if shared else first,
        data2=second,
        maximize=maximize,
        agents=agents,
        x0=x0,
        y0=y0,
        x_names=row_names,
        y_names=column_names,
        batched=True,
        linear_in_data=True,
        convex="construction",
    )
