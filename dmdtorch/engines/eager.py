"""Rounds as plain PyTorch calls, in one process or in many."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from dmdtorch.certify.checks import first_non_finite
from dmdtorch.engines.round import SPENT, Outcome, Round
from dmdtorch.errors import NumericalError
from dmdtorch.graphs.communication import State
from dmdtorch.metrics.regret import Regret

# Rounds are checked for NaNs together, but only as many as stay in cache.
_UNCHECKED_NUMBERS, _UNCHECKED_ROUNDS = 200_000, 32


def _watched(outcome: Outcome) -> dict[str, Sequence[Tensor]]:
    estimates = [state["estimate"] for state in outcome.states]
    return {"objective": outcome.values, "gradient": outcome.gradients, "estimate": estimates}


def _first_failure(play: Round, outcomes: dict[int, Outcome]) -> tuple[int, str] | None:
    """The first of these rounds with a number that is not finite, and whose number it is."""
    rounds = [
        (*own.values, *own.gradients, own.states[0]["estimate"], own.states[1]["estimate"])
        for own in outcomes.values()
    ]
    stacks = (torch.cat(kind) if len(kind) > 1 else kind[0] for kind in zip(*rounds, strict=True))
    if math.isfinite(sum(float(stack.detach().sum()) for stack in stacks)):
        return None
    culprits = ((k, first_non_finite(k, play.placed, **_watched(o))) for k, o in outcomes.items())
    return next(((k, culprit) for k, culprit in culprits if culprit), None)


class Eager:
    """Runs a block round by round, and stops at the first number that is not finite."""

    def __init__(self, play: Round, regrets: Sequence[Regret]) -> None:
        self.play, self.regrets = play, regrets
        self.name = "eager" if play.placed.ranks.size == 1 else "distributed"
        # A power of two, so that every engine's blocks end where those of `settle` do.
        rounds = 2e7 / (play.size + 5e4 * sum(play.placed.agents) * bool(play.placed.slow))
        self.block = 2 ** int(np.clip(np.log2(rounds), 0, 8))

    def advance(self, states: list[State], start: int, steps: np.ndarray) -> list[State]:
        """Play rounds start, start + 1, … with these step sizes."""
        ranks = self.play.placed.ranks
        trails: list[tuple[list[Tensor], list[Tensor]]] = [([], []) for _ in self.regrets]
        unchecked: dict[int, Outcome] = {}
        spent: list[tuple[int, ...]] = []
        failure, last = None, start + len(steps) - 1
        room = min(_UNCHECKED_ROUNDS, _UNCHECKED_NUMBERS // self.play.size)
        for k, lr in enumerate(steps.tolist(), start):
            try:
                outcome = unchecked[k] = self.play(states, k, lr)
            except Exception as error:
                # A NaN from an earlier round may be the real cause.
                if ranks.size == 1 and (failure := _first_failure(self.play, unchecked)):
                    break
                error.add_note(f"This happened in round {k}.")
                raise
            for regret, (own, heard) in zip(self.regrets, trails, strict=True):
                own.append(self._tracked(regret, states[regret.team]["estimate"]))
                heard.append(self._tracked(regret, outcome.heard[regret.team]))
            states = outcome.states
            spent.append(outcome.uncounted)
            if k == last or len(unchecked) > room:
                failure, unchecked = failure or _first_failure(self.play, unchecked), {}
                # Other ranks expect this one's messages until the block ends.
                if failure and ranks.size == 1:
                    break
        if failures := [found for found in ranks.share(failure) if found]:
            raise NumericalError(min(failures)[1])
        for regret, (own, heard) in zip(self.regrets, trails, strict=True):
            regret.note(torch.stack(own), torch.stack(heard))
        counted = states[0][SPENT]
        counted = counted + counted.new_tensor([sum(each) for each in zip(*spent, strict=True)])
        return [states[0] | {SPENT: counted}, states[1]]

    def _tracked(self, regret: Regret, rows: Tensor) -> Tensor:
        count = regret.watched_here
        # A slice alone would keep the whole team's tensor alive.
        return rows if count >= rows.shape[0] else rows[:count].clone()
