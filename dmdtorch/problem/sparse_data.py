"""Sparse data under `torch.vmap`, which takes tensors only.

In the arguments, an integer tensor stands in for the agents' matrices: `[agents]` with each one's
position, or for a mini-batch `[agents, rows]` with row numbers that count on through all agents.
A wrapper of the objective turns that back into a matrix.
"""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from dmdtorch.linear_map import LinearMap, Product, summed_at
from dmdtorch.problem.costs import rows_of
from dmdtorch.problem.data import Data, PerAgent, is_stacked, map_data
from dmdtorch.problem.game import Objective
from dmdtorch.sparse import SparseMatrix


class _OwnProduct(torch.autograd.Function):
    """Each agent's product with its own block of a diagonal. It exists only under vmap."""

    @staticmethod
    def forward(vectors: Tensor, position: Tensor, times: Product, agents: int) -> Tensor:
        raise NotImplementedError

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        pass

    @staticmethod
    def vmap(
        info: Any, axes: Any, vectors: Tensor, position: Tensor, times: Product, agents: int
    ) -> tuple[Tensor, int]:
        if axes[0] is None:
            vectors = vectors.expand(info.batch_size, *vectors.shape)
        vectors = vectors.movedim(axes[0] or 0, 0)
        if axes[1] is None:
            return _OwnProduct.apply(vectors, position, times, agents), 0
        # The positions count through all the agents, once for each point.
        joined = vectors.unflatten(0, (-1, agents)).movedim(1, -2).flatten(-2)
        return times(joined).unflatten(-1, (agents, -1)).movedim(-2, 1).flatten(0, 1), 0


class _Blocks:
    """Matrices of one shape along a diagonal, so that all of them take a single product."""

    def __init__(self, matrices: Sequence[SparseMatrix]) -> None:
        self._agents, self._diagonal = len(matrices), matrices[0]
        self._rows, self._columns = self._diagonal.shape
        if self._agents > 1:
            joined, first = SparseMatrix.along_diagonal("data", matrices), matrices[0]
            self._diagonal = joined.to(first.device, first.dtype)
        lengths = self._diagonal._rows.offsets.diff()
        self._longest = int(lengths.max()) if len(lengths) else 0

    def own(self, stand_in: Tensor) -> LinearMap:
        diagonal, agents = self._diagonal, self._agents
        if stand_in.ndim:
            return self._picked(stand_in % len(diagonal))
        if agents == 1:
            return diagonal
        return diagonal.derived(
            (self._rows, self._columns),
            lambda vectors: _OwnProduct.apply(vectors, stand_in, diagonal.times, agents),
            lambda vectors: _OwnProduct.apply(vectors, stand_in, diagonal.T.times, agents),
        )

    def _picked(self, rows: Tensor) -> LinearMap:
        """Each row is filled up to the longest, so that a batch's shapes are always the same."""
        stored, width = self._diagonal._rows, self._columns
        at = stored.offsets[rows][:, None] + torch.arange(self._longest, device=rows.device)
        real = at < stored.offsets[rows + 1][:, None]
        values, columns = stored.values[at * real] * real, stored.columns[at * real].long() % width

        def back(vectors: Tensor) -> Tensor:
            return summed_at((vectors[..., None] * values).flatten(-2), columns.flatten(), width)

        shape = len(rows), width
        return self._diagonal.derived(shape, lambda v: (v[..., columns] * values).sum(-1), back)


def _call(function: Objective, blocks: Any, *arguments: Any) -> Tensor:
    *others, data = arguments
    if not isinstance(data, dict):
        return function(*others, blocks.own(data))
    return function(*others, {k: blocks[k].own(v) if blocks[k] else v for k, v in data.items()})


def _blocks(leaf: Any) -> Any:
    return _Blocks(leaf) if isinstance(leaf, PerAgent) else None


def _positions(leaf: Any) -> Tensor:
    return leaf if isinstance(leaf, Tensor) else torch.arange(len(leaf), device=leaf[0].device)


def with_stand_ins(function: Objective, arguments: Sequence[Data]) -> tuple[Objective, list[Data]]:
    """An objective and its agents' arguments, which are then all tensors."""
    if all(map(is_stacked, arguments)):
        return function, list(arguments)
    *weights, data = arguments
    wrapped = functools.partial(_call, function, map_data(_blocks, data))
    return wrapped, [*weights, map_data(_positions, data)]


def one_by_one(
    functions: Sequence[Objective], arguments: Sequence[Data]
) -> tuple[Sequence[Objective], Sequence[Data]]:
    """`with_stand_ins` for agents that are called in a loop."""
    if all(map(is_stacked, arguments)):
        return functions, arguments
    wrapped = [with_stand_ins(own, rows_of(arguments, [i]))[0] for i, own in enumerate(functions)]
    return wrapped, [*arguments[:-1], map_data(_positions, arguments[-1])]


def row_numbers(leaf: Any) -> Tensor:
    """What a mini-batch of this part of the data is drawn from."""
    if isinstance(leaf, Tensor):
        return leaf
    return torch.arange(len(leaf) * len(leaf[0]), device=leaf[0].device).view(len(leaf), -1)
