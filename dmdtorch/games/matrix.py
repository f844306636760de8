"""Finite games in mixed strategies."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from dmdtorch import arguments
from dmdtorch.errors import InputError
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
        if second.ndim != 3 or first.ndim != 3 or second.shape[1:] != first.shape[1:]:
            raise InputError(
                f"the teams' payoffs have shapes {tuple(first.shape)} and {tuple(second.shape)}; "
                "both must be [agents, rows, columns] with the same rows and columns."
            )
    shared = first.ndim == 2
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
        convex=True,
    )
