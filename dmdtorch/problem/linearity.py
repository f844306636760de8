"""Whether a cost is affine in a team's action, which makes its regret a matter of running sums."""

from collections.abc import Callable

import torch
from torch import Tensor

from dmdtorch.distributed.ranks import Ranks
from dmdtorch.geometry import Geometry


def is_affine(
    gradient: Callable[[Tensor, Tensor], Tensor],
    own: Geometry,
    rival: Geometry,
    like: Tensor,
    ranks: Ranks,
) -> bool:
    """Whether `gradient(own points, rival's points)` is the same at all own points, on all ranks.

    A convex function with one gradient at several points is affine between them, so the gradient
    is compared inside the set and at points far outside it on all sides.
    """
    generator = torch.Generator().manual_seed(0)
    inside, rivals = (geometry.sample(2, generator).to(like) for geometry in (own, rival))
    far = 1e3 * (1 + inside.abs().max()) * torch.randn(inside.shape, generator=generator).to(like)
    if not own.bounded:  # No distance is far outside such a set.
        far = torch.cat([far, 1e9 * far])
    # Points outside the set are tried only on what looks affine inside it.
    for points in (inside, torch.cat([inside[:1], far, -far])):
        slopes = gradient(torch.cat([points, points]), rivals.repeat_interleave(len(points), 0))
        slopes = slopes.reshape(2, len(points), -1)
        spread, size = (part.abs().amax((1, 2)) for part in (slopes - slopes[:, :1], slopes))
        flat = (spread <= 64 * torch.finfo(like.dtype).eps * size) & size.isfinite()
        if not all(ranks.share(bool(flat.all()))):
            return False
    return True
