"""The description of a game: what users write, before it is placed on a device."""

import warnings
from abc import ABCMeta
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor, nn

from dmdtorch import arguments
from dmdtorch.errors import DmdWarning, InputError
from dmdtorch.geometry import Geometry, Penalty
from dmdtorch.geometry.private import Sharing, check_facing
from dmdtorch.problem.data import Data, as_data, check_axes, leaves

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Objective = Callable[..., Tensor]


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
        sizes[f"data{suffix}"] = len(leaves(data)[0])
    if len(set(sizes.values())) > 1:
        found = ", ".join(f"{name} says {size}" for name, size in sizes.items())
        raise InputError(f"the number of agents is unclear: {found}.")
    return Split(objective, data, next(iter(sizes.values()), None))


def _splits(
    objective: Any, objective2: Any, agents: Any, data: Any, data2: Any
) -> tuple[Split, Split]:
    n1, n2 = team_sizes(agents) if agents is not None else (None, None)
    first = _split(objective, data, n1, "")
    if objective2 is None and data2 is None:
        return first, first if n1 == n2 else _split(objective, data, n2, "")
    if objective2 is None:
        return first, _split(objective, data2, n2, "2")
    # A list of f(x, y) holds its own data; a single objective2 shares team 1's.
    inherits = data2 is None and not isinstance(objective2, list | tuple | nn.ModuleList)
    return first, _split(objective2, data if inherits else data2, n2, "2")


def _facing(splits: tuple[Split, Split], sharing: Sequence[Sharing | None]) -> tuple[Split, Split]:
    """The splits with the one team size that private variables allow, if anything shows it."""
    sizes = [split.agents for split in splits if split.agents]
    if len(sizes) == 2:
        check_facing(sizes)
    for name, own in zip("xy", sharing, strict=True):
        for listed in sorted(own.agents) if own else ():
            if sizes and listed != sizes[0]:
                raise InputError(
                    f"{name} lists private sets for {listed} agents, and the game has {sizes[0]}."
                )
            sizes.append(listed)
    first, second = (replace(split, agents=sizes[0] if sizes else None) for split in splits)
    return first, first if splits[0] is splits[1] else second


def _own(data: Any, what: str) -> Any:
    """The game's own copy of what was passed as data."""
    if data is None or callable(data):
        return data
    parts = data.values() if isinstance(data, Mapping) else [data]
    if any(isinstance(part, Tensor) and part.requires_grad for part in parts):
        warnings.warn(
            f"{what} requires grad, but no gradient flows through a run. Use "
            "dmdtorch.nn.EquilibriumLayer, or detach it.",
            DmdWarning,
            stacklevel=4,
        )
    return as_data(data, what)


def _check_set(name: str, geometry: Any, penalty: Any) -> None:
    if not isinstance(geometry, Geometry):
        raise InputError(f"{name} must be a set such as Simplex(3), not {geometry!r}.")
    if penalty is not None:
        try:
            geometry.penalised(penalty)
        except InputError as error:
            raise InputError(f"{name}_penalty: {error}") from None


def _start(name: str, value: Any, geometry: Geometry) -> Tensor:
    if value is None:
        return geometry.start()
    start = torch.atleast_1d(arguments.finite_tensor(name, value))
    if tuple(geometry.shape) not in (start.shape, start.shape[1:]):
        raise InputError(
            f"{name} has shape {tuple(start.shape)}; a start has the set's shape, "
            f"{tuple(geometry.shape)}, with or without a leading agent axis."
        )
    if start.ndim > len(geometry.shape) and geometry._agent_axis not in ((), start.shape[:1]):
        raise InputError(f"{name} has {len(start)} starts for {geometry._agent_axis[0]} agents.")
    if not (inside := geometry.contains(start)).all():
        who = f" of agent {inside.logical_not().nonzero()[0, 0]}" if inside.ndim else ""
        raise InputError(f"the start {name}{who} is outside its set, {geometry!r}.")
    return geometry.project(start)


def _names(name: str, names: Sequence[str] | None, geometry: Geometry) -> tuple[str, ...] | None:
    if names is not None and len(names) != geometry.size:
        raise InputError(f"{name} has {len(names)} entries for {geometry.size} coordinates.")
    return None if names is None else tuple(map(str, names))


class _Constructed(ABCMeta):
    """Marks the end of a game's constructors, in which a subclass may claim the name `data`."""

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        game = super().__call__(*args, **kwargs)
        game._constructed = True
        return game


class _DataAttribute:
    """`game.data` or `game.data2`: the game's own copy, which an assignment replaces."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, game: "Game | None", owner: type) -> Any:
        return self if game is None else vars(game).get(self.name, game._data.get(self.name))

    def __set__(self, game: "Game", data: Any) -> None:
        if not game._constructed or self.name in vars(game):
            vars(game)[self.name] = data
        elif game._by_construction:
            raise InputError(
                f"the {self.name} of a built-in game cannot be replaced, because its sets, names "
                "and convexity were derived from it. Build a new game from the new numbers."
            )
        else:
            game._divide({**game._data, self.name: _own(data, self.name)})


class Game(metaclass=_Constructed):
    """A zero-sum game between two teams, with U(x, y) the mean of the agents' objectives.

    Team 1 plays x and minimises U, or maximises it with `maximize=True`. Team 2 plays y and does
    the opposite.

    Args:
        objective: one agent's scalar `f(x, y, data)`, or `f(x, y)` without `data`; a function or
            an `nn.Module`. Or a list with one for each agent.
        x: team 1's set. In it, `Private` marks coordinates that each agent has its own of.
        y: team 2's set.
        data: the agents' private data, a tensor or a dict of tensors with the agent axis first.
            Or a list with an array or a dict of arrays for each agent, dense or sparse and of any
            lengths. Or a function that loads the data of a `range` of agents, called only for
            those in this process. The game keeps its own copy; assign `game.data` to change it.
        maximize: whether team 1 maximises.
        objective2: team 2's own split of the same U, in the same sign.
        data2: team 2's data; it may have another number of agents.
        agents: the teams' sizes, one number or two, where `data` does not show them. If nothing
            does, the network decides.
        x0: where team 1 starts, one point or one for each agent.
        y0: where team 2 starts.
        x_penalty: a convex cost to team 1 that is taken by its proximal step, such as `L1(0.2)`.
            It is part of the value.
        y_penalty: the same for team 2.
        by_round: the data is `[agents, rounds, …]`, and round k plays slice k mod rounds. The
            value and the gap are those of the game averaged over the slices.
        batch_size: each round, give each agent this many random rows of its data. The rows are
            axis 1, or with `by_round` axis 2.
        x_names: a name for each coordinate of x, for the results.
        y_names: the same for y.
        batched: the objective also works on all agents at once, which spares `torch.vmap`.
        linear_in_data: U is the objective at the mean data, which makes metrics cheap.
        convex: whether U is convex-concave; by default, found by tests. The built-in games
            pass "construction": they are smooth and convex-concave whatever their data.

    >>> from dmdtorch import Simplex
    >>> Game(lambda x, y, a: x @ a @ y, Simplex(4), Simplex(5), torch.ones(6, 4, 5)).agents
    (6, 6)
    """

    readings: tuple[str, ...] = ()
    """For a game from a file, a line or two on what was read and each choice made in reading it."""
    data = _DataAttribute()
    data2 = _DataAttribute()
    # A game that an earlier release pickled has none of these.
    x_penalty: Penalty | None = None
    y_penalty: Penalty | None = None
    by_round = _by_construction = _constructed = False
    _data: Mapping[str, Any] = MappingProxyType({})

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
        x_penalty: Penalty | None = None,
        y_penalty: Penalty | None = None,
        by_round: bool = False,
        batch_size: int | None = None,
        x_names: Sequence[str] | None = None,
        y_names: Sequence[str] | None = None,
        batched: bool = False,
        linear_in_data: bool = False,
        convex: bool | Literal["construction"] | None = None,
    ) -> None:
        _check_set("x", x, x_penalty)
        _check_set("y", y, y_penalty)
        self.x, self.y = x, y
        self.maximize = arguments.flag("maximize", maximize)
        self.x_penalty, self.y_penalty = x_penalty, y_penalty
        self.by_round = arguments.flag("by_round", by_round)
        self.batch_size = None if batch_size is None else arguments.count("batch_size", batch_size)
        self._division = (objective, objective2, agents)
        self._divide({"data": _own(data, "data"), "data2": _own(data2, "data2")})
        self.starts = (_start("x0", x0, x), _start("y0", y0, y))
        self.x_names, self.y_names = _names("x_names", x_names, x), _names("y_names", y_names, y)
        self.batched, self.linear_in_data = batched, linear_in_data
        if isinstance(convex, str) and convex != "construction":
            raise InputError(f"convex must be true, false or None, not {convex!r}.")
        self.convex = None if convex is None else bool(convex)
        self._by_construction = convex == "construction"

    def _divide(self, data: Mapping[str, Any]) -> None:
        splits = _splits(*self._division, **data)
        if any(self.team_sharing):
            splits = _facing(splits, self.team_sharing)
        for split, what in zip(splits, data, strict=True):
            if split.data is None and self.by_round:
                raise InputError("by_round=True needs data of shape [agents, rounds, …].")
            if split.data is None and self.batch_size:
                raise InputError("batch_size needs data of shape [agents, rows, …] to draw from.")
            if split.data is not None and not callable(split.data):
                check_axes(split.data, what, by_round=self.by_round, batches=bool(self.batch_size))
        self.splits, self._data = splits, dict(data)

    @property
    def team_sharing(self) -> tuple[Sharing | None, Sharing | None]:
        """For each team, which of its coordinates are `Private`; None if none is."""
        return Sharing.of(self.x), Sharing.of(self.y)

    @property
    def convex_by_construction(self) -> bool:
        """Whether the game's form makes it convex-concave, rather than the user's word."""
        return self._by_construction and self.convex is True

    @property
    def agents(self) -> tuple[int | None, int | None]:
        """The teams' sizes; None where any size will do."""
        return self.splits[0].agents, self.splits[1].agents

    def _entry_names(self, team: int, action: Tensor) -> Sequence[str] | None:
        """A name for each number of an answer, which with private variables has many rows."""
        names = (self.x_names, self.y_names)[team]
        if self.team_sharing[team] is None:
            return names
        names = names or tuple(f"[{index}]" for index in range(action[0].numel()))
        return [f"agent {agent}: {name}" for agent in range(len(action)) for name in names]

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
