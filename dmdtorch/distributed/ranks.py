"""Which agents live in this process, and the few ways in which processes talk."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from dmdtorch import control
from dmdtorch.errors import DmdError, first_line

T = TypeVar("T")


class PeerError(DmdError):
    """Another rank ended or stopped answering."""


@dataclass(frozen=True)
class Halo:
    """The rows that one mixing matrix moves across rank boundaries, by peer in rising order."""

    send: dict[int, Tensor]
    receive: dict[int, int]


def backend_reason(error: BaseException) -> str:
    """A backend's error without its source location and its general advice."""
    line = re.sub(r"^\[.*?:\d+\] ", "", first_line(error))
    return line.partition(". ")[0].rstrip(".")


def _contact(call: Callable[..., T], *args: Any, **kwargs: Any) -> T:
    try:
        return call(*args, **kwargs)
    except RuntimeError as error:
        raise PeerError(
            f"rank {dist.get_rank()} lost contact with another rank ({backend_reason(error)})."
        ) from error


def _attempt(work: Callable[[], Any]) -> tuple[Any, DmdError | None]:
    try:
        return work(), None
    except PeerError:
        raise
    except DmdError as error:
        return None, error


@dataclass(frozen=True)
class Ranks:
    """This process's place in the default process group. The default is a process on its own."""

    rank: int = 0
    size: int = 1

    def bounds(self, agents: int) -> list[int]:
        """Rank r holds agents bounds[r] … bounds[r + 1] − 1; with few agents, maybe none."""
        return [-(-agents * rank // self.size) for rank in range(self.size + 1)]

    def rows(self, agents: int) -> range:
        return range(*self.bounds(agents)[self.rank : self.rank + 2])

    def sum(self, tensor: Tensor) -> Tensor:
        return self._reduce(tensor, "SUM")

    def max(self, tensor: Tensor) -> Tensor:
        return self._reduce(tensor, "MAX")

    def any(self, flag: bool) -> bool:
        return flag if self.size == 1 else bool(self.max(torch.tensor(int(flag))))

    def _reduce(self, tensor: Tensor, operation: str) -> Tensor:
        if self.size == 1:
            return tensor

        def exchange(given: Sequence[Tensor], blanks: Sequence[Tensor]) -> None:
            _contact(dist.all_reduce, blanks[0].copy_(given[0]), getattr(dist.ReduceOp, operation))

        return control.outside(exchange, [tensor.detach()], [tensor.new_empty(tensor.shape)])[0]

    def share(self, value: T) -> list[T]:
        """Every rank's small `value`, on every rank."""
        values: list[Any] = [value] * self.size
        if self.size > 1:
            _contact(dist.all_gather_object, values, value)
        return values

    def jointly(self, work: Callable[[], T]) -> T:
        """Run local `work`. If any rank refuses, all raise that error, so that none hangs."""
        if self.size == 1:
            return work()
        result, own = _attempt(work)
        for rank, failure in enumerate(self.share(own)):
            if failure is not None:
                # The original has the traceback that its copy lost on the way.
                raise own if own and rank == self.rank else failure
        return result

    def lead(self, work: Callable[[], T]) -> T:
        """Run `work` on rank 0 alone; every rank gets its result or its refusal."""
        if self.size == 1:
            return work()
        outcome: Any = _attempt(work) if self.rank == 0 else (None, None)
        parcel = [outcome]
        _contact(dist.broadcast_object_list, parcel, 0)
        result, failure = outcome if self.rank == 0 else parcel[0]
        if failure is not None:
            raise failure
        return result

    def directed(self, work: Callable[[], T], serve: Callable[..., object]) -> T:
        """Like `lead`, but the other ranks call `serve` with each `request` that `work` makes."""
        if self.size == 1:
            return work()
        if self.rank == 0:
            found = work()
            self.lead(lambda: None)
        else:
            while (arguments := self.lead(lambda: None)) is not None:
                serve(*arguments)
        return self.lead(lambda: found)

    def request(self, *arguments: object) -> None:
        if self.size > 1:
            self.lead(lambda: [a.cpu().clone() if isinstance(a, Tensor) else a for a in arguments])

    def collect(self, rows: Tensor, agents: int) -> Tensor:
        """All agents' rows on rank 0. The other ranks get their own rows back."""
        if self.size == 1:
            return rows
        if self.rank > 0:
            self._transfer({0: rows}, {})
            return rows
        whole = rows.new_empty((agents, *rows.shape[1:]))
        parts = whole.tensor_split(self.bounds(agents)[1:-1])
        parts[0].copy_(rows)
        self._transfer({}, dict(enumerate(parts[1:], 1)))
        return whole

    def deal(self, whole: Tensor | None, like: Tensor, agents: int) -> Tensor:
        """The inverse of `collect`: rank 0 passes `whole`, and each rank gets rows like `like`."""
        if whole is None:
            rows = torch.empty_like(like, memory_format=torch.contiguous_format)
            self._transfer({}, {0: rows})
            return rows
        parts = whole.to(like).tensor_split(self.bounds(agents)[1:-1])
        self._transfer(dict(enumerate(parts[1:], 1)), {})
        return parts[0].clone() if self.size > 1 else parts[0]

    def fetch(self, wanted: Sequence[tuple[Halo | None, Tensor]]) -> list[Tensor]:
        """Append to each tensor the rows it needs from other ranks, in one message per peer."""
        if self.size == 1:
            return [rows for _, rows in wanted]
        outgoing: dict[int, list[Tensor]] = {}
        sizes: dict[int, list[int]] = {}
        for halo, rows in wanted:
            assert halo is not None
            for peer, index in halo.send.items():
                outgoing.setdefault(peer, []).append(rows.index_select(0, index).flatten())
            for peer, number in halo.receive.items():
                sizes.setdefault(peer, []).append(number * rows.shape[1:].numel())

        def exchange(given: Sequence[Tensor], blanks: Sequence[Tensor]) -> Callable[[], None]:
            return self._post(
                dict(zip(heard_by, given, strict=True)), dict(zip(sizes, blanks, strict=True))
            )

        heard_by = list(outgoing)
        incoming = control.outside(
            exchange,
            [torch.cat(parts) for parts in outgoing.values()],
            [wanted[0][1].new_empty(sum(parts)) for parts in sizes.values()],
        )
        pieces = {p: iter(whole.split(sizes[p])) for p, whole in zip(sizes, incoming, strict=True)}
        extended = []
        for halo, rows in wanted:
            assert halo is not None
            extra = [next(pieces[p]).view(n, *rows.shape[1:]) for p, n in halo.receive.items()]
            extended.append(torch.cat([rows, torch.cat(extra)]) if extra else rows)
        return extended

    def _transfer(self, outgoing: dict[int, Tensor], incoming: dict[int, Tensor]) -> None:
        self._post(outgoing, incoming)()

    def _post(self, outgoing: dict[int, Tensor], incoming: dict[int, Tensor]) -> Callable[[], None]:
        """Start the messages, and return a function that waits for them."""
        # Everything is posted before anything is awaited, so no order of peers can deadlock.
        operations = [
            dist.P2POp(verb, tensor.contiguous(), peer)
            for verb, messages in ((dist.irecv, incoming), (dist.isend, outgoing))
            for peer, tensor in sorted(messages.items())
            if tensor.numel()
        ]
        requests = _contact(dist.batch_isend_irecv, operations) if operations else []

        def wait() -> None:
            # A request that outlived a failure would keep this rank's sockets open.
            waiting, requests[:] = requests.copy(), []
            for request in waiting:
                _contact(request.wait)

        return wait


ALONE = Ranks()
