"""Newton's method on a large sparse polytope, where the Jacobian is never written out in full.

A backward pass gives any weighted sum of its rows, and rows with no column in common can share one.
So a few passes show which columns each large group of rows touches, a few more do so for the parts
of those groups, and so on down to single rows. A diagonal of 30,000 entries takes 40 passes.
"""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dmdtorch.algorithms.newton import derivatives
from dmdtorch.algorithms.newton.sums import Sums
from dmdtorch.graphs.communication import Communication
from dmdtorch.interior.linear import MOST_UNKNOWNS
from dmdtorch.interior.sparse import FillError, Sparse
from dmdtorch.problem.placed import PlacedGame

_PARTS = 8
# All agents' products may be so many numbers at a time.
_BATCH = 2**22


def _colours(pattern: sparse.csr_array) -> np.ndarray:
    """For each row the least number that no earlier row with a column in common has."""
    taken, colours = [0] * pattern.shape[1], []
    indices, ends = pattern.indices.tolist(), pattern.indptr.tolist()
    for start, end in itertools.pairwise(ends):
        columns = indices[start:end]
        used = functools.reduce(operator.or_, map(taken.__getitem__, columns), 0)
        bit = ~used & (used + 1)
        for column in columns:
            taken[column] |= bit
        colours.append(bit.bit_length() - 1)
    return np.array(colours)


def recovered(
    products: Callable[[np.ndarray], np.ndarray], shape: tuple[int, int], batch: int
) -> sparse.csr_array:
    """The matrix M, from `products(weights) = weights @ M` for about `batch` weights at a time."""
    every, found = np.arange(shape[0]), sparse.csr_array(np.ones((1, shape[1])))
    width, at_once = _PARTS, max(1, batch // _PARTS)
    while width < shape[0]:
        width *= _PARTS
    # Unequal weights, so that the entries of a group do not cancel.
    mixed = np.random.default_rng(0).uniform(1, 2, shape[0])
    while width := width // _PARTS:
        colours, groups, pieces = _colours(found), found.tocoo(), []
        passes = _PARTS * colours[every // width // _PARTS] + every // width % _PARTS
        for first in range(0, colours.max() + 1, at_once):
            chosen = _PARTS * first + np.arange(_PARTS * min(at_once, colours.max() + 1 - first))
            sums = products((passes == chosen[:, None]) * (mixed if width > 1 else 1.0))
            if not np.isfinite(sums).all():
                return sparse.csr_array(sparse.eye_array(*shape) * np.nan)
            own = colours[groups.row] // at_once == first // at_once
            rows, columns = groups.row[own], groups.col[own]
            values = sums.reshape(-1, _PARTS, shape[1])[colours[rows] - first, :, columns]
            entry, part = values.nonzero()
            pieces.append((values[entry, part], _PARTS * rows[entry] + part, columns[entry]))
            if sum(len(piece[0]) for piece in pieces) > MOST_UNKNOWNS**2:
                raise FillError("the second derivatives are not sparse")
        values, *places = map(np.concatenate, zip(*pieces, strict=True))
        found = sparse.csr_array((values, tuple(places)), (-(-shape[0] // width), shape[1]))
        if not found.nnz:
            return sparse.csr_array(shape)
    return found


class SparseSums(Sums):
    """The agents add up each batch of products over their trees, and not their whole blocks."""

    def __init__(self, placed: PlacedGame, communication: Communication) -> None:
        super().__init__(placed, communication)
        self.affine = all(placed.linear)

    def __call__(self, points: Tensor) -> Tensor:
        return self._summed_gradients(points)

    def jacobian(self, points: Tensor) -> Any:
        if self._jacobian is None or not self.affine:
            blocks: list[list[Any]] = [[None, None], [None, None]]
            for team in (0, 1):
                for side, block in self._team_blocks(team, points).items():
                    blocks[side][team], blocks[team][side] = -block.T, block
            self._jacobian = Sparse(sparse.block_array(blocks))
        return self._jacobian

    def recall(self, points: Tensor) -> None:
        if self.affine and self._jacobian is None:
            paid, self.spending = self.spending, type(self.spending)(self.spending.clock)
            self.jacobian(points)
            self.spending = paid

    def _team_blocks(self, team: int, points: Tensor) -> dict[int, sparse.csr_array]:
        sides, sizes = derivatives.curved_in(self._placed, team), self._sizes
        width = sum(sizes[side] for side in sides)

        def products(weights: np.ndarray) -> np.ndarray:
            request = team, points, torch.from_numpy(weights)
            self._placed.ranks.request("_products", request)
            sums = self._products(request)
            self._spend(len(sums), [sums.numel() * (own == team) for own in (0, 1)])
            return sums.cpu().numpy()

        batch = _BATCH // (width * self._placed.agents[team])
        whole = recovered(products, (sizes[team], width), batch)
        return dict(zip(sides, (whole[:, : sizes[team]], whole[:, sizes[team] :]), strict=False))

    @torch.inference_mode(False)
    def _products(self, request: tuple[int, Tensor, Tensor]) -> Tensor:
        placed, team = self._placed, request[0]
        points, weights = (part.to(placed.like, copy=True) for part in request[1:])
        blocks = derivatives.curvatures(placed, team, self.parts(points[0]), weights)
        shape = len(placed.rows[team]), len(weights)
        filled = [
            placed.like.new_zeros(*shape, self._sizes[side]) if block is None else block
            for side, block in zip(derivatives.curved_in(placed, team), blocks, strict=True)
        ]
        return self._mean(team, torch.cat(filled, 2))[0]
