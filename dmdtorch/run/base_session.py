"""What every run in memory has, whether it plays a `Game` or a `ModuleGame`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from dmdtorch.algorithms.agreement import Agreement
from dmdtorch.algorithms.step_sizes import StepSizes
from dmdtorch.distributed.group import local_device
from dmdtorch.distributed.ranks import Ranks
from dmdtorch.engines.choice import Engine
from dmdtorch.engines.round import COSTS, SPENT, agreed
from dmdtorch.errors import NumericalError
from dmdtorch.faults import Faults
from dmdtorch.geometry.private import Sharing
from dmdtorch.graphs import Network
from dmdtorch.graphs.communication import Communication, State
from dmdtorch.metrics.records import Measurement
from dmdtorch.run.hooks import Hooks
from dmdtorch.run.record.display import Names
from dmdtorch.run.record.result import Result, as_row
from dmdtorch.run.settings import Settings


class BaseSession(ABC):
    """The players' states at round `k`, what they have spent, and all that the driver asks."""

    placed: Any
    agreement: Agreement
    states: list[State]
    engine: Engine

    def __init__(self, network: Network, settings: Settings, ranks: Ranks) -> None:
        self.network, self.settings, self.ranks = network, settings, ranks
        self.like = torch.empty(0, dtype=settings.dtype, device=local_device(settings.device))
        self.cost = dict.fromkeys(COSTS, 0)
        self.k, self.last_step = 0, 0.0

    @property
    @abstractmethod
    def game(self) -> Any:
        """The game as it stands."""

    @property
    @abstractmethod
    def history(self) -> list[Measurement]:
        """The rows so far."""

    @property
    @abstractmethod
    def status(self) -> str:
        """The last measurement in a few words, for a progress bar."""

    @property
    def names(self) -> Names:
        """What the logs call each team's coordinates."""
        return None, None

    @property
    def touched(self) -> float:
        """Roughly how many numbers a round touches, if that is known."""
        return math.inf

    @abstractmethod
    def advance(self, limit: int) -> bool:
        """Play one block, to round `limit` at most. True if a measurement is due at its end."""

    @abstractmethod
    def measure(self, *, final: bool = False) -> Measurement:
        """The row of metrics for this round. A final one is thorough, and is not kept."""

    @abstractmethod
    def own_metrics(self, hooks: Hooks) -> dict[str, float]:
        """The user's metrics of the last measurement's answer."""

    @abstractmethod
    def result(self, closing: Measurement, folder: Path | None) -> Result:
        """The run's outcome, given its final measurement."""

    def with_metrics(self, hooks: Hooks) -> Hooks:
        """The hooks of this run, with any metrics that its game brings along."""
        return hooks

    def finished(self) -> bool:
        """Whether the last measurement lets the run stop."""
        return False

    def adapt(self) -> None:  # noqa: B027
        """Make whatever change is due between two blocks of a run that goes on."""

    def survives(self, error: NumericalError) -> bool:
        """Whether the run can end with an answer all the same."""
        return False

    def estimates(self) -> list[list[Tensor]]:
        """For each team, its local agents' last estimates and their averages."""
        return [
            [state["estimate"], self.settings.algorithm.average(state)] for state in self.states
        ]

    def _connect(self, sharing: Sequence[Sharing | None]) -> None:
        seed, faults = self.settings.seed, Faults(self.settings.faults)
        self._communication = Communication.over(
            self.network.sequences, self.like, seed, faults, self.ranks, sharing
        )

    def _agree(self, *, lr_given: bool) -> Agreement:
        lr = self.settings.team_lr if lr_given else None
        agreement = agreed(self.settings.algorithm, self.placed, self._communication, lr)
        self._spend([agreement.gradient_calls, agreement.probes, agreement.numbers_sent])
        return agreement

    def _plan_steps(self, horizon: int | None) -> None:
        settings = self.settings
        settings.lr = settings.lr or self.agreement.lr
        self.horizon = horizon or settings.steps
        self.step_sizes = StepSizes(
            settings.schedule, settings.team_lr[0], settings.power, self.horizon
        )

    def _spend(self, counts: list[int]) -> None:
        for name, count in zip(COSTS, counts, strict=True):
            self.cost[name] += count

    def _play_until(self, stop: int, since: int = 0) -> None:
        steps = self.step_sizes.between(self.k, stop)
        self.states = self.engine.advance(self.states, self.k, steps, since)
        self._spend(self.states[0][SPENT].tolist())
        self.states[0][SPENT].zero_()
        self.k, self.last_step = stop, float(steps[-1])

    def _effort(self) -> dict[str, float]:
        """The metrics that need no look at the game: the costs so far, and the last step."""
        scalars: dict[str, float] = {f"cost/{name}": spent for name, spent in self.cost.items()}
        if self.k:
            steps = self.settings.algorithm.step_sizes(self.states[0], self.last_step)
            scalars["step_size"] = float(self.placed.team_mean(0, steps))
        return scalars

    def _collected(self) -> dict[str, Tensor]:
        """`Result.estimates`: all agents' rows on rank 0, and its own on any other."""
        estimates = {}
        teams = zip("xy", self.estimates(), self.network.agents, strict=True)
        for name, (last, average), agents in teams:
            estimates[name] = self.ranks.collect(last, agents)
            estimates[f"{name}_avg"] = self.ranks.collect(average, agents)
        return estimates

    def _record(self, closing: Measurement, folder: Path | None) -> dict[str, Any]:
        """The fields of a `Result` that say how the run went, whatever its answer."""
        rows = [*(row for row in self.history if row.round < self.k), closing]
        return {
            "steps": self.k,
            "cost": dict(self.cost),
            "engine": self.engine.name,
            "history": [as_row(row) for row in rows],
            "settings": self.settings.plain(),
            "game": self.game,
            "folder": folder,
            "readings": (*self.game.readings, *self.network.readings),
        }
