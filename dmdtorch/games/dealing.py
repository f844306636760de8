"""Sharing a fixed set of costs among any number of agents without changing their mean."""

import torch
from torch import Tensor


def deal(parts: dict[str, Tensor], agents: int) -> dict[str, Tensor]:
    """Agent i gets part i, wrapping round whichever are fewer.

    Each tensor goes from `[parts, …]` to `[agents, hands, …]`. The added "share" weighs each hand
    so that the agents' mean is the parts' mean; an empty hand has share 0.

    >>> deal({"part": torch.arange(3)}, agents=2)["share"].mul(3).tolist()
    [[2.0, 2.0], [2.0, 0.0]]
    """
    count = len(next(iter(parts.values())))
    turns = max(agents, count)
    turn = torch.arange(agents)[:, None] + torch.arange(0, turns, agents)
    dealt, which = turn < turns, turn % count
    holders = which[dealt].bincount().double()
    share = dealt * agents / (count * holders[which])
    return {"share": share} | {name: stack[which] for name, stack in parts.items()}
