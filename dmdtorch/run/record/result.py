"""What a run hands back."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor, nn

from dmdtorch.errors import InputError
from dmdtorch.geometry import ModuleWeights
from dmdtorch.metrics.records import Measurement
from dmdtorch.problem.game import Game
from dmdtorch.run.record import display, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_GAP_MEANINGS = {
    "certificate": "certified",
    "local": "local, as a set has no bound",
    "stationarity": "stationarity only: the game is not convex-concave",
}
_REGRET_MARKS = {"exact": "", "upper bound": "≤ ", "estimate": "about ", "local": "locally "}
_NEIGHBOURHOOD = "It covers moves of each unbounded coordinate by up to max(1, its size)."
_CONVEXITY = {
    "construction": "convex-concave by construction",
    "declared": "declared convex-concave (convex=True), which the gap rests on",
    "tested": "convex-concave as far as tests at sampled points show, which the gap rests on",
}


def as_row(measurement: Measurement) -> dict[str, float]:
    """A measurement as users see it, in a result's history and in a callback."""
    return {"round": measurement.round, **measurement.scalars}


@dataclass(frozen=True)
class Result:
    """A run's answer, its certificate, and how it got there.

    Attributes:
        x: team 1's action: the team's mean of the estimates that `answer` names. With `Private`
            variables it has a row for each agent, which repeats the shared coordinates.
        y: team 2's action.
        value: U(x, y), in the game's own sign.
        gap: an upper bound on the duality gap of (x, y), if `gap_kind` is "certificate".
        gap_kind: "certificate"; "local" on a set with no bound, where the gap covers only moves
            of each unbounded coordinate by up to max(1, its size); or "stationarity" for a game
            that is not convex-concave.
        answer: "last" or "average", whichever estimates had the smaller gap.
        answer_round: the round it is from: the last, or with `tol` the best one measured.
        steps: the rounds played.
        converged: whether the gap meets `tol`; None without `tol`. A local gap does so only with
            evidence, free of units, that the value is right to about `tol`.
        average_regret: R_i(T)/T of the tracked agents, under "team1" and "team2".
        regret_kind: for each team, "exact", "upper bound", "local" (the best action in hindsight
            was sought only nearby, in a set with no bound), "estimate" (a single round's cost is
            not convex) or "not tracked".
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
        convexity: why the game counts as convex-concave: by "construction", "declared" by the
            user, or "tested" by sampling; "violated" if it is not.
        shortfall: why the run cannot converge, if that is known.
        readings: for a game or network from files, what was read and each choice made.
        algorithm: the name of the method that gave the answer.
        algorithm_reason: why tracking played, where Newton's method was to.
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
    convexity: str = field(default="tested", repr=False)
    shortfall: str | None = field(default=None, repr=False)
    readings: tuple[str, ...] = field(default=(), repr=False)
    algorithm: str = field(default="", repr=False)
    algorithm_reason: str | None = field(default=None, repr=False)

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

    def frame(self) -> "DataFrame":
        """The history as a pandas table: the column "round", then one for each metric."""
        import pandas

        return pandas.DataFrame(self.history)

    def plot(self, *metrics: str) -> "Figure":
        """A Matplotlib figure of the gaps and distances against the round, or of these metrics."""
        from dmdtorch.run.record import plots

        for metric in metrics:
            self.curve(metric)  # This refuses an unknown name.
        chosen = [panels.one_metric(self.history, metric) for metric in metrics]
        return plots.draw(chosen or panels.convergence(self.history))

    def _facts(self) -> list[tuple[str, str]]:
        source = "last estimates" if self.answer == "last" else "averages"
        when = "" if self.answer_round == self.steps else f" at round {self.answer_round:,}"
        ending = {None: "", True: ", converged", False: ", NOT converged"}[self.converged]
        reason = f" ({self.algorithm_reason})" if self.algorithm_reason else ""
        facts = [("method", f"{display.name(self.algorithm)}{reason}")] if self.algorithm else []
        facts += [
            ("rounds", f"{self.steps:,} ({self.engine}){ending}"),
            ("value", f"{self.value:.10g}"),
            ("gap", f"{self.gap:.3g} ({_GAP_MEANINGS[self.gap_kind]}; mean of the {source}{when})"),
        ]
        if self.gap_kind == "local":
            facts.append(("", _NEIGHBOURHOOD))
        if self.gap_kind != "stationarity" and self.convexity in _CONVEXITY:
            facts.append(("game", _CONVEXITY[self.convexity]))
        if self.shortfall and not self.converged:
            facts.append(("why", self.shortfall))
        facts.append(("x", display.action(self.x, self.game._entry_names(0, self.x))))
        facts.append(("y", display.action(self.y, self.game._entry_names(1, self.y))))
        regrets = [
            f"team {team[-1]} {_REGRET_MARKS[self.regret_kind[team]]}{max(values):.3g}"
            for team, values in self.average_regret.items()
            if values
        ]
        if regrets:
            facts.append(("regret", f"{', '.join(regrets)} (a round, for the worst tracked agent)"))
        reported = self.report.items()
        return facts + [(f"{display.name(key)}:", f"{value:.6g}") for key, value in reported]

    def __str__(self) -> str:
        return display.as_text(self._facts())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return display.as_html(self._facts())

    def summary(self) -> dict[str, Any]:
        """The result as plain data, without the estimates and the history."""
        bulky = ("estimates", "history", "game", "folder")
        plain = {name: value for name, value in vars(self).items() if name not in bulky}
        names = {"x_names": self.game.x_names, "y_names": self.game.y_names}
        return plain | {"x": self.x.tolist(), "y": self.y.tolist()} | names
