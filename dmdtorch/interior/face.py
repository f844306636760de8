"""The answer on a guessed face of the set, with no barrier.

An interior point only approaches its bounds. Once it shows which of them bind, one linear solve
with those held and the others ignored gives the answer of an affine problem exactly, zeros and all.
"""

import torch
from torch import Tensor

from dmdtorch.interior.lagrangian import Lagrangian
from dmdtorch.interior.linear import Matrix, System, times

# A slack or a dual that is 0 at the answer may come out below it, by this share of its last value.
_OVERSHOOT = 1e-3


def landing(
    form: Lagrangian,
    matrix: Matrix,
    unknowns: Tensor,
    residual: Tensor,
    closing: Tensor,
    last: Tensor,
) -> Tensor:
    """The z that solves the problem linearised at `unknowns`; NaN if the guess proves wrong.

    Args:
        closing: the bounds that are guessed to bind.
        last: the present dual of each of those, and the present slack of each other bound.
    """
    zeros, shut = torch.zeros_like(unknowns), closing.to(unknowns)
    held = zeros.index_add(1, form.at, shut).clamp_max_(1)
    free = 1 - held
    onto = zeros.index_add(1, form.at, shut * form.limit).addcmul_(free, unknowns)
    residual = residual + times(matrix.entries, onto - unknowns)
    # What all problems hold leaves the system, but for one unknown that keeps it from being empty.
    kept = free.any(0).index_fill_(0, form.at[:1], True).nonzero().squeeze(1)
    free, entries = free.index_select(1, kept), matrix.entries.index_select(1, kept)
    entries = entries.index_select(2, kept) * free.unsqueeze(1) * free.unsqueeze(2)
    system = System(Matrix(entries, kept[:0]), held.index_select(1, kept))
    change = zeros.index_copy(1, kept, system.solve(-free * residual.index_select(1, kept)))
    duals = (residual + times(matrix.entries, change)).index_select(1, form.at) * form.sign
    onto += change
    right = (
        duals.where(closing, form.slack(onto)).add_(last, alpha=_OVERSHOOT).amin(1, keepdim=True)
        >= 0
    )
    return form.sparse_point(onto, held).where(right, torch.nan)
