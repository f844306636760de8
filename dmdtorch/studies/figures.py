"""A study's panels as one figure, at the size of a journal's column or page."""

import string
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatterSciNotation, LogLocator, NullFormatter

from dmdtorch.run.record.writing import atomic
from dmdtorch.studies.findings import Panel

# Okabe and Ito's colours; with the dashes, curves stay apart in grey and for colour-blind readers.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ((), (5, 1.5), (4, 1.2, 1, 1.2), (1, 1), (2.5, 2.5), (3, 1, 1, 1, 1, 1))
_COLUMN, _PAGE, _HEIGHT = 3.5, 7.2, 2.7
_FEW_POINTS = 12
_FLOOR = 1e-16
_STYLE: dict[Any, Any] = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 9,
    "axes.titlesize": 9,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    # Publishers refuse the default Type 3 fonts.
    "pdf.fonttype": 42,
}


def _label_ticks(axis: Axis) -> None:
    """Label powers of ten, or on a short axis, which may hold just one, steps of 1, 2 and 5."""
    axis.set_minor_formatter(NullFormatter())
    low, high = axis.get_view_interval()
    if low > 0 and 4 * low < high < 100 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        powers = LogFormatterSciNotation(minor_thresholds=(np.inf, np.inf))
        axis.set_major_formatter("{x:g}" if low > 1e-3 and high < 1e5 else powers)


def _draw(axes: Axes, panel: Panel) -> None:
    """The median over seeds as a line, and their whole range as a band."""
    values = np.concatenate([curve.y.ravel() for curve in panel.curves.values()])
    # Regret can be negative, which a log scale would hide.
    signed = values.min() < 0
    for index, (label, curve) in enumerate(panel.curves.items()):
        x, y = np.median(curve.x, axis=0), curve.y if signed else curve.y.clip(min=_FLOOR)
        colour, dashes = _COLOURS[index % len(_COLOURS)], _DASHES[index % len(_DASHES)]
        marker = "o" if len(x) <= _FEW_POINTS else ""
        axes.plot(
            x, np.median(y, axis=0), c=colour, dashes=dashes, marker=marker, ms=3, label=label
        )
        if len(y) > 1:
            axes.fill_between(x, y.min(0), y.max(0), color=colour, alpha=0.16, linewidth=0)
    for label, guide in panel.guides.items():
        axes.plot(guide.x[0], guide.y[0], "k:", linewidth=1, label=label)
    axes.set(xscale="log", xlabel=panel.x_label)
    if signed:
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(-values.min())))
    else:
        axes.set_yscale("log")
    axes.grid(alpha=0.25, linewidth=0.5)


def _figure(panels: Sequence[Panel]) -> Figure:
    figure = Figure((_COLUMN if len(panels) == 1 else _PAGE, _HEIGHT), layout="constrained")
    same_quantity = len({panel.y_label for panel in panels}) == 1
    same_curves = len(panels) > 1 and len({tuple(panel.curves) for panel in panels}) == 1
    row = figure.subplots(1, len(panels), sharey=same_quantity, squeeze=False)[0]
    for index, (axes, panel) in enumerate(zip(row, panels, strict=True)):
        _draw(axes, panel)
        letter = f"({string.ascii_lowercase[index % 26]}) " if len(panels) > 1 else ""
        axes.set_title(letter + panel.title, loc="left")
        if not (index and same_quantity):
            axes.set_ylabel(panel.y_label)
        if not same_curves:
            axes.legend()
    # Only now do shared axes have their final range.
    for axes in row:
        _label_ticks(axes.xaxis)
        _label_ticks(axes.yaxis)
    if same_curves:
        lines, labels = row[0].get_legend_handles_labels()
        figure.legend(lines, labels, loc="outside lower center", ncols=len(lines), handlelength=3)
    return figure


def save(panels: Sequence[Panel], folder: Path) -> None:
    """Write figure.png and figure.pdf."""
    with matplotlib.rc_context(_STYLE):
        figure = _figure(panels)
        for kind in ("png", "pdf"):
            with atomic(folder / f"figure.{kind}") as stream:
                figure.savefig(stream, format=kind, dpi=200)
            # Laying out takes as long as drawing, and once serves both formats.
            figure.set_layout_engine("none")
