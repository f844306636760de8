"""A team whose agents' data differs in shape, as groups within which it does not."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dmdtorch.draws import Draws, Index
from dmdtorch.problem.costs import Costs, minibatch
from dmdtorch.problem.data import Data, has_sparse, leaves, map_data
from dmdtorch.problem.sparse_data import row_numbers

# Each group takes a call of the objective. More than this many are worth a notice.
_FEW = 32


class Group(NamedTuple):
    """Some of a rank's agents, by their positions there, with their data and their objectives."""

    members: list[int]
    arguments: list[Data]
    costs: Costs


def by_shape(data: Data) -> list[list[int]]:
    """The agents whose entries have the same shapes, and are dense or sparse alike."""
    groups: dict[Any, list[int]] = {}
    for agent, entries in enumerate(zip(*leaves(data), strict=True)):
        groups.setdefault(tuple((type(own), own.shape) for own in entries), []).append(agent)
    return list(groups.values())


def taken(data: Data, members: list[int]) -> Data:
    """One group's data, stacked where it is dense."""

    def part(leaf: Any) -> Any:
        own = leaf[members]
        return torch.stack(own) if isinstance(own, list) and isinstance(own[0], Tensor) else own

    return map_data(part, data)


class Grouped(Costs):
    """Each group in one call. A round's arguments are a list with each group's."""

    pooled = False

    def __init__(self, data: Data, groups: Sequence[Group], device: torch.device) -> None:
        self.arguments, self._costs = [data], [group.costs for group in groups]
        self._members = [torch.tensor(group.members, device=device) for group in groups]
        self._order = torch.cat(self._members).argsort()
        parts = (group.arguments[-1] for group in groups)
        self._numbered = [map_data(row_numbers, own) if has_sparse(own) else None for own in parts]
        self.agents, self.slices = len(self._order), self._costs[0].slices
        self.opaque = any(costs.opaque for costs in self._costs)
        self.smooth = all(costs.smooth for costs in self._costs)
        self.slow = next((costs.slow for costs in self._costs if costs.slow), None)
        if len(groups) > _FEW and not self.slow:
            self.slow = (
                f"the agents' data has {len(groups):,} different shapes. "
                "dmdtorch.games.pad_shards gives it one"
            )

    def _split(self, rows: Tensor, axis: int = 0) -> list[Tensor]:
        return [rows.index_select(axis, members) for members in self._members]

    def _joined(self, parts: list[Tensor]) -> Tensor:
        return torch.cat(parts).index_select(0, self._order)

    def each(self, x: Tensor, y: Tensor, arguments: Any = None) -> Tensor:
        given = arguments or [None] * len(self._costs)
        calls = zip(self._costs, self._split(x), self._split(y), given, strict=True)
        return self._joined([costs.each(a, b, own) for costs, a, b, own in calls])

    def total(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.stack([costs.total(x, y) for costs in self._costs]).sum(0)

    def total_in(self, rounds: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return torch.stack([costs.total_in(rounds, x, y) for costs in self._costs]).sum(0)

    def apart(self, x: Tensor, y: Tensor, rounds: Tensor | None = None) -> Tensor:
        calls = zip(self._costs, self._split(x, 1), self._split(y, 1), strict=True)
        return torch.stack([costs.apart(a, b, rounds) for costs, a, b in calls]).sum(0)

    def arguments_in(self, k: Index) -> Any:
        return [costs.arguments_in(k) for costs in self._costs]

    def batch(self, k: Index, draws: Draws, agents: Tensor, size: int) -> Any:
        found = []
        for costs, rows, own in zip(self._costs, self._numbered, self._split(agents), strict=True):
            *weights, data = costs.arguments_in(k)
            found.append(minibatch([*weights, data if rows is None else rows], draws, own, size))
        return found
