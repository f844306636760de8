"""A matrix game with sparse payoffs: one matrix that all agents share, or one for each."""

from collections.abc import Sequence
from typing import Any

from scipy import sparse
from torch import Tensor

from dmdtorch.problem.bilinear import Bilinear
from dmdtorch.problem.costs import Costs
from dmdtorch.problem.data import Data
from dmdtorch.sparse import SparseMatrix


class SparsePayoff(Bilinear):
    """xᵀAy for a sparse A."""

    def __init__(self, payoffs: SparseMatrix) -> None:
        super().__init__()
        self.payoffs = payoffs

    def times_y(self, y: Tensor, *data: Any) -> Tensor:
        return self.payoffs.times(y)

    def x_times(self, x: Tensor, *data: Any) -> Tensor:
        return self.payoffs.T.times(x)


class _Blocks(SparsePayoff):
    """The agents' matrices along a diagonal, for points `[…, agents, size]`."""

    def times_y(self, y: Tensor, *data: Any) -> Tensor:
        return super().times_y(y.flatten(-2)).unflatten(-1, (y.shape[-2], -1))

    def x_times(self, x: Tensor, *data: Any) -> Tensor:
        return super().x_times(x.flatten(-2)).unflatten(-1, (x.shape[-2], -1))


def matrices_of(objective: Any) -> list[SparseMatrix]:
    """A team's one sparse matrix, or each agent's. Any other objective has none."""
    parts = objective if isinstance(objective, tuple) else [objective]
    return [p.payoffs for p in parts] if all(type(p) is SparsePayoff for p in parts) else []


def mean_of(matrices: Sequence[SparseMatrix]) -> sparse.csr_array:
    """Side by side they add up in one product; one at a time, each sum would be copied anew."""
    if len(matrices) == 1:
        return matrices[0].scipy()
    units = sparse.vstack([sparse.eye_array(matrices[0].shape[1])] * len(matrices), "csr")
    return sparse.hstack([matrix.scipy() for matrix in matrices], "csr") @ units / len(matrices)


class SparseCosts(Costs):
    """A round is one product for all of a rank's agents, and so is their mean."""

    bilinear: Bilinear

    def __init__(self, matrices: Sequence[SparseMatrix], rows: range, like: Tensor) -> None:
        own = matrices if len(matrices) == 1 else matrices[rows.start : rows.stop]
        self.agents = len(rows)
        if len(own) == 1:
            self.bilinear = self._mean = SparsePayoff(own[0].to(like))
        else:
            self.bilinear = _Blocks(SparseMatrix.along_diagonal("the payoffs", own).to(like))
            self._mean = SparsePayoff(SparseMatrix.of("the mean payoff", mean_of(own)).to(like))

    def each(self, x: Tensor, y: Tensor, arguments: Sequence[Data] | None = None) -> Tensor:
        return self.bilinear(x, y)

    def total(self, x: Tensor, y: Tensor) -> Tensor:
        return self.agents * self._mean(x, y)

    def closed_form(self, x: Tensor, y: Tensor, wrt: Sequence[int]) -> list[Tensor] | None:
        return self._mean.with_gradients(x, y, wrt)
