"""The process group behind `engine=distributed`: forming it, and leaving it together.

The rounds themselves are the eager engine's: `Ranks` makes each process hold only its own agents
and trade boundary rows with its peers.
"""

import contextlib
import functools
import os
import pickle
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from datetime import timedelta

import torch
import torch.distributed as dist

from dmdtorch import arguments
from dmdtorch.distributed.ranks import ALONE, PeerError, Ranks, backend_reason
from dmdtorch.errors import DmdError, InputError, with_location

# A killed process is noticed at once, when its sockets close; this is for a host that vanishes.
_DEFAULT_TIMEOUT = "300"
# Ranks that end a run in step leave within moments of each other.
_PARTING_SECONDS = 5.0
_STORE_SECONDS = 10.0


def launched_size() -> int:
    """How many processes a launcher such as torchrun started."""
    return int(os.environ.get("WORLD_SIZE", "1"))


def local_device(device: torch.device) -> torch.device:
    """A bare "cuda" means this process's own GPU."""
    if device.type == "cuda" and device.index is None:
        return torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
    return device


def choose_gpu() -> None:
    """Let a bare "cuda" mean this process's own GPU, unless the program has used one already."""
    own = local_device(torch.device("cuda"))
    if not torch.cuda.is_initialized() and own.index < torch.cuda.device_count():
        torch.cuda.set_device(own)


def claim_device(device: torch.device, ranks: Ranks) -> None:
    """NCCL wants each process's own GPU to be current, and all ranks in its first call."""
    if device.type != "cuda" or ranks.size == 1:
        return
    torch.cuda.set_device(device := local_device(device))
    used = ranks.share(str(torch.cuda.get_device_properties(device).uuid))
    if len(set(used)) < ranks.size and "nccl" in dist.get_backend():
        raise InputError(
            "several ranks have their agents on one GPU. Begin the script with "
            'torch.cuda.set_device(int(os.environ["LOCAL_RANK"])), with one process a GPU.'
        )
    ranks.sum(torch.zeros(1, device=device))


def _wait_for(condition: Callable[[], bool], seconds: float) -> bool:
    start = time.monotonic()
    while not condition():
        waited = time.monotonic() - start
        if waited > seconds:
            return False
        time.sleep(min(0.5, 0.001 + waited / 10))
    return True


@functools.cache
def _launch_store() -> tuple["dist.Store", Ranks]:
    """The launch's key-value store.

    Without torchrun it lives in rank 0. Closing it between two runs would cut off a rank that is
    already knocking for the second, so it stays open.
    """
    timeout = timedelta(seconds=arguments.seconds("DMDTORCH_TIMEOUT", _DEFAULT_TIMEOUT))
    store, rank, size = next(dist.rendezvous("env://", timeout=timeout))
    return dist.PrefixStore("dmdtorch", store), Ranks(rank, size)


def _fresh_store(store: "dist.Store", ranks: Ranks, seconds: float) -> "dist.Store":
    """A part of the store that no earlier group has left its addresses in.

    The store outlives torchrun's restarts, which hosts do not count alike. So rank 0 announces a
    number, and confirms it once each of the other ranks has claimed its seat under that number.
    """
    if ranks.rank == 0:
        number = store.add("groups", 1)
        if not _wait_for(lambda: store.add(f"{number}/seated", 0) == ranks.size - 1, seconds):
            raise TimeoutError(f"not all {ranks.size} came within {seconds:g} s")
        store.set(f"{number}/confirmed", "yes")
        return dist.PrefixStore(str(number), store)

    claimed = 0

    def seated() -> bool:
        nonlocal claimed
        number = store.add("groups", 0)
        if store.add(f"{number}/seat{ranks.rank}", 1) == 1:
            claimed = number
            store.add(f"{number}/seated", 1)
        return store.check([f"{claimed}/confirmed"])

    if not _wait_for(seated, seconds):
        raise TimeoutError(f"not all {ranks.size} came within {seconds:g} s")
    return dist.PrefixStore(str(claimed), store)


@contextlib.contextmanager
def _patient_threads() -> Iterator[None]:
    """A block in which new threads get Linux's policy of never interrupting another to run.

    Gloo's thread otherwise wakes on the core of the one that holds its lock, and spins on that lock
    for its whole turn.
    """
    usual = hasattr(os, "SCHED_BATCH") and os.sched_getscheduler(0) == os.SCHED_OTHER

    def choose(policy: str) -> None:
        with contextlib.suppress(OSError):
            if usual:
                os.sched_setscheduler(0, getattr(os, policy), os.sched_param(0))

    choose("SCHED_BATCH")
    try:
        yield
    finally:
        choose("SCHED_OTHER")


def _connect(seconds: float) -> tuple["dist.Store", Ranks]:
    # Each tensor takes its device's backend, and NCCL starts only if one is sent from a GPU.
    with_gpus = torch.cuda.is_available() and dist.is_nccl_available()
    try:
        store, ranks = _launch_store()
        store = _fresh_store(store, ranks, seconds)
        with _patient_threads():
            dist.init_process_group(
                "cpu:gloo,cuda:nccl" if with_gpus else "gloo",
                store=store,
                rank=ranks.rank,
                world_size=ranks.size,
                timeout=timedelta(seconds=seconds),
            )
    except (RuntimeError, TimeoutError, ValueError) as error:
        raise PeerError(f"the processes could not connect: {backend_reason(error)}.") from error
    return store, ranks


def _part(store: "dist.Store", ranks: Ranks, seconds: float) -> None:
    """Wait until every rank is done. Rank 0, which may hold the store, goes last."""
    with contextlib.suppress(RuntimeError):
        store.add("done", 1)
        everyone = _wait_for(lambda: store.add("done", 0) == ranks.size, seconds)
        store.add("gone", 1)
        if everyone and ranks.rank == 0:
            _wait_for(lambda: store.add("gone", 0) == ranks.size, seconds)


def _first_failure(store: "dist.Store", ranks: Ranks, error: Exception) -> DmdError | None:
    """Post this rank's failure, and return the group's first. None if a rank just vanished."""
    if not isinstance(error, DmdError):
        error = DmdError(f"rank {ranks.rank} failed: {with_location(error)}")
    found: list[DmdError] = []

    def ask() -> None:
        with contextlib.suppress(RuntimeError):
            if not isinstance(error, PeerError):
                store.compare_set("failure", "", pickle.dumps(error).hex())
            if store.check(["failure"]):
                found.append(pickle.loads(bytes.fromhex(store.get("failure").decode())))

    # A call to a store whose host has vanished ignores every timeout.
    asking = threading.Thread(target=ask, daemon=True)
    asking.start()
    asking.join(_STORE_SECONDS)
    return found[0] if found else None


def _hang_up(error: BaseException | None) -> None:
    """Close this rank's sockets, which wakes the peers that wait for it."""
    # They stay open for as long as a frame in a traceback holds one of the group's requests.
    while error is not None:
        if isinstance(error, PeerError | RuntimeError):
            traceback.clear_frames(error.__traceback__)
        error = error.__context__
    dist.destroy_process_group()


@contextlib.contextmanager
def process_group() -> Iterator[Ranks]:
    """The default process group, which is set up, and afterwards closed, if there is none yet.

    If the block fails on one rank of a group set up here, the others raise that failure too.
    """
    if dist.is_available() and dist.is_initialized():
        yield Ranks(dist.get_rank(), dist.get_world_size())
        return
    if launched_size() == 1:
        yield ALONE
        return
    seconds = arguments.seconds("DMDTORCH_TIMEOUT", _DEFAULT_TIMEOUT)
    store, ranks = _connect(seconds)
    try:
        yield ranks
    except Exception as error:
        failure = _first_failure(store, ranks, error)
        _hang_up(error)
        if failure is not None:
            # torchrun ends all ranks when one exits, so none may go before rank 0 has heard.
            _part(store, ranks, seconds)
            if isinstance(error, PeerError):
                raise failure from None
        raise
    finally:
        if dist.is_initialized():
            _part(store, ranks, _PARTING_SECONDS)
            dist.destroy_process_group()
