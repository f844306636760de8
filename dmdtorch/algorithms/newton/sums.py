"""The game's field and its Jacobian, as the agents come to hold them, and what that costs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor

from dmdtorch.algorithms.newton import derivatives
from dmdtorch.algorithms.newton.delivery import Delivery
from dmdtorch.algorithms.newton.trees import Tree, TreeSum, all_links
from dmdtorch.graphs.communication import Communication
from dmdtorch.interior import Solver
from dmdtorch.problem.placed import PlacedGame

T = TypeVar("T")


@dataclass
class Spending:
    """What the sums have cost since this record was made.

    Attributes:
        clock: the run's exchanges so far, which the graphs and the faults go by.
        gradient_calls: a row of second derivatives counts as one.
    """

    clock: int = 0
    gradient_calls: int = 0
    numbers_sent: int = 0


class Sums:
    """Each team's mean gradient of its own cost, on points that are x and y flat and joined.

    All agents hold the same sums and so take the same step, which is worked out once, on rank 0.
    The other ranks differentiate and add on request, so that no rounding can part the ranks.

    Attributes:
        affine: whether the costs are bilinear. Their one matrix is then summed once, and gives
            every gradient with no further message.
        rows: how many points the solver works on, which here is the one that all agents hold.
        estimates: those of this rank's agents, which the first step starts from.
    """

    def __init__(self, placed: PlacedGame, communication: Communication) -> None:
        self._placed, self.spending, self.rows = placed, Spending(), 1
        links = [all_links(channel.sequence) for channel in communication.channels[:2]]
        ups, downs = ([Tree.within(own, down=down) for own in links] for down in (False, True))
        self._ups, self._delivery = ups, Delivery(communication, ups, downs)
        self._sizes = [geometry.size for geometry in placed.sets]
        self.estimates: Sequence[Tensor] = ()
        self._jacobian: Any = None
        self.affine = not placed.ranks.any(any(c.agents and not c.bilinear for c in placed.costs))

    @cached_property
    def _adders(self) -> list[TreeSum]:
        return [TreeSum(tree, self._placed.ranks) for tree in self._ups]

    def solver(self, *, daring: bool) -> Solver:
        assert self._placed.constraints is not None
        return Solver(self, self._placed.constraints.to(self._placed.like.device), daring=daring)

    def run(self, work: Callable[[], T]) -> T:
        """Every rank calls this and gets the result. The other methods work only inside it."""
        return self._placed.ranks.directed(work, lambda name, point: getattr(self, name)(point))

    def parts(self, points: Tensor) -> list[Tensor]:
        """Joined points as x and y."""
        pairs = zip(points.split_with_sizes(self._sizes, -1), self._placed.sets, strict=True)
        return [part.view(part.shape[:-1] + tuple(geometry.shape)) for part, geometry in pairs]

    def __call__(self, points: Tensor) -> Tensor:
        if self.affine:
            return points.mm(self.jacobian(points)[0].T)
        return self._summed_gradients(points)

    def _summed_gradients(self, points: Tensor) -> Tensor:
        self._placed.ranks.request("_gradients", points)
        self._spend(1, self._sizes)
        return self._gradients(points)

    def jacobian(self, points: Tensor) -> Any:
        if self._jacobian is None or not self.affine:
            self._placed.ranks.request("_curvatures", points)
            self._jacobian, numbers = self._curvatures(points)
            self._spend(self._passes(numbers), numbers)
        return self._jacobian

    def _passes(self, numbers: Sequence[int]) -> int:
        """The backward passes behind second derivatives with so many numbers for each team."""
        return max(size if sent else 1 for size, sent in zip(self._sizes, numbers, strict=True))

    def recall(self, points: Tensor) -> None:
        """Restore a bilinear game's matrix, which the agents of a resumed run have paid for."""
        if self.affine and self._jacobian is None:
            self._placed.ranks.request("_curvatures", points)
            self._jacobian = self._curvatures(points)[0]

    def mean_start(self) -> Tensor:
        """The joined first point. Agents that have starts of their own take the mean."""
        placed = self._placed
        if all(s.shape == g.shape for s, g in zip(placed.game.starts, placed.sets, strict=True)):
            return torch.cat([rows[:1] for rows in self._own_points()], 1)
        placed.ranks.request("_starts", None)
        self._spend(0, self._sizes)
        return self._starts(None)

    def _own_points(self) -> list[Tensor]:
        return [rows.flatten(1).to(self._placed.like) for rows in self.estimates]

    def _starts(self, _: None) -> Tensor:
        return torch.cat([self._mean(*team) for team in enumerate(self._own_points())], 1)

    def _spend(self, gradient_calls: int, numbers: Sequence[int], *, across: bool = False) -> None:
        trip, spending = self._delivery.trip(self.spending.clock, across=across), self.spending
        spending.clock += trip.exchanges
        spending.gradient_calls += gradient_calls
        # A message also carries the number of the sum that it belongs to.
        spending.numbers_sent += sum(
            n * (1 + size) for n, size in zip(trip.messages, numbers, strict=True)
        )

    def _mean(self, team: int, rows: Tensor) -> Tensor:
        """The team's mean of its agents' rows, as a batch of one. Only rank 0's is of use."""
        root = self._adders[team].messages(rows)[:1]
        return root / self._placed.agents[team] if len(root) else rows.new_zeros(1, *rows.shape[1:])

    @torch.inference_mode(False)
    def _gradients(self, points: Tensor) -> Tensor:
        rows = derivatives.gradients(
            self._placed, self.parts(points[0].to(self._placed.like, copy=True))
        )
        return torch.cat([self._mean(team, own) for team, own in enumerate(rows)], 1)

    @torch.inference_mode(False)
    def _curvatures(self, points: Tensor) -> tuple[Tensor, list[int]]:
        """The Jacobian, and the numbers in each team's messages. A block of zeros is not sent."""
        sizes, like = self._sizes, self._placed.like
        blocks, numbers = self._blocks(self.parts(points[0].to(like, copy=True)))
        spans = slice(sizes[0]), slice(sizes[0], None)
        jacobian = like.new_zeros(1, sum(sizes), sum(sizes))
        for (team, side), block in blocks.items():
            jacobian[:, spans[team], spans[side]] = mean = self._mean(team, block)
            if side != team:
                jacobian[:, spans[side], spans[team]] = -mean.mT
        return jacobian, numbers

    def _blocks(self, point: Sequence[Tensor]) -> tuple[dict[tuple[int, int], Tensor], list[int]]:
        """The agents' second derivatives by team and side, and how many an agent of each has."""
        placed, sizes, numbers, found = self._placed, self._sizes, [0, 0], {}
        for team in (0, 1):
            blocks = derivatives.curvatures(placed, team, point)
            for side, block in zip(derivatives.curved_in(placed, team), blocks, strict=True):
                if placed.ranks.any(block is not None):
                    shape = len(placed.rows[team]), sizes[team], sizes[side]
                    found[team, side] = placed.like.new_zeros(shape) if block is None else block
                    numbers[team] += sizes[team] * sizes[side]
        return found, numbers
