"""Steps onto {0 ≤ x ≤ cap : Σx = total}, which come down to finding one threshold τ."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from dmdtorch.geometry import operators, roots
from dmdtorch.geometry.penalties import Penalty

# Trying many thresholds at once is cheaper than many passes, up to about this many numbers.
_AT_ONCE = 16_384

Limit = float | Tensor
"""A cap or a total: one number, or `[agents, 1]`."""


def within(shares: Tensor, cap: Limit) -> Tensor:
    return shares.clamp_min(0).minimum(cap) if isinstance(cap, Tensor) else shares.clamp(0, cap)


def _plain(point: Tensor, total: float) -> Tensor:
    """The τ with Σ max(point − τ, 0) = total: the largest (sum of the j largest − total) / j."""
    sums = point.sort(-1, descending=True).values.cumsum(-1)
    ranks = torch.arange(1, point.shape[-1] + 1, dtype=point.dtype, device=point.device)
    return ((sums - total) / ranks).amax(-1, keepdim=True)


def _weighted(point: Tensor, steps: Tensor, total: float) -> Tensor:
    """The τ with Σ max(point − steps·τ, 0) = total."""
    order = (point / steps).argsort(dim=-1, descending=True, stable=True)
    sums, weights = point.gather(-1, order).cumsum(-1), steps.gather(-1, order).cumsum(-1)
    return ((sums - total) / weights).amax(-1, keepdim=True)


def _capped(point: Tensor, steps: Tensor, cap: Limit, total: Limit) -> Tensor:
    """The τ with Σ clamp(point − steps·τ, 0, cap) = total.

    The sum is taken afresh at each kink that is tried. A running sum would add large steps and
    take them away again, and lose the small ones.
    """
    empty, full = point / steps, (point - cap) / steps
    kinks = torch.cat([full, empty], -1).sort(-1).values
    last = kinks.shape[-1] - 1
    ways = min(max(2, _AT_ONCE // max(1, point.numel())), last)
    offsets = torch.arange(1, ways, device=point.device)
    index = torch.zeros_like(point[..., :1], dtype=torch.long)
    span, caps = last, cap[..., None] if isinstance(cap, Tensor) else cap
    while span > 1:
        span = -(-span // ways)
        tried = kinks.gather(-1, (index + span * offsets).clamp_max(last))
        shares = within((empty[..., None, :] - tried[..., None]).mul_(steps[..., None, :]), caps)
        index = index + span * (shares.sum(-1) > total).sum(-1, keepdim=True)
    index = index.clamp_max(last - 1)
    left, right = kinks.gather(-1, index), kinks.gather(-1, index + 1)
    free = (full <= left) & (empty >= right)
    mass = point.where(free, cap * (full > left).to(point)).sum(-1, keepdim=True)
    weight = steps.where(free, 0).sum(-1, keepdim=True)
    return torch.where(weight > 0, (mass - total) / weight, right).clamp(left, right)


_PLAIN = operators.define("simplex_threshold(Tensor point, float total) -> Tensor", _plain)
_WEIGHTED = operators.define(
    "weighted_threshold(Tensor point, Tensor steps, float total) -> Tensor", _weighted
)
_CAPPED = operators.define(
    "capped_threshold(Tensor point, Tensor steps, float cap, float total) -> Tensor", _capped
)
# The limits come in the points' shape, as an operator's tensors must.
_CAPPED_EACH = operators.define(
    "capped_threshold_each(Tensor point, Tensor steps, Tensor cap, Tensor total) -> Tensor",
    lambda point, steps, cap, total: _capped(point, steps, cap[..., :1], total[..., :1]),
)


def project(point: Tensor, total: Limit) -> Tensor:
    """The nearest point of the simplex."""
    if isinstance(total, Tensor):
        return total * project(point / total, 1.0)
    # Shifting changes nothing, and keeps the budget from being rounded away by huge entries.
    point = point - point.amax(-1, keepdim=True)
    find = _plain if operators.differentiated(point) else _PLAIN
    return (point - find(point, total)).clamp_min(0)


def _recentred(
    point: Tensor, gradient: Tensor, steps: Tensor, threshold: Callable[[Tensor], Tensor]
) -> Tensor:
    """point − steps·(gradient − c), for the entry c of the gradient that is nearest to −τ.

    A long step would magnify the rounding of gradient + τ. Differences from c are all but exact,
    and leave a τ so small that its rounding does no harm.
    """
    slopes = gradient.detach()
    distance = (slopes + threshold(point - steps * gradient)).abs()
    nearest = slopes.where(distance <= distance.amin(-1, keepdim=True), -math.inf)
    return point - steps * (gradient - nearest.amax(-1, keepdim=True))


def scaled_step(
    point: Tensor, gradient: Tensor, steps: Tensor, total: Limit, cap: Limit = math.inf
) -> Tensor:
    """clamp(point − steps·(gradient + τ), 0, cap), with the τ that makes it sum to `total`."""
    if isinstance(total, Tensor) and not isinstance(cap, Tensor):
        return total * scaled_step(point / total, gradient, steps / total, 1.0)
    point, gradient, steps = torch.broadcast_tensors(point, gradient, steps)

    def threshold(target: Tensor) -> Tensor:
        if isinstance(cap, Tensor):
            return _CAPPED_EACH(target.detach(), steps.detach(), *_spread(target, cap, total))
        if cap == math.inf:
            return _WEIGHTED(target.detach(), steps.detach(), total)
        return _CAPPED(target.detach(), steps.detach(), cap, total)

    target = _recentred(point, gradient, steps, threshold)
    level = threshold(target)
    moved = target - steps * level
    if operators.differentiated(target):
        free = (moved > 0) & (moved < cap)
        mass, weight = (part.where(free, 0).sum(-1, keepdim=True) for part in (moved, steps))
        moved = target - steps * operators.implicit(level, mass, weight)
    return within(moved, cap if isinstance(cap, Tensor) else min(cap, float(total)))


def _spread(like: Tensor, *limits: Limit) -> list[Tensor]:
    return [torch.zeros_like(like.detach()) + limit for limit in limits]


def _shares(target: Tensor, steps: Tensor, level: Tensor, penalty: Penalty, cap: Limit) -> Tensor:
    return within(penalty.prox(target - steps * level, steps), cap)


def _penalised(target: Tensor, steps: Tensor, handle: int, cap: Tensor, total: Tensor) -> Tensor:
    """The τ at which the shares sum to `total`."""
    penalty, total = operators.owner(handle), total[..., :1]

    def excess(level: Tensor) -> Tensor:
        return _shares(target, steps, level, penalty, cap).sum(-1, keepdim=True) / total - 1

    return roots.falling_root(excess, total / steps.amax(-1, keepdim=True))


_PENALISED = operators.define(
    "penalised_threshold(Tensor target, Tensor steps, int penalty, Tensor cap, Tensor total)"
    " -> Tensor",
    _penalised,
)


def proximal_step(
    point: Tensor,
    gradient: Tensor,
    steps: Tensor,
    penalty: Penalty,
    total: Limit,
    cap: Limit = math.inf,
) -> Tensor:
    """`scaled_step` with a separable penalty."""

    def threshold(target: Tensor) -> Tensor:
        limits = _spread(target, cap, total)
        return _PENALISED(target.detach(), steps.detach(), operators.handle(penalty), *limits)

    target = _recentred(point, gradient, steps, threshold)
    level = threshold(target)
    if operators.differentiated(target):
        level = roots.with_derivative(
            level, lambda at: _shares(target, steps, at, penalty, cap).sum(-1, keepdim=True)
        )
    shares = _shares(target, steps, level, penalty, cap)
    # With a long step the penalty's own pull cancels against τ, and the sum is left a little off.
    free = (shares > 0) & (shares < cap)
    weights = (steps * shares).where(free, 0).detach()
    weights = weights / weights.sum(-1, keepdim=True).clamp_min(torch.finfo(point.dtype).tiny)
    return within(shares + weights * (total - shares.sum(-1, keepdim=True)), cap)
