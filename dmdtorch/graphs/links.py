"""One round's mixing matrix as sparse tensors, and the mixing itself."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch._C import _is_any_autocast_enabled
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from dmdtorch.distributed.ranks import Halo, Ranks
from dmdtorch.precision import without_autocast
from dmdtorch.sparse import is_followed

_SUM, _MAX = 0, 2
_DENSE_ENTRIES = 256


def column(values: Tensor, like: Tensor) -> Tensor:
    """One value per agent, shaped to broadcast against `like`."""
    return values.reshape(like.shape[0], *[1] * (like.ndim - 1))


@dataclass(frozen=True)
class Links:
    """This rank's rows of a matrix W, in compressed sparse row form.

    Attributes:
        offsets: row i has the links offsets[i] … offsets[i + 1] − 1.
        sources: each link's row in the tensor that `apply` gets: own rows first, then the halo.
        weights: each link's weight.
        ends: the agents at both ends of each link, as [receivers, senders]; kept only for faults.
        halo: the rows to trade with other ranks first.
        kept: what each agent keeps of the weight that failed links would have carried away.
        identity: whether W = I, which costs nothing.
        columns: the rows that `apply` gets, where W is known before the round.
        messages: how many one exchange sends, on all ranks together. A lost message counts.
    """

    offsets: Tensor
    sources: Tensor
    weights: Tensor
    ends: Tensor | None = None
    halo: Halo | None = None
    kept: Tensor | None = None
    identity: bool = False
    columns: int = 0
    messages: int | Tensor = 0

    @cached_property
    def _matrix(self) -> Tensor | None:
        """W in whichever form multiplies faster than the gather, if there is one."""
        shape = (self.offsets.shape[0] - 1, self.columns)
        tiny = shape[0] * shape[1] <= _DENSE_ENTRIES
        if not (shape[0] and self.weights.is_cpu and (tiny or torch.backends.mkl.is_available())):
            return None
        with warnings.catch_warnings(action="ignore"):  # Torch calls CSR tensors a beta.
            parts = (self.offsets, self.sources, self.weights)
            matrix = torch.sparse_csr_tensor(*parts, shape, check_invariants=False)
        return matrix.to_dense() if tiny else matrix

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_matrix"}

    def apply(self, rows: Tensor) -> Tensor:
        """W·rows, in the dtype of `rows` also under autocast. Half precision is rounded once."""
        if self.identity:
            return rows
        if rows.dtype != self.weights.dtype:
            return self.apply(rows.to(self.weights.dtype)).to(rows.dtype)
        if _is_any_autocast_enabled():
            with without_autocast(rows):
                return self._product(rows)
        return self._product(rows)

    def _product(self, rows: Tensor) -> Tensor:
        if is_followed(rows):
            mixed = self._scatter(rows)
        else:
            # A trace takes the gather, which fuses with the rest of the round.
            plain = self.columns and self.kept is None and not is_in_torch_dispatch_mode()
            if plain and rows.ndim == 2 and (matrix := self._matrix) is not None:
                if matrix.layout == torch.strided:
                    return matrix.mm(rows)
                if len(matrix) <= len(rows):
                    return rows[: len(matrix)].addmm(matrix, rows, beta=0)
            mixed = self._gather(rows, self.sources, _SUM, self.weights)
        if self.kept is None:
            return mixed
        return mixed + column(self.kept, mixed) * rows[: len(mixed)]

    def _scatter(self, rows: Tensor) -> Tensor:
        """The product from operations that have every derivative and a rule for vmap."""
        receivers = torch.repeat_interleave(self.offsets.diff(), output_size=len(self.sources))
        sent = rows.index_select(0, self.sources)
        zeros = rows.new_zeros(len(self.offsets) - 1, *rows.shape[1:])
        return zeros.index_add(0, receivers.long(), sent * column(self.weights, sent))

    def largest(self, rows: Tensor) -> Tensor:
        """Each agent's maximum over itself and the neighbours whose links are up."""
        if self.identity:
            return rows
        sources = self.sources
        if self.ends is not None and self.kept is not None:
            own = self.ends[0] - self.ends[0, :1]
            sources = torch.where(self.weights > 0, sources, own)
        found = self._gather(rows, sources, _MAX, None)
        return found.maximum(rows[: len(found)])

    def row_sums(self, values: Tensor) -> Tensor:
        """The sum of one value per link over each agent's links."""
        return self._gather(values.new_ones(1, 1), torch.zeros_like(self.sources), _SUM, values)

    def _gather(self, rows: Tensor, sources: Tensor, mode: int, weights: Tensor | None) -> Tensor:
        shape = (self.offsets.shape[0] - 1, *rows.shape[1:])
        if shape[0] == 0:
            return rows.new_zeros(shape)
        table = rows if rows.ndim == 2 else rows.reshape(rows.shape[0], -1)
        bags = torch.embedding_bag(table, sources, self.offsets, False, mode, False, weights, True)
        return bags[0] if rows.ndim == 2 else bags[0].view(shape)


def _halo(matrix: sparse.csr_array, ranks: Ranks, device: torch.device) -> tuple[Halo, np.ndarray]:
    """Whom to send and receive which rows, and the foreign senders in the order they arrive."""
    listeners, owners = ranks.bounds(matrix.shape[0]), ranks.bounds(matrix.shape[1])
    own = ranks.rows(matrix.shape[1])
    send, foreign = {}, np.empty(0, np.int64)
    for peer in range(ranks.size):
        heard = matrix.indices[matrix.indptr[listeners[peer]] : matrix.indptr[listeners[peer + 1]]]
        mine = (heard >= own.start) & (heard < own.stop)
        if peer == ranks.rank:
            foreign = np.unique(heard[~mine])
        elif mine.any():
            send[peer] = torch.as_tensor(np.unique(heard[mine]) - own.start, device=device)
    counts = np.diff(np.searchsorted(foreign, owners))
    return Halo(send, {peer: int(n) for peer, n in enumerate(counts) if n}), foreign


@torch.inference_mode(False)
def links_of(matrix: sparse.csr_array, like: Tensor, ranks: Ranks, with_ends: bool) -> Links:
    """This rank's rows of `matrix`, in the dtype and on the device of `like`.

    Weights are at least float32: rounded further, a row would not sum to 1. They are kept, so they
    must serve autograd even if they are first needed in inference mode.
    """

    def integers(array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, dtype=torch.int32, device=like.device)

    rows, own = ranks.rows(matrix.shape[0]), ranks.rows(matrix.shape[1])
    offsets = matrix.indptr[rows.start : rows.stop + 1]
    span = slice(offsets[0], offsets[-1])
    sources = senders = matrix.indices[span]
    halo = ends = None
    if ranks.size > 1:
        halo, foreign = _halo(matrix, ranks, like.device)
        mine = (senders >= own.start) & (senders < own.stop)
        sources = np.where(mine, senders - own.start, len(own) + np.searchsorted(foreign, senders))
    if with_ends:
        ends = integers(
            np.stack([np.arange(rows.start, rows.stop).repeat(np.diff(offsets)), senders])
        )
    identity = matrix.shape == (matrix.nnz, matrix.nnz) and bool((matrix.diagonal() == 1).all())
    dtype = torch.promote_types(like.dtype, torch.float32)
    weights = torch.as_tensor(matrix.data[span], dtype=dtype, device=like.device)
    starts, sources = integers(offsets - offsets[0]), integers(sources)
    columns = len(own) + (sum(halo.receive.values()) if halo else 0)
    return Links(starts, sources, weights, ends, halo, identity=identity, columns=columns)
