import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from dmdtorch.engines.native import toolchain
from dmdtorch.threads import threads

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="session", autouse=True)
def _own_compile_cache(tmp_path_factory):
    """Compile afresh, once for all workers, unless $DMDTORCH_CACHE names a cache to keep."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    with pytest.MonkeyPatch.context() as patch, threads(1):
        patch.setenv("DMDTORCH_CACHE", os.environ.get("DMDTORCH_CACHE", str(shared / "compiled")))
        patch.setenv("OMP_WAIT_POLICY", "passive")
        # Two workers, and the processes that they start, already fill the cores.
        patch.setenv("OMP_NUM_THREADS", "1")
        # Most runs here are too short to repay optimising. The engines' own tests undo this.
        patch.setenv("CXX", f"{shlex.join(toolchain.compiler())} -Og")
        yield


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture
def launcher(tmp_path):
    from support.processes import Launcher

    with Launcher(tmp_path) as launcher:
        yield launcher


@pytest.fixture
def train_command(tmp_path, monkeypatch, capsys):
    """Runs dmdtorch-train in this process, in an empty folder, like `subprocess.run`."""
    from dmdtorch import cli

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        arguments = [str(argument) for argument in arguments]
        monkeypatch.setattr(sys, "argv", ["dmdtorch-train", *arguments])
        status = 0
        try:
            cli.train()
        except SystemExit as stop:
            status = stop.code or 0
        out, err = capsys.readouterr()
        if isinstance(status, str):
            status, err = 1, err + status
        return subprocess.CompletedProcess(arguments, status, out, err)

    return run
