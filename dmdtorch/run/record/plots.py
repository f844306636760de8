"""Panels as one Matplotlib figure, at the size of a journal's column or page.

Matplotlib is slow to import, so this module is imported only where a figure is made. It does
without pyplot, and so touches no global backend.
"""

import contextlib
import io
import string
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatterSciNotation, LogLocator, NullFormatter

from dmdtorch.run.record.panels import COLOURS, FLOOR, Panel
from dmdtorch.run.record.writing import atomic

# With these, curves stay apart in grey too.
_DASHES = ((), (5, 1.5), (4, 1.2, 1, 1.2), (1, 1), (2.5, 2.5), (3, 1, 1, 1, 1, 1))
_COLUMN, _PAGE, _HEIGHT = 3.5, 7.2, 2.7
_FEW_POINTS = 12
_LEGEND_COLUMNS = 3
_STYLE: dict[Any, Any] = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],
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


def _draw(axes: Axes, panel: Panel, sharing: Sequence[Panel]) -> None:
    """The median over seeds as a line, and their range as a band. `sharing` have this y axis."""
    values = np.concatenate([[], *(c.y.ravel() for each in sharing for c in each.curves.values())])
    # Regret can be negative, which a log scale would hide.
    signed = (values < 0).any()
    for index, (label, curve) in enumerate(panel.curves.items()):
        x, y = np.median(curve.x, axis=0), curve.y.clip(max=1e3 * panel.ceiling)
        y = y.clip(min=FLOOR) if panel.log_y and not signed else y
        colour, dashes = COLOURS[index % len(COLOURS)], _DASHES[index % len(_DASHES)]
        marker = "o" if len(x) <= _FEW_POINTS else ""
        axes.plot(
            x, np.median(y, axis=0), c=colour, dashes=dashes, marker=marker, ms=3, label=label
        )
        if len(y) > 1:
            axes.fill_between(x, y.min(0), y.max(0), color=colour, alpha=0.16, linewidth=0)
    for label, guide in panel.guides.items():
        axes.plot(guide.x[0], guide.y[0], "k:", linewidth=1, label=label)
    axes.set_xlabel(panel.x_label)
    if not any(curve.y.size for curve in panel.curves.values()):
        axes.text(0.5, 0.5, "nothing above 0", ha="center")
        return
    axes.set_xscale("log")
    if panel.log_y and signed:
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(-values.min())))
    elif panel.log_y:
        axes.set_yscale("log")
    if values.max() > panel.ceiling:
        axes.set_ylim(max(values.min(), FLOOR) / 2, panel.ceiling)
    axes.grid(alpha=0.25, linewidth=0.5)


@contextlib.contextmanager
def _styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        # Users' names may be in any script.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


class _Shown(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        with _styled():
            self.savefig(stream := io.BytesIO(), format="png", dpi=130)
        return stream.getvalue()


@_styled()
def draw(panels: Sequence[Panel]) -> Figure:
    """The panels side by side. If they all have the same curves, they share one legend."""
    labels = [[*panel.curves, *panel.guides] for panel in panels]
    same_quantity = len({panel.y_label for panel in panels}) == 1
    one_legend = len(panels) > 1 and all(each == labels[0] for each in labels) and any(labels[0])
    legend_rows = -(-len(labels[0]) // _LEGEND_COLUMNS) if one_legend else 1
    size = (_COLUMN if len(panels) == 1 else _PAGE, _HEIGHT + 0.18 * (legend_rows - 1))
    figure = _Shown(size, layout="constrained")
    row = figure.subplots(1, len(panels), sharey=same_quantity, squeeze=False)[0]
    for index, (axes, panel) in enumerate(zip(row, panels, strict=True)):
        _draw(axes, panel, panels if same_quantity else [panel])
        letter = f"({string.ascii_lowercase[index % 26]}) " if len(panels) > 1 else ""
        axes.set_title(letter + panel.title, loc="left")
        if not (index and same_quantity):
            axes.set_ylabel(panel.y_label)
        if any(labels[index]) and not one_legend:
            axes.legend(axes.lines, labels[index])
    # Only now do shared axes have their final range.
    for axes in row:
        for axis in (axes.xaxis, axes.yaxis):
            if axis.get_scale() != "linear":
                _label_ticks(axis)
    if one_legend:
        figure.legend(
            row[0].lines,
            labels[0],
            loc="outside lower center",
            ncols=_LEGEND_COLUMNS,
            handlelength=3,
        )
    return figure


def save(figure: Figure, *paths: Path, dpi: int = 130) -> None:
    """Write a figure in the format of each path's suffix."""
    for path in paths:
        with atomic(path) as stream, _styled():
            figure.savefig(stream, format=path.suffix[1:], dpi=dpi)
        # Laying out takes as long as drawing, and once serves every format.
        figure.set_layout_engine("none")
