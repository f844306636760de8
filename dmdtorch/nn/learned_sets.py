"""Sets and penalties that were built from tensors which require grad.

When such a tensor changes, the face that the answer lies on moves. `carried` is a map T that takes
the face as it is to the face as it becomes, to first order. The game on the changed set is then the
game U(T(z)) on the set as it is, so the set's tensors act through the objective, as the data does.
"""

import copy
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from dmdtorch.geometry import (
    L1,
    Ball,
    Box,
    CappedSimplex,
    Geometry,
    Penalised,
    Polytope,
    Product,
    Simplex,
    Spectrahedron,
    sources,
)
from dmdtorch.geometry.penalties import l1_weight
from dmdtorch.interior.linear import times
from dmdtorch.nn.flat_games import LIKE

_KINDS = (Box, Ball, Simplex, CappedSimplex, Spectrahedron, Polytope, L1)
# A constraint with less room than this share of its terms binds, and rows that differ by less
# than this share are dependent.
_TIGHT = 1e-10
# A row that is missed by this share of a random change cannot be met.
_MISSED = 1e-6
# Coordinates next to a pole are carried least. A smaller weight would hide a row's rank.
_LEAST_EASE = 1e-6

Change = Callable[[Any], Tensor]
"""From a constructor's argument, how it changes."""


def _arguments(owner: Any) -> dict[str, Any]:
    kept = getattr(owner, "_built_from", None)
    return kept.arguments if isinstance(kept, sources.Sources) else {}


def _owners(owner: Any) -> Iterator[Any]:
    """A set, its parts and its penalty."""
    yield owner
    if isinstance(owner, Penalised | Product):
        for part in owner.parts if isinstance(owner, Product) else (owner.plain, owner.term):
            yield from _owners(part)


def tensors(owner: Any) -> list[Tensor]:
    """The caller's tensors in a set or a penalty."""
    given = (value for part in _owners(owner) for value in _arguments(part).values())
    return list(filter(sources.is_learned, given))


def current(owner: Any, replaced: Mapping[int, Tensor]) -> Any:
    """The set or penalty with its tensors' present values. `replaced` swaps some, by their id."""
    if not tensors(owner):
        return owner
    if isinstance(owner, Penalised):
        return current(owner.plain, replaced).penalised(current(owner.term, replaced))
    # A subclass keeps what it has added, though not what it has worked out from the old values.
    fresh = copy.copy(owner)
    for name in vars(owner):
        if isinstance(inspect.getattr_static(type(owner), name, None), functools.cached_property):
            del vars(fresh)[name]
    if isinstance(owner, Product):
        Product.__init__(fresh, *(current(part, replaced) for part in owner.parts))
    else:
        kind: Any = next(kind for kind in _KINDS if isinstance(owner, kind))
        kind.__init__(fresh, **{k: replaced.get(id(v), v) for k, v in _arguments(owner).items()})
    return fresh


def _is_built_in(owner: Any) -> bool:
    """Whether the set or penalty is one of ours, or a subclass that changes only its mirror map."""
    if not isinstance(owner, Geometry):
        return l1_weight(owner) is not None
    kinds: Any = (*_KINDS[:-1], Product, Penalised)
    return any(type(owner).project is kind.project for kind in kinds)


@torch.enable_grad()
def _uses_grad(owner: Any, geometry: Geometry) -> bool:
    """Whether a user's own class holds or closes over a tensor that requires grad."""
    function = owner.project if isinstance(owner, Geometry) else geometry.penalty
    point = torch.zeros((owner if isinstance(owner, Geometry) else geometry).shape).to(LIKE)
    held = tree_leaves(getattr(owner, "__dict__", {}))
    return sources.requires_grad([held, *map(tensors, [owner, *held]), function(point)])


def unreached(geometry: Geometry) -> Any:
    """A part of the set that has tensors which require grad and will get none, if there is one."""
    own = [part for part in _owners(geometry) if not _is_built_in(part)]
    if found := next((part for part in own if _uses_grad(part, geometry)), None):
        return found
    # Where a penalty of the user's own holds the answer on its kinks, only a box's faces are known.
    if isinstance(geometry, Penalised) and geometry.term in own:
        moving = (part for part in _owners(geometry.plain) if not isinstance(part, Box | Product))
        return next((part for part in moving if sources.requires_grad(tensors(part))), None)
    return None


def by_autograd(value: Any) -> Tensor:
    """Zeros with the tensor's gradient."""
    if not getattr(value, "requires_grad", False):
        return LIKE.new_zeros(())
    finite = value.to_dense().to(LIKE).nan_to_num(0, 0, 0)
    return finite - finite.detach()


def at_random(value: Any) -> Tensor:
    """A change with no pattern, but for being the same for tensors of equal values."""
    if not getattr(value, "requires_grad", False):
        return LIKE.new_zeros(())
    finite = value.detach().to_dense().to(LIKE).nan_to_num(0, 0, 0)
    draws = torch.rand(finite.shape, generator=torch.Generator().manual_seed(0)).to(LIKE)
    return (1 + draws) * finite.where(finite != 0, 1)


class Face(NamedTuple):
    """Where the answers lie. Each tensor is `[games, size]`.

    Attributes:
        reach: for each coordinate, the length against which its changes count.
        ease: how readily it makes room when a constraint moves.
        held: whether it is on a kink of an ℓ₁ cost.
    """

    answers: Tensor
    reach: Tensor
    ease: Tensor
    held: Tensor


def face(geometry: Geometry, answers: Tensor, scale: Tensor, reach: Tensor) -> Face:
    weight = l1_weight(geometry.term) if isinstance(geometry, Penalised) else None
    kinked = False if weight is None else (weight > 0).expand(geometry.shape).flatten()
    ease = (scale * reach).sqrt().maximum(_LEAST_EASE * scale)
    return Face(answers, reach, ease, (answers == 0) & kinked)


def _least(rows: Tensor, ease: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """The least move that changes the rows' values as wanted, and how far each is missed."""
    scaled = rows * ease[:, None]
    norms = scaled.norm(dim=2)
    norms = norms.where(norms > 0, 1)
    move = ease * times(torch.linalg.pinv(scaled / norms[..., None], rtol=_TIGHT), wanted / norms)
    missed = (times(rows, move) - wanted).abs()
    return move, (missed > _MISSED * (wanted.abs() + times(rows.abs(), move.abs()))).any(1)


def _onto_bounds(on: Face, ends: list[Any], changes: list[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
    """The moves of coordinates on a bound, which those are, and whether two demands conflict."""
    at_low, at_high = ((on.answers - end).abs() <= _TIGHT * on.reach for end in ends)
    low, high = changes
    move = torch.where(at_low, low, torch.where(at_high, high, 0))
    conflict = (at_low & at_high & (low != high)) | (on.held & (move != 0))
    return move, at_low | at_high, conflict.any(1)


def _in_polytope(
    own: Polytope, points: Tensor, on: Face, changes: dict[str, Tensor]
) -> tuple[Tensor, Tensor]:
    move, bound, conflict = _onto_bounds(on, [own.low, own.high], [changes["low"], changes["high"]])
    rows, limits = torch.cat([own.A_ub, own.A_eq]), torch.cat([own.b_ub, own.b_eq])
    turns = torch.cat([changes[k].expand_as(getattr(own, k)) for k in ("A_ub", "A_eq")])
    shifts = torch.cat([changes[k].expand_as(getattr(own, k)) for k in ("b_ub", "b_eq")])
    equations = torch.arange(len(rows)) >= len(own.b_ub)
    tight = equations | (limits - on.answers @ rows.T <= _TIGHT * on.reach @ rows.abs().T)
    wanted = shifts - points @ turns.T
    if len(own.b_eq):
        # Equations that repeat each other can only change together, or the set would be empty.
        together = own.A_eq @ torch.linalg.pinv(own.A_eq, rtol=_TIGHT)
        wanted = torch.cat([wanted[:, ~equations], wanted[:, equations] @ together], 1)
    free = on.ease * ~(bound | on.held)
    rest, missed = _least(rows * tight[..., None], free, (wanted - move @ rows.T) * tight)
    return move + rest, conflict | missed


def _moves(own: Geometry, points: Tensor, on: Face, change: Change) -> tuple[Tensor, Tensor]:
    """T(z) − z, and whether the face would break up in place of moving."""
    never = torch.zeros(len(points), dtype=torch.bool)
    if not (tensors(own) and _is_built_in(own)):
        return torch.zeros_like(points), never
    if isinstance(own, Product):
        sizes = [part.size for part in own.parts]
        groups = zip(own.parts, *(whole.split(sizes, 1) for whole in (points, *on)), strict=True)
        found = [_moves(part, piece, Face(*rest), change) for part, piece, *rest in groups]
        return torch.cat([move for move, _ in found], 1), torch.stack([f[1] for f in found]).any(0)
    changes = {name: change(value) for name, value in _arguments(own).items()}
    if isinstance(own, Polytope):
        return _in_polytope(own, points, on, changes)
    if isinstance(own, Box):
        ends = [changes[name].expand(own.shape).flatten() for name in ("low", "high")]
        move, _, conflict = _onto_bounds(on, [own.low.flatten(), own.high.flatten()], ends)
        return move, conflict
    if isinstance(own, Ball):
        center, shift = own.center.flatten(), changes["center"].expand(own.shape).flatten()
        normal = on.answers - center
        tight = own.radius - normal.norm(dim=1, keepdim=True) <= _TIGHT * on.reach.amax(1, True)
        wanted = ((points - center) @ shift + own.radius * changes["radius"].sum())[:, None]
        # Only a move along the normal leaves the surface's curvature out of the first order.
        return _least((normal * tight)[:, None], (~on.held).to(points), wanted * tight)
    if isinstance(own, CappedSimplex):
        ends = [LIKE.new_zeros(()), changes["cap"].sum() * (own.cap < own.total)]
        move, bound, _ = _onto_bounds(on, [0, own.cap], ends)
        wanted = changes["total"].sum() - move.sum(1, keepdim=True)
        free = ~bound if own.cap < own.total else on.answers > 0
        rest, missed = _least(torch.ones_like(points)[:, None], on.ease * free, wanted)
        return move + rest, missed
    name = "total" if isinstance(own, Simplex) else "trace"
    return points * (changes[name].sum() / getattr(own, name)), never


def carried(geometry: Geometry, points: Tensor, on: Face) -> Tensor:
    """T(points), which equals `points` and has gradients in the set's tensors."""
    plain = geometry.plain if isinstance(geometry, Penalised) else geometry
    return points + _moves(plain, points, on, by_autograd)[0]


def breaks_up(geometry: Geometry, on: Face) -> Tensor:
    """Whether more constraints meet at an answer than can stay together as the tensors change."""
    plain = geometry.plain if isinstance(geometry, Penalised) else geometry
    return _moves(plain, on.answers, on, at_random)[1]


def l1_cost(geometry: Geometry, points: Tensor, on: Face) -> Tensor | float:
    """An ℓ₁ cost on the answers' face, where it is linear, with its gradient in the weight."""
    if not isinstance(geometry, Penalised) or (weight := l1_weight(geometry.term)) is None:
        return 0.0
    weight = weight + by_autograd(_arguments(geometry.term).get("weight"))
    return (weight.expand(geometry.shape).flatten() * on.answers.sign() * points).sum()
