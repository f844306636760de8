"""Finite games in mixed strategies."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from dmdtorch import arguments
from dmdtorch.errors import InputError
from dmdtorch.games.game import Game
from dmdtorch.geometry import Simplex


def _private_payoff(x: Tensor, y: Tensor, payoffs: Tensor) -> Tensor:
    return ((x.unsqueeze(-2) @ payoffs).squeeze(-2) * y).sum(-1)


class _SharedPayoff(nn.Module):
    """All agents hold one matrix, so a round is one product with it, not one for each agent."""

    payoffs: Tensor

    def __init__(self, payoffs: Tensor) -> None:
        super().__init__()
        self.register_buffer("payoffs", payoffs)

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return (x @ self.payoffs * y).sum(-1)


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
        _SharedPayoff(first) if shared else _private_payoff,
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
