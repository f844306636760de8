"""The graph-mixing layer."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from dmdtorch import arguments
from dmdtorch.draws import Draws
from dmdtorch.errors import InputError
from dmdtorch.graphs.assumption import team_sequence
from dmdtorch.graphs.channel import Channel
from dmdtorch.graphs.communication import Communication
from dmdtorch.graphs.sequence import WeightSequence
from dmdtorch.graphs.weights import Rule, weight_rule


class GraphMixing(nn.Module):
    """`layer(rows, k)` is W(k)·rows, over the first axis, in the dtype and device of `rows`.

    It is differentiable, and its backward pass applies W(k)ᵀ.

    Args:
        graphs: anything that `Network` takes for a team, or one of a network's sequences.
        weights: how graphs get their weights, as in `Network`.
        seed: decides the draws from a `Pool`.

    >>> import torch
    >>> from dmdtorch.graphs import ring
    >>> GraphMixing(ring(4))(torch.tensor([3.0, 0.0, 0.0, 0.0]))
    tensor([1., 1., 0., 1.])
    """

    def __init__(self, graphs: Any, *, weights: str | Rule = "auto", seed: int = 0) -> None:
        super().__init__()
        if not isinstance(graphs, WeightSequence):
            graphs = team_sequence(graphs, weight_rule(weights), "the layer")
        self.sequence: WeightSequence = graphs
        self.draws = Draws.seeded(seed)
        self._channels: dict[Any, Channel] = {}

    def channel(self, like: Tensor) -> Channel:
        """The weights in the dtype and on the device of `like`, each cast from full precision."""
        place = (like.dtype, like.device)
        if place not in self._channels:
            self._channels[place] = Channel(self.sequence, self.draws, like.detach())
        return self._channels[place]

    def forward(self, rows: Tensor, k: int = 0) -> Tensor:
        if rows.shape[:1] != self.sequence.shape[1:] or not rows.is_floating_point():
            raise InputError(
                f"this layer mixes {self.sequence.shape[1]} rows of floats, not a {rows.dtype} "
                f"tensor of shape {tuple(rows.shape)}."
            )
        return self.channel(rows).at(arguments.count("the round", k, least=0)).apply(rows)

    def extra_repr(self) -> str:
        return f"shape={self.sequence.shape}"


def heard_rivals(communication: Communication, k: int, estimates: Sequence[Tensor]) -> list[Tensor]:
    """What each team hears of the other's `estimates` in round k, with no exchange within teams."""
    links = [channel.at(k) for channel in communication.channels[2:]]
    parcels = [(own.halo, rivals) for own, rivals in zip(links, estimates[::-1], strict=True)]
    received = communication.ranks.fetch(parcels)
    return [own.apply(rows) for own, rows in zip(links, received, strict=True)]
