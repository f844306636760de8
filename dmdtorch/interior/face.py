"""The answer on a guessed face of the set, with no barrier.

An interior point only approaches its bounds. Once it shows which of them bind, one linear solve
with those held and the others ignored gives the answer of an affine problem exactly, zeros and all.
"""

import torch
from torch import Tensor

from dmdtorch.interior.coupling import Coupling
from dmdtorch.interior.lagrangian import AnyMatrix, Lagrangian

# A slack or a dual that is 0 at the answer may come out below it, by this share of its last value.
LEEWAY = 1e-3


def landing(
    form: Lagrangian,
    coupling: Coupling,
    matrix: AnyMatrix,
    unknowns: Tensor,
    residual: Tensor,
    closing: Tensor,
    leeway: Tensor,
) -> Tensor:
    """The z that solves the problem linearised at `unknowns`; NaN if the guess proves wrong.

    Args:
        closing: the bounds that are guessed to bind.
        leeway: how far below 0 the dual of each of those may be, and the slack of each other bound.
    """
    zeros, shut = torch.zeros_like(unknowns), closing.to(unknowns)
    held = zeros.index_add(1, form.at, shut).clamp_max_(1)
    free = 1 - held
    onto = zeros.index_add(1, form.at, shut * form.limit).addcmul_(free, unknowns)
    residual = residual + matrix.times(onto - unknowns)
    change = matrix.solve_on(free, -residual)
    residual = coupling.agreed(residual + matrix.times(change))
    duals = residual.index_select(1, form.at) * form.sign
    onto += change
    right = coupling.every(duals.where(closing, form.slack(onto)).add_(leeway) >= 0)
    return form.sparse_point(onto, held).where(right, torch.nan)
