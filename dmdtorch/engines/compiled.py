"""Whole blocks of rounds in one compiled loop."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from dmdtorch.engines.eager import Eager
from dmdtorch.engines.native import CompileError, Loop
from dmdtorch.engines.round import Round
from dmdtorch.errors import NumericalError
from dmdtorch.graphs.communication import State
from dmdtorch.metrics.regret import Regret


def _finite(tensors: Sequence[Tensor]) -> bool:
    return all(tensor.sum().isfinite() or tensor.isfinite().all() for tensor in tensors)


class Compiled:
    """Traces the round, with the regret sums folded in, and runs it natively."""

    name = "compiled"

    def __init__(self, play: Round, regrets: Sequence[Regret]) -> None:
        if play.placed.opaque:
            raise CompileError(f"the objective cannot be traced ({play.placed.slow})")
        self.play, self.regrets = play, regrets
        self.block = play.communication.window or 2 ** int(np.clip(np.log2(2e8 / play.size), 3, 15))
        self._loop: Loop | None = None

    def _step(self, *tensors: Tensor) -> list[Tensor]:
        *carried, k, lr = tensors
        states, sums = tree_unflatten(carried, self._layout)
        outcome = self.play(states, k, lr)
        heard = [outcome.heard[regret.team][: regret.tracked] for regret in self.regrets]
        sums = [
            regret.folded(old, states[regret.team]["estimate"][None, : regret.tracked], news[None])
            for regret, old, news in zip(self.regrets, sums, heard, strict=True)
        ]
        # A step can swallow an infinite gradient. Less itself it is a NaN, which stays in sight.
        marked = [
            {name: new[name] for name in old}
            | {"estimate": new["estimate"] + (gradient - gradient)}
            for old, new, gradient in zip(states, outcome.states, outcome.gradients, strict=True)
        ]
        return [*tree_flatten((marked, sums))[0], *(heard if self._records else [])]

    def _compile(self, carried: list[Tensor], scanned: list[Tensor]) -> Loop:
        """Build the loop, and compare it with PyTorch away from the point it was traced at."""
        self._records = any(regret.history is not None for regret in self.regrets)
        first = [tensor[0] for tensor in scanned]
        loop = Loop(self._step, carried, first)
        once = [tensor[:1] for tensor in scanned]
        later = loop(carried, once)[0]
        expected = self._step(*later, *first)
        slack = torch.finfo(first[1].dtype).eps ** 0.4
        for wanted, found in zip(expected, loop(later, once)[0], strict=False):
            if (wanted - found).abs_().max() > slack * max(wanted.abs().max(), slack):
                raise CompileError("its trace does not compute what the Python code does")
        return loop

    def advance(self, states: list[State], start: int, steps: np.ndarray) -> list[State]:
        """Play rounds start, start + 1, … with these step sizes."""
        for regret in self.regrets:
            regret.settle()
        carried, self._layout = tree_flatten((states, [regret.sums for regret in self.regrets]))
        stop = start + len(steps)
        scanned = [torch.arange(start, stop), torch.as_tensor(steps).to(self.play.placed.like)]
        if self.play.communication.preload(start, stop) or self._loop is None:
            self._loop = self._compile(carried, scanned)
        record = any(r.history is not None and r.rounds + len(steps) <= r.cap for r in self.regrets)
        carried, tapes = self._loop(carried, scanned, record)
        if not _finite(carried):
            # The block's start is intact: play it again slowly, to say where it went wrong.
            Eager(self.play, ()).advance(states, start, steps)
            raise NumericalError(f"a running sum is not finite after rounds {start} to {stop - 1}.")
        states, sums = tree_unflatten(carried, self._layout)
        for number, regret in enumerate(self.regrets):
            regret.accept(sums[number], len(steps), tapes[number] if tapes else None)
        return states
