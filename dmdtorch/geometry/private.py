"""Coordinates that belong to one agent."""

import copy
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from dmdtorch.errors import InputError
from dmdtorch.geometry.base import Geometry, Penalised
from dmdtorch.geometry.penalties import Penalty
from dmdtorch.geometry.product import Product
from dmdtorch.geometry.stacking import stacked


def _stacked(sets: Sequence[Geometry]) -> Geometry:
    """`stacked`, and products of like shapes part by part."""
    parts = [own.parts for own in sets if type(own) is Product]
    shapes = {tuple(tuple(part.shape) for part in own) for own in parts}
    if len(parts) == len(sets) > 1 and len(shapes) == 1:
        return Product(*map(_stacked, zip(*parts, strict=True)))
    return stacked(sets)


class Private(Product):
    """Marks a set, or a part of a `Product`, in which every agent has a block of its own.

    Agent i's objective sees the shared coordinates and block i. No teammate hears that block, and
    of the rivals only agent i does. A team's action is then `[agents, …]`.

    Args:
        sets: one set for all agents, or a list with one for each, all of one shape.

    >>> import dmdtorch as dmd
    >>> outputs = Private([dmd.Box(0, 1), dmd.Box(0, 5)])
    >>> game = dmd.Game(lambda p, price: p @ p + price @ (2 - p), outputs, dmd.Reals(1))
    >>> dmd.solve(game).x.round(decimals=6).tolist()
    [[1.0], [3.0]]
    """

    def __init__(self, sets: Geometry | Sequence[Geometry]) -> None:
        listed = [sets] if isinstance(sets, Geometry) else sets
        if not (
            isinstance(listed, Sequence)
            and listed
            and all(isinstance(own, Geometry) for own in listed)
        ):
            raise InputError(
                "Private takes a set, or a list with one for each agent, as in "
                "Private([Box(0, 1), Box(0, 5)])."
            )
        for agent, own in enumerate(listed):
            if tuple(own.shape) != tuple(listed[0].shape):
                raise InputError(
                    f"agent {agent}'s private set has shape {tuple(own.shape)}, and agent 0's "
                    f"{tuple(listed[0].shape)}. Pad the smaller with coordinates that are fixed, "
                    "as in a Box whose low is its high."
                )
            if isinstance(own, Penalised) or Sharing.of(own):
                raise InputError(
                    f"Private takes plain sets, not {own!r}. Give a penalty to the game, and mark "
                    "a set as Private only once."
                )
        super().__init__(inner := _stacked(listed))
        self.shape, self.nonnegative = tuple(inner.shape), inner.nonnegative
        self._team = inner._agent_axis if isinstance(sets, Geometry) else (len(listed),)

    def _innermost(self) -> list[Geometry]:
        return []  # The set inside batches its own parts.

    def split(self, point: Tensor) -> tuple[Tensor, ...]:
        return (self._for_each_agent(point),)

    def _join(self, pieces: list[Tensor]) -> Tensor:
        return pieces[0]

    def proximal_step(
        self, point: Tensor, gradient: Tensor, steps: Tensor, penalty: Penalty
    ) -> Tensor:
        return self.parts[0].proximal_step(point, gradient, steps, penalty)

    def proximal_gain(self, point: Tensor, gradient: Tensor, penalty: Penalty) -> Tensor:
        return self.parts[0].proximal_gain(point, gradient, penalty)

    def _with(self, parts: Sequence[Geometry]) -> Geometry:
        other = copy.copy(self)
        other.parts, other._agent_axis = tuple(parts), parts[0]._agent_axis
        return other

    def __repr__(self) -> str:
        return f"Private({self.parts[0]!r})"


def leaves(geometry: Geometry) -> list[Geometry]:
    """A set's parts in order, each of which is either `Private` or all shared."""
    if isinstance(geometry, Penalised):
        return leaves(geometry.plain)
    if isinstance(geometry, Private) or not isinstance(geometry, Product):
        return [geometry]
    found = [leaf for part in geometry.parts for leaf in leaves(part)]
    if not any(isinstance(leaf, Private) for leaf in found):
        return [geometry]
    runs = [(own, list(run)) for own, run in itertools.groupby(found, _is_private)]
    return [
        leaf for own, run in runs for leaf in (run if own or len(run) == 1 else [Product(*run)])
    ]


def _is_private(geometry: Geometry) -> bool:
    return isinstance(geometry, Private)


@dataclass(frozen=True)
class Sharing:
    """Which coordinates of a row a team's agents hold in common.

    A row is one agent's point. The whole action lists the same runs of coordinates in one flat
    vector, a shared run once and a private one for each agent in turn.

    Attributes:
        runs: the size of each of the set's `leaves`, and whether it is private.
        agents: the team sizes that lists of sets imply.
    """

    shape: tuple[int, ...]
    runs: tuple[tuple[int, bool], ...]
    agents: frozenset[int]

    @classmethod
    def of(cls, geometry: Geometry) -> "Sharing | None":
        """None for a set with no private part."""
        parts = leaves(geometry)
        if not (private := [part for part in parts if isinstance(part, Private)]):
            return None
        runs = tuple((part.size, isinstance(part, Private)) for part in parts)
        return cls(tuple(geometry.shape), runs, frozenset(n for p in private for n in p._team))

    @property
    def size(self) -> int:
        """How many coordinates are shared."""
        return sum(size for size, private in self.runs if not private)

    def mask(self, like: Tensor) -> Tensor:
        """True at the shared coordinates of a row."""
        flags = [torch.full((size,), not private) for size, private in self.runs]
        return torch.cat(flags).view(self.shape).to(like.device)

    def weights(self, agents: int) -> Tensor:
        """How much each coordinate of a whole action counts in a mean over the agents' rows."""
        runs = [(size * agents, 1 / agents) if own else (size, 1) for size, own in self.runs]
        return torch.cat([torch.full((size,), w, dtype=torch.float64) for size, w in runs])

    def fits(self, rows: Tensor) -> bool:
        """Whether a tensor `[agents, …]` has an entry for each coordinate in its last axes."""
        return rows.ndim > len(self.shape) and rows.shape[-len(self.shape) :] == self.shape

    def _pieces(self, rows: Tensor) -> list[tuple[Tensor, bool]]:
        """The runs. In rows that do not fit, the columns after the last run count as shared."""
        flat = rows.flatten(-len(self.shape)) if self.fits(rows) else rows
        sizes, private = zip(*self.runs, strict=True)
        pieces = flat.split([*sizes, flat.shape[-1] - sum(sizes)], -1)
        return [pair for pair in zip(pieces, (*private, False), strict=True) if pair[0].shape[-1]]

    def shared(self, rows: Tensor) -> Tensor:
        """The shared columns, of which there may be none."""
        pieces = [piece for piece, private in self._pieces(rows) if not private]
        return torch.cat(pieces, -1) if pieces else rows.new_empty(len(rows), 0)

    def merged(self, shared: Tensor, rows: Tensor) -> Tensor:
        """`rows` with other shared columns."""
        pieces = self._pieces(rows)
        new = iter(shared.split([own.shape[-1] for own, private in pieces if not private], -1))
        joined = torch.cat([own if private else next(new) for own, private in pieces], -1)
        return joined.view(rows.shape)

    def rows(self, actions: Tensor, agents: int, chosen: slice = slice(None)) -> Tensor:
        """The rows of the `chosen` agents, `[..., chosen, *shape]`, from whole actions."""
        runs = actions.split([size * (agents if own else 1) for size, own in self.runs], -1)
        count, pieces = len(range(agents)[chosen]), []
        for run, (size, private) in zip(runs, self.runs, strict=True):
            run = run.unflatten(-1, (agents if private else 1, size))
            pieces.append(
                run[..., chosen, :] if private else run.expand(*run.shape[:-2], count, -1)
            )
        return torch.cat(pieces, -1).unflatten(-1, self.shape)

    def joined(self, rows: Tensor) -> Tensor:
        """The whole actions from all agents' rows. The shared coordinates are the first agent's."""
        pieces = self._pieces(rows)
        return torch.cat(
            [own.flatten(-2) if private else own[..., 0, :] for own, private in pieces], -1
        )


def check_facing(agents: Sequence[int]) -> None:
    """Refuse teams in which not every agent has a rival with its index."""
    if agents[0] != agents[1]:
        raise InputError(
            f"Private variables need teams of equal size, not {agents[0]} and {agents[1]} agents: "
            "agent i's block is heard by rival i alone."
        )
