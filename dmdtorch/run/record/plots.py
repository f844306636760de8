"""A run's figures. They are drawn without pyplot, so no global backend is touched."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from dmdtorch.run.record.writing import atomic

_CURVES = ("gap/last", "gap/average", "stationarity/last", "stationarity/average")
_ERRORS = ("consensus/team1", "consensus/team2", "distance/team1", "distance/team2")


def save(figure: Figure, path: Path) -> None:
    """Write a figure in the format of the path's suffix."""
    with atomic(path) as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(stream, format=path.suffix[1:], dpi=130)


def convergence(history: Sequence[Mapping[str, float]]) -> Figure:
    """The gaps, and the agents' distances from each other and from the equilibrium."""
    figure = Figure(figsize=(9.5, 3.8))
    figure.subplots_adjust(left=0.08, right=0.98, bottom=0.15, top=0.95, wspace=0.25)
    labels = ("gap" if "gap/last" in history[0] else "stationarity", "mean distance")
    for axes, names, label in zip(figure.subplots(1, 2), (_CURVES, _ERRORS), labels, strict=True):
        for name in names:
            points = [
                (row["round"], row[name])
                for row in history
                if row["round"] and row.get(name, 0) > 0
            ]
            if points:
                axes.loglog(
                    *zip(*points, strict=True), label=name, marker="." if len(points) < 5 else ""
                )
        axes.set(xlabel="round", ylabel=label)
        axes.minorticks_off()
        axes.grid(alpha=0.3)
        if axes.lines:
            axes.legend(loc="lower left")
        else:
            axes.text(0.5, 0.5, "0 throughout", ha="center")
    return figure
