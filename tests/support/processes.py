"""Real processes that start in milliseconds, forked from a server that has imported torch once."""

import contextlib
import multiprocessing
import os
import pickle
import socket
import sys
import tempfile
from pathlib import Path

import psutil
import torch

from dmdtorch import cli

# Only a hang takes this long, however busy the machine is.
PATIENCE = 600
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        "PIL.PngImagePlugin",
        "dmdtorch.cli",
        "dmdtorch.run.record.board",
        "dmdtorch.run.record.sketch",
        "pytest",
        "torch.distributed.run",
    ]
)


def _enter(function, arguments, environment, cwd, notes):
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(cwd)
    for descriptor, name in ((1, "out"), (2, "err")):
        os.dup2(os.open(notes / name, os.O_WRONLY | os.O_APPEND), descriptor)
    torch.set_num_threads(1)
    if hasattr(os, "SCHED_BATCH"):
        # With more ranks than cores, Gloo's threads otherwise spin on each other's locks.
        with contextlib.suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    (notes / "value").write_bytes(pickle.dumps(function(*arguments)))


class Child:
    """`function(*arguments)` in another process. After `wait` it has status, out, err and value."""

    def __init__(self, function, arguments, environment, cwd, notes):
        self._notes = Path(tempfile.mkdtemp(dir=notes))
        for name in ("out", "err"):
            (self._notes / name).touch()
        environment = {**os.environ, "OMP_NUM_THREADS": "1", **environment}
        self._process = _CONTEXT.Process(
            target=_enter, args=(function, arguments, environment, cwd, self._notes)
        )
        self._process.start()

    def wait(self):
        self._process.join(PATIENCE)
        self.status = self._process.exitcode
        self.out, self.err = ((self._notes / name).read_text() for name in ("out", "err"))
        assert self.status is not None, f"the process hangs:\n{self.err}"
        if self.status == 0 and (self._notes / "value").exists():
            self.value = pickle.loads((self._notes / "value").read_bytes())
        return self

    def end(self):
        if self._process.is_alive():
            with contextlib.suppress(psutil.Error):
                for worker in psutil.Process(self._process.pid).children(recursive=True):
                    worker.kill()
            self._process.kill()
            self._process.join()


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


class Launcher:
    """Starts children in `cwd`, and ends those that are left when its `with` block ends."""

    def __init__(self, cwd):
        self.cwd, self._children = cwd, []

    def __enter__(self):
        self._notes = tempfile.TemporaryDirectory()
        return self

    def __exit__(self, *exception):
        for child in self._children:
            child.end()
        self._notes.cleanup()

    def start(self, function, *arguments, **environment):
        child = Child(function, arguments, environment, self.cwd, self._notes.name)
        self._children.append(child)
        return child

    def start_ranks(self, size, function, *arguments, **environment):
        """The ranks of one host, with no launcher to watch over them."""
        environment |= LOOPBACK | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port())}
        environment["WORLD_SIZE"] = str(size)
        return [
            self.start(function, *arguments, RANK=str(rank), LOCAL_RANK=str(rank), **environment)
            for rank in range(size)
        ]

    def ranks(self, size, function, *arguments, **environment):
        return [rank.wait() for rank in self.start_ranks(size, function, *arguments, **environment)]

    def values(self, size, function, *arguments):
        """What each rank returns."""
        ranks = self.ranks(size, function, *arguments)
        assert not any(rank.status for rank in ranks), "\n".join(rank.err for rank in ranks)
        return [rank.value for rank in ranks]


def command(*arguments):
    """dmdtorch-train, as a child's function."""
    sys.argv = ["dmdtorch-train", *map(str, arguments)]
    cli.train()
