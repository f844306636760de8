"""The process group behind `engine=distributed`.

The rounds themselves are the eager engine's: `Ranks` makes each process hold only its own agents
and trade boundary rows with its peers.
"""

import contextlib
import os
from collections.abc import Iterator
from datetime import timedelta

import torch
import torch.distributed as dist

from dmdtorch.ranks import ALONE, PeerError, Ranks

# A killed process is noticed at once, when its sockets close; this is for a host that vanishes.
_DEFAULT_TIMEOUT = 300.0


def launched_size() -> int:
    """How many processes a launcher such as torchrun started."""
    return int(os.environ.get("WORLD_SIZE", "1"))


def local_device(device: torch.device) -> torch.device:
    """A bare "cuda" means this process's own GPU."""
    if device.type == "cuda" and device.index is None:
        return torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
    return device


@contextlib.contextmanager
def process_group(device: torch.device) -> Iterator[Ranks]:
    """The default process group, which is set up, and afterwards closed, if there is none yet."""
    if dist.is_available() and dist.is_initialized():
        yield Ranks(dist.get_rank(), dist.get_world_size())
        return
    if launched_size() == 1:
        yield ALONE
        return
    if device.type == "cuda":
        torch.cuda.set_device(local_device(device))
    timeout = timedelta(seconds=float(os.environ.get("DMDTORCH_TIMEOUT", _DEFAULT_TIMEOUT)))
    try:
        store, rank, size = next(dist.rendezvous("env://", timeout=timeout))
        # torchrun's store outlives a restart, and a second group, with the old addresses in it.
        attempt = f"dmdtorch/{os.environ.get('TORCHELASTIC_RESTART_COUNT', '0')}"
        store = dist.PrefixStore(f"{attempt}/{store.add(f'{attempt}/groups/{rank}', 1)}", store)
        backend = "nccl" if device.type == "cuda" else "gloo"
        dist.init_process_group(backend, store=store, rank=rank, world_size=size, timeout=timeout)
    except (RuntimeError, ValueError) as error:
        raise PeerError(f"the processes could not connect: {str(error).splitlines()[0]}") from error
    try:
        yield Ranks(rank, size)
    finally:
        dist.destroy_process_group()
