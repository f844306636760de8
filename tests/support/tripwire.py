"""A game that sends a signal at a set point of its run, so that no test depends on timing.

TRIPWIRE="SIGKILL self 1 300" makes rank 1 kill itself in its objective's 300th call, counted from
the first round that the process plays, so that the probes of set-up do not move the point. A round
counts as two calls, and a measurement a few. "parent" in place of "self" signals the launcher;
"ValueError" in place of a signal raises. In place of the count, the name of a function of the
package, such as "place" or "measure", trips the first call that is made from within it.
"""

import os
import signal
import traceback

import torch

import dmdtorch as dmd

GAME = f"game.factory={__file__}:make"


def _within(function):
    return any(frame.f_code.co_name == function for frame, _ in traceback.walk_stack(None))


def make():
    what, whom, rank, due = os.environ.get("TRIPWIRE", "none none 0 0").split()
    armed, calls = what != "none" and os.environ.get("RANK", "0") == rank, 0
    origin, count = ("local_gradients", int(due)) if due.isdigit() else (due, 1)

    def payoff(x, y, data):
        nonlocal calls
        before = calls
        if armed and (calls or _within(origin)):
            calls += 1 + _within("_in_one_call")
        if before < count <= calls:
            if what == "ValueError":
                raise ValueError("tripped")
            os.kill(os.getpid() if whom == "self" else os.getppid(), signal.Signals[what])
        return x @ data @ y

    data = torch.randn(5, 3, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return dmd.Game(payoff, dmd.Simplex(3), dmd.Simplex(4), data, convex=True)
