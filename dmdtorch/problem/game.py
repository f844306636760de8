"""The description of a game: what users write, before it is placed on a device."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from dmdtorch import arguments
from dmdtorch.errors import InputError
from dmdtorch.geometry import Geometry

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Data = Tensor | dict[str, Tensor]
Objective = Callable[..., Tensor]


def as_data(data: Any, what: str) -> Data:
    """A tensor or a dict of tensors, finite and with one leading agent axis."""
    if isinstance(data, Mapping):
        leaves = {key: as_data(value, f"{what}[{key!r}]") for key, value in data.items()}
        if not leaves or not all(isinstance(leaf, Tensor) for leaf in leaves.values()):
            raise InputError(f"{what} must be a tensor or a flat, non-empty dict of tensors.")
        if len({len(leaf) for leaf in leaves.values()}) > 1:
            sizes = ", ".join(f"{key}: {len(leaf)}" for key, leaf in leaves.items())
            raise InputError(f"{what} disagrees on the number of agents ({sizes}).")
        return leaves  # type: ignore[return-value]
    if isinstance(data, tuple) and any(hasattr(part, "shape") for part in data):
        raise InputError(f"{what} is a tuple of arrays. Name them in a dict, or stack the agents'.")
    try:
        tensor = data.detach() if isinstance(data, Tensor) else torch.from_numpy(np.array(data))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{what} must be a tensor or a dict of tensors: {error}") from None
    if tensor.ndim == 0 or len(tensor) == 0:
        raise InputError(f"{what} has shape {tuple(tensor.shape)}; its first axis is the agents.")
    if not tensor.sum().isfinite() and len(bad := (~tensor.isfinite()).nonzero()):
        raise InputError(f"{what} holds a NaN or an infinity, at agent {bad[0, 0]}.")
    return tensor


def leaves(data: Data) -> list[Tensor]:
    return list(data.values()) if isinstance(data, dict) else [data]


def map_data(function: Callable[[Tensor], Tensor], data: Data) -> Data:
    return {k: function(v) for k, v in data.items()} if isinstance(data, dict) else function(data)


@dataclass(frozen=True)
class Split:
    """How one team divides U among its agents."""

    objective: Objective | tuple[Objective, ...]
    data: Data | Callable[[range], Any] | None
    agents: int | None


def _split(objective: Any, data: Any, agents: int | None, suffix: str) -> Split:
    sizes = {} if agents is None else {"agents": arguments.count("agents", agents)}
    if isinstance(objective, list | tuple | nn.ModuleList):
        objective = tuple(objective)
        sizes[f"objective{suffix}"] = arguments.count("the number of objectives", len(objective))
    if not all(map(callable, objective if isinstance(objective, tuple) else [objective])):
        raise InputError(f"objective{suffix} must be a function, an nn.Module, or a list of them.")
    if data is not None and not callable(data):
        data = as_data(data, f"data{suffix}")
        sizes[f"data{suffix}"] = len(leaves(data)[0])
    if len(set(sizes.values())) > 1:
        found = ", ".join(f"{name} says {size}" for name, size in sizes.items())
        raise InputError(f"the number of agents is unclear: {found}.")
    return Split(objective, data, next(iter(sizes.values()), None))


def _start(name: str, value: Any, geometry: Geometry) -> Tensor:
    if value is None:
        return geometry.start()
    start = torch.atleast_1d(arguments.finite_tensor(name, value))
    if tuple(geometry.shape) not in (start.shape, start.shape[1:]):
        raise InputError(
            f"{name} has shape {tuple(start.shape)}; a start has the set's shape, "
            f"{tuple(geometry.shape)}, with or without a leading agent axis."
        )
    if not (inside := geometry.contains(start)).all():
        who = f" of agent {inside.logical_not().nonzero()[0, 0]}" if inside.ndim else ""
        raise InputError(f"the start {name}{who} is outside its set, {geometry!r}.")
    return geometry.project(start)


def _names(name: str, names: Sequence[str] | None, geometry: Geometry) -> tuple[str, ...] | None:
    if names is not None and len(names) != geometry.size:
        raise InputError(f"{name} has {len(names)} entries for {geometry.size} coordinates.")
    return None if names is None else tuple(map(str, names))


class Game:
    """A zero-sum game between two teams, with U(x, y) the mean of the agents' objectives.

    Team 1 plays x and minimises U, or maximises it with `maximize=True`. Team 2 plays y and does
    the opposite.

    Args:
        objective: one agent's scalar `f(x, y, data)`, or `f(x, y)` without `data`; a function or
            an `nn.Module`. Or a list with one for each agent.
        x: team 1's set.
        y: team 2's set.
        data: the agents' private data, a tensor or a dict of tensors with the agent axis first.
            Or a function that loads the data of a `range` of agents, called only for those that
            live in this process.
        maximize: whether team 1 maximises.
        objective2: team 2's own split of the same U, in the same sign.
        data2: team 2's data; it may have another number of agents.
        agents: the teams' sizes, one number or two, where `data` does not show them. If nothing
            does, the network decides.
        x0: where team 1 starts, one point or one for each agent.
        y0: where team 2 starts.
        batch_size: each round, give each agent this many random rows (axis 1) of its data.
        x_names: a name for each coordinate of x, for the results.
        y_names: the same for y.
        batched: the objective also works on all agents at once, which spares `torch.vmap`.
        linear_in_data: U is the objective at the mean data, which makes metrics cheap.
        convex: whether U is convex-concave; by default, found by sampling.

    >>> from dmdtorch import Simplex
    >>> Game(lambda x, y, a: x @ a @ y, Simplex(4), Simplex(5), torch.ones(6, 4, 5)).agents
    (6, 6)
    """

    readings: tuple[str, ...] = ()
    """For a game from a file, a line or two on what was read and each choice made in reading it."""

    def __init__(
        self,
        objective: Objective | Sequence[Objective],
        x: Geometry,
        y: Geometry,
        data: Any = None,
        *,
        maximize: bool = False,
        objective2: Objective | Sequence[Objective] | None = None,
        data2: Any = None,
        agents: int | Sequence[int] | None = None,
        x0: Any = None,
        y0: Any = None,
        batch_size: int | None = None,
        x_names: Sequence[str] | None = None,
        y_names: Sequence[str] | None = None,
        batched: bool = False,
        linear_in_data: bool = False,
        convex: bool | None = None,
    ) -> None:
        for name, geometry in (("x", x), ("y", y)):
            if not isinstance(geometry, Geometry):
                raise InputError(f"{name} must be a set such as Simplex(3), not {geometry!r}.")
        self.x, self.y = x, y
        self.maximize = arguments.flag("maximize", maximize)
        n1, n2 = team_sizes(agents) if agents is not None else (None, None)
        first = _split(objective, data, n1, "")
        if objective2 is None and data2 is None:
            second = first if n1 == n2 else _split(objective, data, n2, "")
        elif objective2 is None:
            second = _split(objective, data2, n2, "2")
        else:
            # A list of f(x, y) holds its own data; a single objective2 shares team 1's.
            inherits = data2 is None and not isinstance(objective2, list | tuple | nn.ModuleList)
            second = _split(objective2, first.data if inherits else data2, n2, "2")
        self.splits = (first, second)
        self.starts = (_start("x0", x0, x), _start("y0", y0, y))
        self.x_names, self.y_names = _names("x_names", x_names, x), _names("y_names", y_names, y)
        self.batch_size = None if batch_size is None else arguments.count("batch_size", batch_size)
        if batch_size is not None and any(split.data is None for split in self.splits):
            raise InputError("batch_size needs data of shape [agents, rows, …] to draw from.")
        self.batched, self.linear_in_data, self.convex = batched, linear_in_data, convex

    @property
    def agents(self) -> tuple[int | None, int | None]:
        """The teams' sizes; None where any size will do."""
        return self.splits[0].agents, self.splits[1].agents

    def report(self, x: Tensor, y: Tensor) -> dict[str, float]:
        """Further figures about an answer, for `Result.report`. Subclasses override this."""
        return {}

    def figures(self, x: Tensor, y: Tensor) -> "dict[str, Figure]":
        """Pictures of an answer, which a run saves as NAME.png. Subclasses override this."""
        return {}

    # A game in which team 1 has too many pure actions to list overrides the next four hooks. Its x
    # is a mixture of those listed so far, and a run adds more as they become best responses.

    def listed_actions(self) -> list[Any] | None:
        """Team 1's pure actions so far, as plain data; None if no more can be added."""
        return None

    def unlisted_gain(self, y: Tensor) -> float:
        """What team 1 could gain against y, beyond its best listed action, by an unlisted one."""
        return 0.0

    def better_actions(self, y: Tensor) -> list[Any]:
        """Unlisted actions that beat every listed one against y."""
        return []

    def with_actions(self, actions: list[Any]) -> "Game":
        """The same game over another list of actions."""
        return self

    def __repr__(self) -> str:
        return f"{type(self).__name__}(x={self.x!r}, y={self.y!r}, agents={self.agents})"


def team_sizes(agents: Any) -> tuple[int, int]:
    """Both teams' sizes, from one number or two."""
    pair = list(agents) if isinstance(agents, list | tuple) else [agents, agents]
    if len(pair) != 2:
        raise InputError(f"agents must be one number or two, not {agents!r}.")
    return arguments.count("agents", pair[0]), arguments.count("agents", pair[1])
