"""Whole blocks of rounds in one compiled loop, in one process or in many."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmdtorch.engines.eager import Eager
from dmdtorch.engines.native import CompileError, Loop
from dmdtorch.engines.round import Round
from dmdtorch.errors import first_line
from dmdtorch.graphs.communication import State
from dmdtorch.metrics.regret import Regret

# For a larger round than this, tracing again costs little beside the rounds themselves.
_RECALLED_SIZE = 200_000


def _finite(tensors: Sequence[Tensor]) -> bool:
    return all(math.isfinite(tensor.sum()) or tensor.isfinite().all() for tensor in tensors)


def _close(wanted: Tensor, found: Tensor, slack: float) -> bool:
    if torch.equal(wanted, found) or not wanted.is_floating_point():
        return torch.equal(wanted, found)
    error = (wanted - found).abs_().nan_to_num_(0, math.inf).max()
    return float(error) <= slack * max(float(wanted.nan_to_num(0, 0, 0).abs_().max()), slack)


def obstacle(play: Round) -> str | None:
    """Why these rounds cannot be compiled, if that is known without trying."""
    placed = play.placed
    if placed.opaque:
        return f"the objective cannot be traced ({placed.slow})"
    if not placed.like.is_cpu:
        return "it runs on the CPU only"
    if placed.ranks.size > min(placed.agents):
        return "a rank holds none of a team's agents"
    sequences = [channel.sequence for channel in play.communication.channels]
    if placed.ranks.size > 1 and any(s.function or len(s.matrices) > 1 for s in sequences):
        return "the rows that ranks exchange differ from round to round"
    return None


def _with_tensors(play: Round) -> Round:
    """The same round with the agreed numbers as tensors, so that other games share its trace."""
    if not type(play.algorithm).__module__.startswith("dmdtorch."):
        return play
    like, agreement = play.placed.like, play.agreement
    numbers: dict[str, Any] = {
        name: like.new_tensor(getattr(agreement, name)) for name in ("lr", "largest_lr", "unit")
    }
    # What agreeing cost has no bearing on a round.
    agreement = dataclasses.replace(
        agreement, **numbers, gradient_calls=0, probes=0, numbers_sent=0
    )
    return Round(play.placed, play.communication, play.algorithm, agreement, play.seed)


class _Step:
    """A round as a function of flat tensors, which gives the next ones and what is to be recorded.

    In one process the regret sums are carried along. Ranks record the rows that regret needs, to
    reduce them once a block.
    """

    def __init__(self, play: Round, regrets: Sequence[Regret], states: Sequence[State]) -> None:
        self.play, self.regrets = play, regrets
        self.folded = regrets if play.placed.ranks.size == 1 else ()
        self.names = [list(part) for part in (*states, *(regret.sums for regret in self.folded))]

    def flat(self, parts: Sequence[State]) -> list[Tensor]:
        return [part[name] for part, names in zip(parts, self.names, strict=True) for name in names]

    def parts(self, tensors: Sequence[Tensor]) -> list[State]:
        """The two teams' states, and then each regret's sums."""
        remaining = iter(tensors)
        return [{name: next(remaining) for name in names} for names in self.names]

    def __call__(self, *tensors: Tensor) -> list[Tensor]:
        *carried, k, lr = tensors
        parts = self.parts(carried)
        outcome = self.play(parts[:2], k, lr)
        # A step can swallow an infinite gradient. Less itself it is a NaN, which stays in sight.
        following = [
            state | {"estimate": state["estimate"] + (gradient - gradient)}
            for state, gradient in zip(outcome.states, outcome.gradients, strict=True)
        ]
        recorded = []
        for number, regret in enumerate(self.regrets, 2):
            count = regret.watched_here
            own, heard = parts[regret.team]["estimate"][:count], outcome.heard[regret.team][:count]
            if not self.folded:
                recorded += [own, heard]
                continue
            following.append(regret.folded(parts[number], own[None], heard[None]))
            kept = any(each.history is not None for each in self.regrets)
            recorded += [regret.circumstances(own, heard)] * kept
        return self.flat(following) + recorded


class Compiled:
    """Traces the round and runs it natively. A `CompileError` comes on all ranks or on none."""

    def __init__(self, eager: Eager) -> None:
        self.play, self.regrets, self.ranks = eager.play, eager.regrets, eager.play.placed.ranks
        if reason := obstacle(self.play):
            raise CompileError(reason)
        self.name, self.block = eager.name, eager.block
        if self.ranks.size == 1:
            rounds = 2 ** int(np.clip(np.log2(2e8 / self.play.size), 3, 15))
            self.name, self.block = "compiled", self.play.communication.window or rounds
        self._step: _Step | None = None
        self._loop: Loop | None = None

    def _compile(self, step: _Step, carried: list[Tensor], scanned: list[Tensor]) -> Loop:
        """Build the loop, and compare it with PyTorch away from the point it was traced at."""
        first, once = [tensor[0] for tensor in scanned], [tensor[:1] for tensor in scanned]
        reads = step if self.ranks.size == 1 and self.play.size <= _RECALLED_SIZE else None
        loop = self.ranks.jointly(lambda: Loop(step, carried, first, reads))
        if loop.trusted:
            return loop
        later = loop(carried, once)[0]
        pairs = zip(step(*later, *first), loop(later, once)[0], strict=False)
        slack = torch.finfo(first[1].dtype).eps ** 0.4
        close = all(_close(wanted, found, slack) for wanted, found in pairs)

        def judge() -> None:
            # Rounding can tip a comparison, or be magnified. Then the trace itself is compared.
            if not (close or loop.traces_alike(step, [*later, *first])):
                raise CompileError("its trace does not compute what the Python code does")

        self.ranks.jointly(judge)
        loop.trust()
        return loop

    def advance(self, states: list[State], start: int, steps: np.ndarray) -> list[State]:
        """Play rounds start, start + 1, … with these step sizes."""
        stop, like = start + len(steps), self.play.placed.like
        step = self._step = self._step or _Step(_with_tensors(self.play), self.regrets, states)
        for regret in step.folded:
            regret.settle()
        carried = step.flat([*states, *(regret.sums for regret in step.folded)])
        scanned = [torch.arange(start, stop), torch.as_tensor(steps).to(like)]
        kept = any(r.history is not None and r.rounds + len(steps) <= r.cap for r in self.regrets)
        try:
            if self.play.communication.preload(start, stop) or self._loop is None:
                self._loop = self._compile(step, carried, scanned)
            carried, tapes = self._loop(carried, scanned, kept or not step.folded)
        except CompileError:
            raise
        except Exception as error:
            if self.ranks.size > 1:  # The others are in mid-round, and cannot turn back.
                raise
            raise self._failure(states, start, steps, first_line(error)) from error
        parts = step.parts(carried)
        following, sums = parts[:2], parts[2:]
        watched = [
            *(s["estimate"] for s in following),
            *(t for each in sums for t in each.values()),
        ]
        if self.ranks.any(not _finite(watched)):
            raise self._failure(states, start, steps, "a number is not finite")
        for number, regret in enumerate(self.regrets):
            if step.folded:
                regret.accept(sums[number], len(steps), tapes[number] if tapes else None)
            else:
                regret.note(*tapes[2 * number : 2 * number + 2])
        return following

    def _failure(self, states: list[State], start: int, steps: np.ndarray, what: str) -> Exception:
        """The block's start is intact. Played slowly, it raises the game's own error, if any."""
        Eager(self.play, ()).advance(states, start, steps)
        last = start + len(steps) - 1
        return CompileError(f"rounds {start} to {last} fail only when compiled ({what})")
