"""What a comparison hands back."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dmdtorch import arguments
from dmdtorch.errors import InputError
from dmdtorch.run.comparing.methods import step_text
from dmdtorch.run.comparing.scores import COSTS, Score, gap_of, spread
from dmdtorch.run.record import display
from dmdtorch.run.record.panels import Panel, Series, literal, one_metric, printable
from dmdtorch.run.record.result import Result
from dmdtorch.run.record.writing import csv_text, write_text, writing_to

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

FILES = ("table.csv", "steps_tried.csv", "curves.csv", "comparison.png", "comparison.pdf")


class Comparison:
    """Methods' runs over the same seeds. A method that lists step sizes stands for its best.

    Attributes:
        target: the gap that the costs are counted to.
        results: by method, each seed's `Result`; None where a run ended in a NaN or an infinity.
        folder: where the comparison was written, if anywhere.
    """

    def __init__(self, scores: Sequence[Score], target: float, folder: Path | None) -> None:
        self._scores, self.target, self.folder = list(scores), target, folder
        self.results: dict[str, list[Result | None]] = {
            score.variant.method: [trial.result for trial in score.trials]
            for score in self._best(target)
        }

    def _tried(self, method: str) -> list[Score]:
        return [score for score in self._scores if score.variant.method == method]

    def _best(self, target: float) -> list[Score]:
        methods = dict.fromkeys(score.variant.method for score in self._scores)
        return [min(self._tried(name), key=lambda score: score.rank(target)) for name in methods]

    def _note(self, score: Score, *, chosen: bool) -> str:
        notes = []
        if failed := score.diverged:
            notes.append(f"diverged on {len(failed)} of {len(score.trials)} seeds")
        results = [trial.result for trial in score.trials if trial.result]
        if any(result.gap_kind == "local" and result.converged is None for result in results):
            notes.append("local gap, unchecked without tol")
        if chosen and score.variant.tuned:
            tried = [other.variant.lr for other in self._tried(score.variant.method)]
            plain = sorted(lr for lr in tried if isinstance(lr, int | float))
            ends = {plain[0]: ", the smallest", plain[-1]: ", the largest"} if plain[1:] else {}
            end = ends.get(score.variant.lr, "")  # type: ignore[arg-type]
            notes.append(f"best of {len(tried)} step sizes{end}")
        return "; ".join(notes)

    def _table_rows(self, target: float, every_step: bool) -> list[dict[str, Any]]:
        rows = []
        for score in self._scores if every_step else self._best(target):
            lr = score.variant.lr
            row: dict[str, Any] = {"method": score.variant.method, "lr": lr or "default"}
            columns = {"gap": score.final_gaps} | {c: score.spent(c, target) for c in COSTS}
            row |= {name: float(np.median(values)) for name, values in columns.items()}
            for name, values in columns.items():
                row |= {f"{name}_min": float(values.min()), f"{name}_max": float(values.max())}
            row["reached"] = int(np.isfinite(columns["rounds"]).sum())
            row |= {n: float(np.median(v)) for n, v in score.metrics.items() if n not in row}
            rows.append(row | {"note": self._note(score, chosen=not every_step)})
        return rows

    def _frame_rows(self, every_step: bool) -> list[dict[str, Any]]:
        return [
            {"method": score.variant.label if every_step else score.variant.method}
            | {"seed": trial.seed, **row}
            for score in (self._scores if every_step else self._best(self.target))
            for trial in score.trials
            for row in trial.history
        ]

    def table(self, target: float | None = None, *, every_step: bool = False) -> "DataFrame":
        """A pandas table with a row for each method, or with `every_step` for each step tried.

        `gap` is the final gap. `rounds`, `gradient_calls` and `numbers_sent` are what it cost to
        reach `target`, and infinite if it was not reached. Each is the median over the seeds, with
        the range in `…_min` and `…_max`. `reached` counts the seeds that got there. A
        `ModuleGame` also has a column for each of your metrics.
        """
        import pandas

        target = (
            self.target if target is None else arguments.positive("target", target, or_zero=True)
        )
        return pandas.DataFrame(self._table_rows(target, every_step)).set_index("method")

    def frame(self, *, every_step: bool = False) -> "DataFrame":
        """A pandas table of every measurement: "method", "seed", "round", then each metric."""
        import pandas

        return pandas.DataFrame(self._frame_rows(every_step))

    def plot(self, metric: str | None = None) -> "Figure":
        """The gap, or a metric, against each cost: medians as lines, and ranges as bands."""
        from dmdtorch.run.record import plots

        best = self._best(self.target)
        metric = metric or best[0].by
        rows = [row for score in best for trial in score.trials for row in trial.history]
        if metric is not None and not any(metric in row for row in rows):
            known = ", ".join(name for name in rows[-1] if "/agent" not in name)
            raise InputError(f"no run measured {metric!r}. They have: {known}.")
        label = literal(metric or self._gap_name())
        log_y = metric is None or one_metric(rows, metric).log_y
        ceiling = np.inf
        if metric is None and any(score.diverged for score in best):
            ceiling = 100 * max(gap_of(row) for row in rows if not row["round"]) or np.inf
        panels = []
        for cost in COSTS:
            curves = {self._legend(score): _positive(score.curve(cost, metric)) for score in best}
            x_label = cost.replace("_", " ")
            panels.append(Panel("", x_label, label, curves, log_y=log_y, ceiling=ceiling))
        return plots.draw(panels)

    @staticmethod
    def _legend(score: Score) -> str:
        name = display.name(score.variant.method)
        step = f", lr={step_text(score.variant.lr)}" if score.variant.tuned else ""
        return literal(name + step + (" (diverged)" if score.diverged else ""))

    def _gap_name(self) -> str:
        if by := self._scores[0].by:
            return display.name(by)
        trials = [trial for score in self._scores for trial in score.trials]
        kinds = {trial.result.gap_kind for trial in trials if trial.result}
        if "stationarity" in kinds or "gap/last" not in trials[0].history[0]:
            return "stationarity"
        return "local gap" if "local" in kinds else "gap"

    def _grid(self) -> list[list[str]]:
        costs = [cost.replace("_", " ") for cost in COSTS]
        best = self._best(self.target)
        metrics = dict.fromkeys(name for own in best for name in own.metrics if name != own.by)
        headings = [f"final {self._gap_name()}", *map(display.name, metrics), *costs]
        grid = [["method", "lr", *headings, "note"]]
        for score in best:
            cells = [display.name(score.variant.method), step_text(score.variant.lr)]
            cells.append(spread(score.final_gaps, infinite="diverged"))
            own = score.metrics
            cells += [spread(own[name], ".3g") if name in own else "–" for name in metrics]
            for cost in COSTS:
                form = ".2e" if cost == "numbers_sent" else ",.0f"
                cells.append(spread(score.spent(cost, self.target), form, infinite="–"))
            grid.append([*cells, self._note(score, chosen=True)])
        return grid if any(row[-1] for row in grid[1:]) else [row[:-1] for row in grid]

    def _caption(self) -> str:
        seeds = len(self._scores[0].trials)
        lines = [
            f"The costs are those of reaching {self.target:g}; – means that it was not reached."
        ]
        if seeds > 1:
            lines.append(f"Each figure is the median [least, greatest] over {seeds} seeds.")
        for score in self._best(self.target):
            causes = {
                t.seed: t.divergence or (t.result and t.result.shortfall) for t in score.trials
            }
            for seed in [seed for seed, cause in causes.items() if cause][:1]:
                name = display.name(score.variant.method)
                lines.append(f"{name}, seed {seed}: {printable(str(causes[seed]))}")
        return "\n".join(lines)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the tables as CSV, and the figure."""
        from dmdtorch.run.record import plots

        folder = Path(folder).expanduser()
        with writing_to(folder):
            folder.mkdir(parents=True, exist_ok=True)
        tables = [self._table_rows(self.target, every) for every in (False, True)]
        for name, rows in zip(FILES, [*tables, self._frame_rows(False)], strict=False):
            columns = list(dict.fromkeys(column for row in rows for column in row))
            cells = ([row.get(column, "") for column in columns] for row in rows)
            write_text(folder / name, csv_text([columns, *cells]))
        plots.save(self.plot(), *(folder / name for name in FILES[3:]), dpi=200)

    def __repr__(self) -> str:
        return f"{display.grid_text(self._grid())}\n\n{self._caption()}"

    def _repr_html_(self) -> str:
        return display.as_html(self._grid(), header=True, caption=self._caption())


def _positive(curve: Series) -> Series:
    """Agents without links send no numbers, and 0 has no place on a log scale."""
    kept = (curve.x > 0).all(0)
    return Series(curve.x[:, kept], curve.y[:, kept])
