"""Whether a cost's slope jumps. A curvature that jumps, as in Huber's loss, is no kink."""

import torch

from dmdtorch.certify.probing import TeamCost
from dmdtorch.certify.witness import dot

# Each zoom keeps the one of so many pieces of a chord along which the slope rises most.
_PIECES, _ZOOMS = 8, 12
# The chords' lengths, in long moves. The longer ones find kinks far out in an unbounded set.
_LENGTHS = (1.0, 1.0, 30.0, 1e3)
# A smaller jump, as a share of the slopes' size, is rounding, or a seam such as softplus has.
_VISIBLE = 1e-7


def found(cost: TeamCost) -> bool:
    """Close in on the steepest rise of the slope along some chords, and see if it stays as large.

    It misses a kink that no chord crosses, such as a norm's.
    """
    lengths = cost.like.new_tensor(_LENGTHS)[:, None]
    rivals, middles = (
        cost.prober.teams[1 - cost.team].sample(len(lengths)),
        cost.sample(len(lengths)),
    )
    moves = lengths * cost.reach(middles) * cost.noise(len(lengths))
    # A guard such as clamp_min(1e-12) puts a kink right at the boundary, where no step goes.
    low, high = cost.shift(middles, torch.stack([-moves, moves])).lerp(middles, 0.01)
    chords, rows = high - low, torch.arange(len(lengths))
    shares, jumps = torch.linspace(0, 1, _PIECES + 1).to(chords)[:, None], []
    for _ in range(_ZOOMS):
        points = low[:, None].lerp(high[:, None], shares)
        slopes = cost(points, rivals[:, None])[1]
        jump, where = dot(slopes, chords[:, None]).diff().nan_to_num(0, 0, 0).max(1)
        low, high = points[rows, where], points[rows, where + 1]
        jumps.append(jump)
        visible = jump > _VISIBLE * dot(slopes.abs().amax(1), chords.abs())
        if not visible.any():
            return False
    # A smooth slope's rise shrinks with the piece.
    return bool((visible & (jumps[-1] > jumps[-3] / 2)).any())
