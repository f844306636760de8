"""What a run of a `ModuleGame` hands back."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from dmdtorch.problem.modules.team import ModuleTeam, as_player
from dmdtorch.problem.modules.weights import Inventory, Weights
from dmdtorch.run.record import display
from dmdtorch.run.record.result import Result


class Agents(Sequence[Any]):
    """A team's modules. Each is put together when it is asked for, in evaluation mode.

    Attributes:
        weights: by name and with the agent axis first, all that the agents do not hold in common.
    """

    def __init__(
        self, team: ModuleTeam, weights: Weights, agents: int, extra: Sequence[dict[str, Any]]
    ) -> None:
        self._team, self.weights, self._agents, self._extra = team, weights, agents, extra

    def __len__(self) -> int:
        return self._agents

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[agent] for agent in range(self._agents)[index]]
        agent, found = range(self._agents)[operator.index(index)], self._team.inventory()
        own = self._team.unshared(found.weights) | {n: t[agent] for n, t in self.weights.items()}
        module = found.rebuilt({name: tensor.detach().clone() for name, tensor in own.items()})
        if self._extra:
            Inventory(module).set_extra_state(self._extra[agent])
        return as_player(module.eval())


def _shown(player: Any) -> str:
    if isinstance(player, Tensor):
        return display.action(player.detach(), None)
    weights = sum(own.numel() for own in player.parameters())
    return f"{display.name(type(player).__name__)} with {weights:,} weights"


@dataclass(frozen=True, repr=False)
class ModuleResult(Result):
    """A `Result` with modules where a game has points, and with no certificate.

    Attributes:
        x: the mean of team 1's agents, as an ordinary module in evaluation mode, or a parameter.
        y: team 2's.
        value: team 1's mean cost there, on the last round's batch.
        gap: the length of the teams' mean gradients there, as far as their sets let them move.
            It bounds nothing, and `gap_kind` is "stationarity".
        estimates: "x", "y", "x_avg" and "y_avg", each of which lists the agents' modules.
        report: the last values of the user's metrics.
    """

    x: Any
    y: Any
    estimates: dict[str, Any]

    @property
    def module(self) -> Any:
        """The first of the two players that is a module."""
        return self.y if isinstance(self.x, Tensor) else self.x

    def _facts(self) -> list[tuple[str, str]]:
        costs = (f"team {team} {self.history[-1][f'value/team{team}']:.6g}" for team in (1, 2))
        return [
            ("method", display.name(self.algorithm)),
            ("rounds", f"{self.steps:,} ({self.engine})"),
            ("cost", f"{', '.join(costs)} (of the teams' means, on the last batch)"),
            ("gradient", f"{self.gap:.3g} (its length there, which certifies nothing)"),
            ("x", _shown(self.x)),
            ("y", _shown(self.y)),
            *((f"{display.name(name)}:", f"{value:.6g}") for name, value in self.report.items()),
        ]

    def summary(self) -> dict[str, Any]:
        """The result as plain data, without the weights and the history."""
        bulky = ("x", "y", "estimates", "history", "game", "folder")
        return {name: value for name, value in vars(self).items() if name not in bulky}
