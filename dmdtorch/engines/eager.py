"""Rounds as plain PyTorch calls, in one process or in many."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from dmdtorch.engines.round import Outcome, Round
from dmdtorch.errors import DmdError, NumericalError
from dmdtorch.games.checks import first_non_finite
from dmdtorch.graphs.communication import State
from dmdtorch.metrics.regret import Regret


def _culprit(play: Round, outcome: Outcome, k: int) -> str | None:
    estimates = [state["estimate"] for state in outcome.states]
    watched = (*outcome.values, *outcome.gradients, *estimates)
    small = watched[2].numel() < 10_000
    total = (
        torch.cat([t.flatten() for t in watched]).sum() if small else sum(t.sum() for t in watched)
    )
    if math.isfinite(float(total.detach())):  # type: ignore[union-attr]
        return None
    return first_non_finite(
        k, play.match, objective=outcome.values, gradient=outcome.gradients, estimate=estimates
    )


class Eager:
    """Runs a block round by round, and stops at the first number that is not finite."""

    def __init__(self, play: Round, regrets: Sequence[Regret]) -> None:
        self.play, self.regrets = play, regrets
        self.name = "eager" if play.match.ranks.size == 1 else "distributed"
        # A power of two, so that every engine's blocks end where those of `settle` do.
        rounds = 2e7 / (play.size + 5e4 * sum(play.match.agents) * bool(play.match.slow))
        self.block = 2 ** int(np.clip(np.log2(rounds), 0, 8))

    def advance(self, states: list[State], start: int, steps: np.ndarray) -> list[State]:
        """Play rounds start, start + 1, … with these step sizes."""
        ranks = self.play.match.ranks
        trails: list[tuple[list[Tensor], list[Tensor]]] = [([], []) for _ in self.regrets]
        failure = None
        for k, lr in enumerate(steps.tolist(), start):
            try:
                outcome = self.play(states, k, lr)
            except DmdError:
                raise
            except Exception as error:
                error.add_note(f"This happened in round {k}.")
                raise
            for regret, (own, heard) in zip(self.regrets, trails, strict=True):
                own.append(self._tracked(regret, states[regret.team]["estimate"]))
                heard.append(self._tracked(regret, outcome.heard[regret.team]))
            states = outcome.states
            if failure is None and (culprit := _culprit(self.play, outcome, k)):
                failure = (k, culprit)
                # The other ranks expect this one's messages until the block ends.
                if ranks.size == 1:
                    break
            del outcome
        if failures := [found for found in ranks.share(failure) if found]:
            raise NumericalError(min(failures)[1])
        for regret, (own, heard) in zip(self.regrets, trails, strict=True):
            regret.note(torch.stack(own), torch.stack(heard))
        return states

    def _tracked(self, regret: Regret, rows: Tensor) -> Tensor:
        count = max(0, regret.tracked - self.play.match.rows[regret.team].start)
        # A slice alone would keep the whole team's tensor alive.
        return rows if count >= rows.shape[0] else rows[:count].clone()
