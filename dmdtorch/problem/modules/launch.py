"""The process group of a hand-written loop under torchrun."""

import atexit
import contextlib

from dmdtorch import arguments
from dmdtorch.distributed.group import choose_gpu, process_group
from dmdtorch.distributed.ranks import ALONE, Ranks

# A loop has no block to leave, so a group that is formed for it lasts as long as the process.
_OPEN = contextlib.ExitStack()
atexit.register(_OPEN.close)


def launched_ranks(distributed: bool | Ranks) -> Ranks:
    """This process's place among those that were launched together, or on its own."""
    if isinstance(distributed, Ranks):
        return distributed
    joined = arguments.flag("distributed", distributed)
    ranks = _OPEN.enter_context(process_group()) if joined else ALONE
    if ranks.size > 1:
        choose_gpu()
    return ranks
