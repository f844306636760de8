"""A game that sends a signal at a set point of its run, so that no test depends on timing.

TRIPWIRE="SIGKILL self 1 300" makes rank 1 kill itself in its objective's 300th call. "parent" in
place of "self" signals the launcher; "ValueError" in place of a signal raises.
"""

import itertools
import os
import signal

import torch

import dmdtorch as dmd

GAME = f"game.factory={__file__}:make"


def make():
    calls = itertools.count(1)
    what, whom, rank, due = os.environ.get("TRIPWIRE", "none none 0 0").split()
    armed = os.environ.get("RANK", "0") == rank

    def payoff(x, y, data):
        if armed and next(calls) == int(due):
            if what == "ValueError":
                raise ValueError("tripped")
            os.kill(os.getpid() if whom == "self" else os.getppid(), signal.Signals[what])
        return x @ data @ y

    data = torch.randn(5, 3, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return dmd.Game(payoff, dmd.Simplex(3), dmd.Simplex(4), data, convex=True)
