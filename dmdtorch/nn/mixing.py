"""The graph-mixing layer."""

from collections.abc import Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

from torch import Tensor, nn

from dmdtorch import arguments
from dmdtorch.draws import Draws, Index
from dmdtorch.errors import InputError
from dmdtorch.graphs.assumption import team_sequence
from dmdtorch.graphs.channel import Channel
from dmdtorch.graphs.communication import SEQUENCES, Communication
from dmdtorch.graphs.gossip import Gossip, Spectrum
from dmdtorch.graphs.links import Links
from dmdtorch.graphs.sequence import WeightSequence
from dmdtorch.graphs.weights import Rule, weight_rule


class _InPlay(NamedTuple):
    """A sequence's links in round k as an arena has them: less those that fail, and by rank."""

    sequence: WeightSequence
    k: Index
    links: Links


# A layer's subclass or wrapper hands on no further argument, and so the links come this way.
_IN_PLAY: ContextVar[_InPlay | None] = ContextVar("links", default=None)


class GraphMixing(nn.Module):
    """`layer(rows, k)` is W(k)·rows, over the first axis, in the dtype and device of `rows`.

    It is differentiable, and its backward pass applies W(k)ᵀ. An arena sends every message
    through such a layer, whose W(k) then lacks the links that fail in that round.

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
        if (given := _IN_PLAY.get()) and given.sequence is self.sequence and given.k == k:
            # A hook may change the output in place, which must not reach the sender.
            return rows.clone() if given.links.identity else given.links.apply(rows)
        if rows.shape[:1] != self.sequence.shape[1:] or not rows.is_floating_point():
            raise InputError(
                f"this layer mixes {self.sequence.shape[1]} rows of floats, not a {rows.dtype} "
                f"tensor of shape {tuple(rows.shape)}."
            )
        return self.channel(rows).at(arguments.count("the round", k, least=0)).apply(rows)

    def extra_repr(self) -> str:
        return f"shape={self.sequence.shape}"


class _LayerLinks:
    """Links that are applied by calling a layer."""

    def __init__(self, layer: nn.Module, in_play: _InPlay) -> None:
        self._layer, self._in_play = layer, in_play

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._in_play.links, name)

    def apply(self, rows: Tensor) -> Tensor:
        token = _IN_PLAY.set(self._in_play)
        try:
            return self._layer(rows, self._in_play.k)
        finally:
            _IN_PLAY.reset(token)


class ThroughLayers(Communication):
    """The same links and faults as `plain`, with each W(k) applied by the layer of its name."""

    def __init__(
        self, plain: Communication, layers: nn.ModuleDict, sequences: Sequence[WeightSequence]
    ) -> None:
        vars(self).update(vars(plain))
        self._layers, self._sequences = layers, sequences

    def _through(self, number: int, k: Index, links: Links) -> Any:
        in_play = _InPlay(self._sequences[number], k, links)
        return _LayerLinks(self._layers[SEQUENCES[number]], in_play)

    def gossip(
        self, team: int, k: Index, exchanges: int = 1, spectrum: Spectrum | None = None
    ) -> Gossip:
        gossip = super().gossip(team, k, exchanges, spectrum)
        return gossip._replace(links=self._through(team, k, gossip.links))

    def crosses(self, k: Index) -> list[Links]:
        return [self._through(number, k, own) for number, own in enumerate(super().crosses(k), 2)]
