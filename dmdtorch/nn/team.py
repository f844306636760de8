"""A team is one tensor; an agent is one of its rows."""

import operator
from collections.abc import Callable, Iterator
from typing import Any, Self

import torch
from torch import Tensor, nn

from dmdtorch import arguments
from dmdtorch.errors import InputError
from dmdtorch.geometry import Geometry
from dmdtorch.problem.modules.parameter import GeometricParameter, geometries_kept


class _OnGeometry(nn.Module):
    """A module whose parameter keeps its geometry even when torch replaces it with a plain one."""

    def __init__(self, geometry: Geometry) -> None:
        super().__init__()
        self.geometry = geometry

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        if param is not None and not isinstance(param, GeometricParameter):
            param = GeometricParameter(param.data, self.geometry, param.requires_grad)
        super().register_parameter(name, param)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        with geometries_kept(self):
            return super()._apply(fn, recurse)

    def extra_repr(self) -> str:
        return repr(self.geometry)


class _Row(GeometricParameter):
    """A row of a team's estimates. Unless it has a gradient of its own, it has the row's."""

    whole: Tensor
    position: int | slice

    @property
    def grad(self) -> Tensor | None:
        own, whole = super().grad, self.whole.grad
        return own if own is not None or whole is None else whole[self.position]

    @grad.setter
    def grad(self, value: Tensor | None) -> None:
        Tensor.grad.__set__(self, value)  # type: ignore[union-attr]
        if value is None and self.whole.grad is not None:
            self.whole.grad[self.position] = 0


class Agent(_OnGeometry):
    """One agent. Its parameter `estimate` is its estimate of the team's action."""

    def __init__(self, geometry: Geometry, estimate: Tensor | None = None) -> None:
        super().__init__(geometry)
        self.estimate = GeometricParameter(
            geometry.start() if estimate is None else estimate, geometry
        )

    def forward(self) -> Tensor:
        return self.estimate


class Team(_OnGeometry):
    """All of a team's estimates as the one parameter `estimates`, of shape `[agents, …]`.

    `team[i]` is an `Agent` that shares row i's storage and gradient, so optimizers can take either.
    Where each agent has a set of its own, that row keeps an agent axis of length 1.

    >>> from dmdtorch import Simplex
    >>> team = Team(Simplex(2), agents=3)
    >>> team[1].estimate.data[:] = torch.tensor([1.0, 0.0])
    >>> team.estimates[1].tolist()
    [1.0, 0.0]
    """

    def __init__(self, geometry: Geometry, agents: int, start: Tensor | None = None) -> None:
        super().__init__(geometry)
        shape = (arguments.count("agents", agents), *geometry.shape)
        start = geometry.start() if start is None else start
        if start.shape not in (shape, shape[1:]):
            raise InputError(
                f"the start has shape {tuple(start.shape)}, not {shape} or {shape[1:]}."
            )
        if not geometry.contains(start).all():
            raise InputError(f"the start is outside its set, {geometry!r}.")
        rows = start.expand(shape).clone(memory_format=torch.contiguous_format)
        self.estimates = GeometricParameter(rows, geometry)

    def forward(self) -> Tensor:
        return self.estimates

    def __len__(self) -> int:
        return len(self.estimates)

    def __getitem__(self, index: Any) -> Agent:
        position: Any = operator.index(index)
        geometry = self.geometry
        if geometry._agent_axis:
            first = range(len(self))[position]
            position = slice(first, first + 1)
            geometry = geometry._of_agents(position)
        row = _Row(self.estimates.data[position], geometry)
        row.whole, row.position = self.estimates, position
        agent = Agent(geometry, row)
        agent.estimate = row
        return agent

    def __iter__(self) -> Iterator[Agent]:
        return (self[index] for index in range(len(self)))

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, agents={len(self)}"
