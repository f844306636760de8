"""Whether a local gap can be believed.

On an unbounded set the gap covers moves of max(1, |x|), and that 1 is in the user's units. Where
the equilibrium is much farther off, the gap is small at a wrong answer. Where the coordinates are
much smaller, it is large at a right one.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from dmdtorch.certify import levels, locating
from dmdtorch.certify.probing import Prober
from dmdtorch.certify.surroundings import Surroundings
from dmdtorch.geometry.base import Penalised

# A gap that could not be confirmed is reported as at least this many times `tol`.
_UNCONFIRMED = 2.0
# Stands in for a `tol` of 0, since lengths are measured by it where U is 0.
_LEAST_TOL = 1e-30


@dataclass(frozen=True)
class Audit:
    """The gap to report, which meets `tol` only if the value is right to within `tol`.

    Attributes:
        located: whether an equilibrium was found, so that the game is known to have one.
        objection: why a local gap that met `tol` does not count.
    """

    gap: float
    located: bool = False
    objection: str | None = None


def _free(around: Surroundings, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """Where a proximal step ends, and the slopes that the sets and penalties do not hold there."""
    steps = around.steps(lengths)
    point, held = around.settle(around.point - steps * around.slopes, steps)
    return point, around.slopes + held


def _narrowed(around: Surroundings, tol: float, eps: float) -> float:
    """The local gap, with each slope that has lost half its digits counted over a move of |x|.

    Other slopes keep the wider window. A constraint whose multiplier is 0 has to be met too.
    """
    sizes, free = around.point.abs(), _free(around, around.rough_lengths)[1]
    # Nearly every measurement ends here, before the search for lengths.
    if not (free.abs() - around.precision * around.rough_terms).clamp_min(0) @ sizes <= tol:
        return torch.inf
    point, free = _free(around, around.lengths)
    spent = free.abs() <= eps**0.5 * around.terms
    gap = around.eps * around.value.abs() + around.falls(point).clamp_min(0).sum()
    gap = gap + (free.abs() - around.rounding).clamp_min(0)[spent] @ sizes[spent]
    for cost, own, slopes in around.parts(point, free.where(~spent, 0)):
        plain = cost.geometry.plain if isinstance(cost.geometry, Penalised) else cost.geometry
        gap = gap + plain.linear_gain(cost.shaped(own), cost.shaped(slopes))
    return float(gap.nan_to_num(torch.inf, torch.inf))


def audit(
    prober: Prober, x: Tensor, y: Tensor, gap: float, tol: float, eps: float, *, always: bool
) -> Audit | None:
    """Examine a pair with this local gap, computed with precision `eps`.

    None if the pair makes no claim to meet `tol`, unless it is to be examined `always`.
    """
    tol = max(tol, _LEAST_TOL)
    around = Surroundings(prober, torch.cat([x.flatten(), y.flatten()]), tol)
    local = gap if gap <= tol else min(gap, _narrowed(around, tol, eps))
    if not (local <= tol or always):
        return None
    location = locating.locate(around, tol)
    if local > tol:
        return Audit(max(gap, location.gap), location.found)
    if location.found and location.gap <= tol:
        return Audit(max(local, location.gap), located=True)
    if location.found:
        objection = (
            f"The gap is {local:.2g} within the answer's neighbourhood, but the equilibrium lies "
            f"beyond it, and the value may be off by {location.gap:.2g}."
        )
        return Audit(location.gap, True, objection)
    # Tangents on the boundary of a steep cost say nothing.
    if not location.steep and levels.confirms(around, tol):
        return Audit(local)
    objection = (
        f"The gap is {local:.2g} within the answer's neighbourhood, but a set is unbounded and no "
        "equilibrium was found nearby, so the value may be far off. Bounds on the coordinates "
        "would make the gap a certificate."
    )
    return Audit(max(location.gap, _UNCONFIRMED * tol), objection=objection)
