"""Whether the solver's answer is the only one.

Solves from several starts cannot tell, since the barrier draws them all to the middle of the
answers. The last linear system can: along the answers, nothing but the barrier gives it curvature.
"""

import torch
from torch import Tensor

from dmdtorch.interior.linear import Matrix, equilibration
from dmdtorch.interior.solver import Iterate, Solver

_PROBES = 3
FREE = 1e-3
"""A random move that is free keeps more than this share of its size. One that is held keeps √μ."""


def _pushes(solver: Solver, dual: Tensor, noise: Tensor) -> Tensor:
    """Random changes of the duals, each about as large as the dual is in that direction."""
    orders = [n for _, n in solver.constraints.matrices]
    sizes = solver.form.cone_sizes
    first, *blocks = zip(dual.split(sizes, 1), noise.split(sizes, 1), strict=True)
    pushes = [first[0] * first[1]]
    for (own, mix), n in zip(blocks, orders, strict=True):
        values, vectors = torch.linalg.eigh(own.view(-1, n, n))
        root, mix = vectors * values.clamp_min(0).sqrt()[:, None], mix.reshape(-1, n, n)
        pushes.append((root @ (mix + mix.mT) @ root.mT).flatten(1))
    return torch.cat(pushes, 1)


def undetermined(solver: Solver, iterate: Iterate, lengths: Tensor) -> Tensor:
    """Which coordinates of z differ among the answers, judged at one iterate with a small μ.

    Args:
        lengths: what counts as a long move in each coordinate.
    """
    form, generator = solver.form, torch.Generator().manual_seed(0)
    matrix, cone, system = solver.linearised(iterate)
    assert isinstance(matrix, Matrix)
    nothing = iterate.unknowns.new_zeros(_PROBES, form.unknowns)

    def noise(size: int) -> Tensor:
        return torch.randn(_PROBES, size, generator=generator, dtype=nothing.dtype).to(nothing)

    def forces(duals: Tensor) -> Tensor:
        return nothing.index_add(1, form.at, form.sign * duals)

    # A move that the system cannot see is not found again from its effect.
    weights = forces(form.sign * cone.weigh(nothing[:, form.at] + 1))[:1].abs()
    scale = equilibration(matrix.entries + weights.diag_embed())
    moves = scale * noise(form.unknowns)
    effects = matrix.times(moves) + forces(cone.weigh(form.sign * moves[:, form.at]))
    # One that only the barrier holds gives way to a push of the barrier's size.
    pushes = forces(_pushes(solver, iterate.dual, noise(len(form.at))))
    for start, centre, radius in solver.constraints.spheres:
        mu = (iterate.slack * iterate.dual).mean()
        pushes[:, start : start + len(centre)] += mu / radius * noise(len(centre))
    found, drift = system.solve(torch.cat([effects, pushes])).split(_PROBES)
    shares = torch.cat([((moves - found) / scale)[:, : form.size], drift[:, : form.size] / lengths])
    return ~(shares.abs().amax(0) <= FREE)
