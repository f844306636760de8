"""Whether the rows of a batch are problems of their own, or the parts of one.

The parts of one problem each have unknowns of their own, and a copy of some that all share. Its
cost is the mean of theirs, and so is its inner product. Nothing passes between the parts but means
and maxima, none of which has more entries than a matrix of the shared unknowns.
"""

from typing import Protocol

import torch
from torch import Tensor


class Reductions(Protocol):
    """Over all parts, wherever they live. Both turn `[parts, …]` into `[1, …]`."""

    def mean(self, rows: Tensor) -> Tensor:
        """The rows' sum over the number of parts. Some rows may have been added up already."""

    def largest(self, rows: Tensor) -> Tensor: ...


class Coupling:
    """This base class is that of problems which have nothing to do with each other."""

    def mean(self, numbers: Tensor) -> Tensor:
        """A problem's numbers, from its parts'."""
        return numbers

    def largest(self, numbers: Tensor) -> Tensor:
        return numbers

    def dot(self, left: Tensor, right: Tensor) -> Tensor:
        return self.mean((left * right).sum(1, keepdim=True))

    def every(self, flags: Tensor) -> Tensor:
        """Whether all of a problem's flags are set."""
        return flags.all(1, keepdim=True)

    def agreed(self, rows: Tensor) -> Tensor:
        """Rows with the parts' mean at the shared unknowns."""
        return rows


class Coupled(Coupling):
    """The parts of one problem. Its numbers have one row, the same wherever a part lives.

    Attributes:
        mask: which unknowns the parts have in common.
        shared: the places of those.
        own: the places of the others.
        here: the parts that live in this process.
    """

    def __init__(self, mask: Tensor, over: Reductions, here: slice = slice(None)) -> None:
        self.mask, self.over, self.here = mask, over, here
        self.shared, self.own = mask.nonzero()[:, 0], (~mask).nonzero()[:, 0]

    def mean(self, numbers: Tensor) -> Tensor:
        return self.over.mean(numbers) if numbers.numel() else numbers[:1]

    def largest(self, numbers: Tensor) -> Tensor:
        # A maximum over processes may drop a NaN.
        numbers = numbers.nan_to_num(torch.inf, torch.inf, -torch.inf)
        return self.over.largest(numbers) if numbers.numel() else numbers[:1]

    def every(self, flags: Tensor) -> Tensor:
        return self.largest((~flags).any(1, keepdim=True).double()) == 0

    def agreed(self, rows: Tensor) -> Tensor:
        common = self.mean(rows.index_select(1, self.shared))
        return rows.index_copy(1, self.shared, common.expand(len(rows), -1))
