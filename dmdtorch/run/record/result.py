"""What a run hands back."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from dmdtorch.errors import InputError
from dmdtorch.geometry import ModuleWeights
from dmdtorch.problem.game import Game


@dataclass(frozen=True)
class Result:
    """A run's answer, its certificate, and how it got there.

    Attributes:
        x: team 1's action: the team's mean of the estimates that `answer` names.
        y: team 2's action.
        value: U(x, y), in the game's own sign.
        gap: an upper bound on the duality gap of (x, y), if `gap_kind` is "certificate".
        gap_kind: "certificate", or "stationarity" for a game that is not convex-concave.
        answer: "last" or "average", whichever estimates had the smaller gap.
        answer_round: the round it is from: the last, or with `tol` the best one measured.
        steps: the rounds played.
        converged: whether gap ≤ tol; None without `tol`.
        average_regret: R_i(T)/T of the tracked agents, under "team1" and "team2".
        regret_kind: for each team, "exact", "upper bound" or "not tracked".
        regret_rounds: the T in that; less than `steps` only if the list of actions grew.
        cost: gradient calls by each agent, exchanges, and numbers sent by all agents.
        report: the game's own figures about the answer.
        engine: the engine that played the last round.
        estimates: every agent's "x", "y", "x_avg" and "y_avg" after the last round. In a
            distributed run, rank 0 has all agents' and the other ranks their own.
        history: one dict of metrics for each measured round.
        settings: the settings, with defaults filled in.
        game: the game as it stood at the end.
        folder: where the run was written, if anywhere.
    """

    x: Tensor
    y: Tensor
    value: float
    gap: float
    gap_kind: str
    answer: str
    answer_round: int
    steps: int
    converged: bool | None
    average_regret: dict[str, list[float]] = field(repr=False)
    regret_kind: dict[str, str] = field(repr=False)
    regret_rounds: int = field(repr=False)
    cost: dict[str, int] = field(repr=False)
    report: dict[str, float] = field(repr=False)
    engine: str = field(repr=False)
    estimates: dict[str, Tensor] = field(repr=False)
    history: list[dict[str, float]] = field(repr=False)
    settings: dict[str, Any] = field(repr=False)
    game: Game = field(repr=False)
    folder: Path | None = field(repr=False)

    @property
    def module(self) -> nn.Module:
        """The trained module, where a team's set is `ModuleWeights`."""
        for geometry, point in ((self.game.x, self.x), (self.game.y, self.y)):
            if isinstance(geometry, ModuleWeights):
                return geometry.module(point)
        raise InputError("neither team's action is a module's weights.")

    def curve(self, metric: str) -> tuple[list[int], list[float]]:
        """The rounds at which `metric`, such as "gap/average", was measured, and its values."""
        rows = [row for row in self.history if metric in row]
        if not rows:
            known = ", ".join(name for name in self.history[-1] if "/agent" not in name)
            raise InputError(f"this run did not measure {metric!r}. It has: {known}.")
        return [int(row["round"]) for row in rows], [row[metric] for row in rows]

    def summary(self) -> dict[str, Any]:
        """The result as plain data, without the estimates and the history."""
        bulky = ("estimates", "history", "game", "folder")
        plain = {name: value for name, value in vars(self).items() if name not in bulky}
        names = {"x_names": self.game.x_names, "y_names": self.game.y_names}
        return plain | {"x": self.x.tolist(), "y": self.y.tolist()} | names
