"""A weight sequence on a device: round k in, that round's links out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dmdtorch.distributed.ranks import ALONE, Ranks
from dmdtorch.draws import Draws, Index
from dmdtorch.graphs.links import Links, links_of
from dmdtorch.graphs.sequence import WeightSequence


def _stack(rounds: Sequence[Links], width: int) -> dict[str, Tensor]:
    """Several rounds' links as tensors with a leading slot axis.

    Short rounds are padded with weightless copies of their last link, which change no sum or max.
    """
    fields = ["offsets", "sources", "weights", *(["ends"] if rounds[0].ends is not None else [])]
    stacks: dict[str, list[Tensor]] = {name: [] for name in fields}
    for links in rounds:
        real = len(links.sources)
        position = torch.arange(width, device=links.sources.device)
        for name in fields[1:]:
            stacks[name].append(getattr(links, name)[..., position.clamp_max(real - 1)])
        stacks["weights"][-1][real:] = 0
        stacks["offsets"].append(links.offsets.clone())
        stacks["offsets"][-1][-1] = width
    counts = torch.tensor([links.messages for links in rounds], device=rounds[0].sources.device)
    return {name: torch.stack(tensors) for name, tensors in stacks.items()} | {"messages": counts}


class Channel:
    """Gives W(k), or its transpose, as `Links`.

    With an int k the links are looked up or built on the spot. A traced round has a tensor k, and
    reads them from the stack that `preload` prepared.
    """

    def __init__(
        self,
        sequence: WeightSequence,
        draws: Draws,
        like: Tensor,
        ranks: Ranks = ALONE,
        *,
        with_ends: bool = False,
        transposed: bool = False,
    ) -> None:
        self.sequence, self.draws = sequence, draws
        self.like, self.ranks = like.new_empty(0), ranks
        self._with_ends, self._transposed = with_ends, transposed
        self._listed = [] if sequence.function else [self._links(m) for m in sequence.matrices]
        self._stack: dict[str, Tensor] = {}

    @property
    def window(self) -> int | None:
        """The most rounds that one `preload` can cover, where there is a limit."""
        if self.sequence.function is None:
            return None
        return int(np.clip(2**22 // self.sequence.matrices[0].nnz, 1, 64))

    def _links(self, matrix: sparse.csr_array) -> Links:
        matrix = sparse.csr_array(matrix.T) if self._transposed else matrix
        links = links_of(matrix, self.like, self.ranks, self._with_ends)
        # Within a team, an agent sends no message to itself.
        kept = np.count_nonzero(matrix.diagonal()) if self.sequence.within_team else 0
        return replace(links, messages=int(matrix.nnz - kept))

    def _built(self, k: int) -> Links:
        return self._links(self.weights(k))

    def slot(self, k: Any) -> Any:
        """Which of the listed matrices round k uses."""
        size = self.window or len(self.sequence.matrices)
        return self.draws.fold(k).below(size) if self.sequence.pooled else k % size

    def weights(self, k: int) -> sparse.csr_array:
        """All agents' rows of the sequence's own W(k)."""
        function = self.sequence.function
        return function(k) if function else self.sequence.matrices[self.slot(k)]

    def at(self, k: Index) -> Links:
        if len(self._listed) == 1:
            return self._listed[0]
        if isinstance(k, int):
            return self._listed[self.slot(k)] if self._listed else self._built(k)
        slot = self.slot(k).view(1)
        chosen: dict[str, Any] = {n: t.index_select(0, slot)[0] for n, t in self._stack.items()}
        return Links(**chosen)

    def preload(self, start: int, stop: int) -> bool:
        """Make rounds start … stop − 1 ready for a tensor k. True if earlier traces are void."""
        if len(self._listed) == 1 or (self._listed and self._stack):
            return False
        if self._listed:
            self._stack = _stack(self._listed, max(len(links.sources) for links in self._listed))
            return True
        built = {self.slot(k): self._built(k) for k in range(start, stop)}
        rounds = [built.get(slot, built[self.slot(start)]) for slot in range(self.window or 0)]
        room = self._stack["sources"].shape[1] if self._stack else 0
        needed = max(len(links.sources) for links in rounds)
        if needed > room:
            self._stack = _stack(rounds, 1 << (needed - 1).bit_length())
            return True
        for name, tensor in _stack(rounds, room).items():
            self._stack[name].copy_(tensor)
        return False
