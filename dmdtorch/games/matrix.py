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
from dmdtorch.problem.sparse_payoffs import SparsePayoff, mean_of
from dmdtorch.sparse import SparseMatrix, is_sparse, unstacked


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


def _range(matrix: Any) -> float:
    return float(matrix.max() - matrix.min())


def _are_rivals(first: Any, second: Any) -> bool:
    """Whether these add up to a constant, as two players' payoffs do, with either's rows first."""
    slack = 1e-6 * _range(first)
    sums = [first + other for other in (second, second.T) if other.shape == first.shape]
    # A symmetric game such as rock-paper-scissors is its own rival.
    if not slack or (first.shape == second.shape and abs(first - second).max() <= slack):
        return False
    return any(_range(total) <= slack for total in sums)


def _warn_of_both_players(shape: tuple[int, ...], alone: str) -> None:
    """The mean of A and −A is 0, and uniform play would be certified as its equilibrium."""
    warnings.warn(
        f"the payoffs of shape {shape} look like both players' matrices, as they add "
        f"up to a constant, but are taken as {shape[0]} agents' private matrices and averaged. "
        f"Give the row player's matrix alone, {alone}.",
        DmdWarning,
        stacklevel=4,
    )


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) not in (2, 3) or 0 in shape:
        raise InputError(
            f"payoffs have shape {shape}, not [rows, columns] or [agents, rows, columns]."
        )


def _check_teams(first: tuple[int, ...], second: tuple[int, ...], rivals: bool) -> None:
    if rivals:
        raise InputError(
            "the two payoff matrices add up to a constant, so they look like both players'. "
            "Give the row player's matrix alone: `payoffs2` (team2 in a file) is team 2's own "
            "split of that same matrix, in the same sign."
        )
    if len(second) != 3 or len(first) != 3 or second[1:] != first[1:]:
        raise InputError(
            f"the teams' payoffs have shapes {first} and {second}; "
            "both must be [agents, rows, columns] with the same rows and columns."
        )


def _dense(payoffs: Any, payoffs2: Any) -> tuple[tuple[int, ...], dict[str, Any]]:
    """The payoffs' shape, and the arguments of `Game` that hold them."""
    first, second = arguments.finite_tensor("the payoff matrix", payoffs), None
    _check_shape(shape := tuple(first.shape))
    if payoffs2 is not None:
        second = arguments.finite_tensor("team 2's payoff matrices", payoffs2)
        means = [a.mean(0) if a.ndim == 3 else a for a in (first, second)]
        rivals = second.ndim in (2, 3) and second.numel() > 0 and _are_rivals(*means)
        _check_teams(shape, tuple(second.shape), rivals)
    if first.ndim == 2:
        return shape, {"objective": _SharedPayoff(first)}
    if not first[0].equal(first[-1]):
        if len(first) == 2 and _are_rivals(*first):
            _warn_of_both_players(shape, "payoffs[0]")
        # Rows that sum to a constant are usual in small games, but only with columns that do too.
        elif shape[2] == 2 and _are_rivals(*first.unbind(2)) and first.sum(1).diff().any():
            _warn_of_both_players(shape, "payoffs[..., 0]")
    return shape, {"objective": _PrivatePayoff(), "data": first, "data2": second}


def _holds_sparse(payoffs: Any) -> bool:
    return any(map(is_sparse, payoffs if isinstance(payoffs, list | tuple) else [payoffs]))


def _sparse_matrices(name: str, payoffs: Any) -> tuple[tuple[int, ...], list[SparseMatrix]]:
    """The shape of one matrix, a stack or a list, and each of its matrices."""
    if not _holds_sparse(payoffs):
        payoffs = arguments.finite_tensor(name, payoffs)
    if not isinstance(payoffs, list | tuple):
        _check_shape(shape := tuple(payoffs.shape))
        if len(shape) == 2:
            return shape, [SparseMatrix.of(name, payoffs)]
        payoffs = unstacked(payoffs) if is_sparse(payoffs) else payoffs
    found = [SparseMatrix.of(f"{name} of agent {i}", own) for i, own in enumerate(payoffs)]
    for agent, own in enumerate(found):
        if own.shape != found[0].shape:
            raise InputError(
                f"{name} has shape {tuple(found[0].shape)} for agent 0 and {tuple(own.shape)} for "
                f"agent {agent}. Give every agent the same rows and columns."
            )
    _check_shape(shape := (len(found), *found[0].shape))
    return shape, found


def _sparse(payoffs: Any, payoffs2: Any) -> tuple[tuple[int, ...], dict[str, Any]]:
    """`_dense` for payoffs of which any matrix is sparse."""
    shape, first = _sparse_matrices("the payoff matrix", payoffs)
    second: list[SparseMatrix] = []
    if payoffs2 is not None:
        other, second = _sparse_matrices("team 2's payoff matrix", payoffs2)
        _check_teams(shape, other, _are_rivals(mean_of(first), mean_of(second)))
    if len(shape) == 2:
        return shape, {"objective": SparsePayoff(first[0])}
    if len(first) == 2 and _are_rivals(*(own.scipy() for own in first)):
        _warn_of_both_players(shape, "payoffs[0]")
    teams = [[SparsePayoff(own) for own in team] for team in (first, second)]
    return shape, {"objective": teams[0], "objective2": teams[1] or None}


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
        payoffs: `[rows, columns]`, which all agents share, or `[agents, rows, columns]`. A sparse
            array of SciPy or torch, or a list with one matrix for each agent, stays sparse.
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
    sparse = _holds_sparse(payoffs) or _holds_sparse(payoffs2)
    shape, held = _sparse(payoffs, payoffs2) if sparse else _dense(payoffs, payoffs2)
    return Game(
        **held,
        x=Simplex(shape[-2]),
        y=Simplex(shape[-1]),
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
