"""A run's closing picture, drawn with Pillow.

Importing Matplotlib and drawing with it takes several times as long as a short run's rounds.
"""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from dmdtorch.run.record.panels import COLOURS, FLOOR, Panel
from dmdtorch.run.record.writing import atomic

# Pillow's lines have jagged edges, so a panel is drawn at twice its final size.
_WIDTH, _HEIGHT = 1200, 920
_LEFT, _RIGHT, _TOP, _BOTTOM = 140, 1140, 80, 720
_INK, _GRID = "#222222", "#E2E2E2"
_MOST_TICKS = 8


class _LogAxis:
    """Whole decades that cover the values, laid out between two pixels."""

    def __init__(self, values: np.ndarray, start: int, end: int) -> None:
        self._low = math.floor(math.log10(values.min()))
        self._high = max(math.ceil(math.log10(values.max())), self._low + 1)
        self._ends = (start, end)

    def pixels(self, values: np.ndarray) -> list[float]:
        return np.interp(np.log10(values), (self._low, self._high), self._ends).tolist()

    def ticks(self) -> list[tuple[float, str]]:
        stride = math.ceil((self._high - self._low) / _MOST_TICKS)
        return [
            (
                float(np.interp(power, (self._low, self._high), self._ends)),
                f"{10**power:,g}" if -3 <= power <= 5 else f"1e{power}",
            )
            for power in range(self._high, self._low - 1, -stride)
        ]


def _curves(pen: ImageDraw.ImageDraw, panel: Panel) -> None:
    points = {name: (c.x[0], c.y[0].clip(min=FLOOR)) for name, c in panel.curves.items()}
    xs, ys = (np.concatenate(values) for values in zip(*points.values(), strict=True))
    across, up = _LogAxis(xs, _LEFT, _RIGHT), _LogAxis(ys, _BOTTOM, _TOP)
    for x, label in across.ticks():
        pen.line((x, _TOP, x, _BOTTOM), _GRID, 2)
        pen.text((x, _BOTTOM + 14), label, _INK, anchor="ma")
    for y, label in up.ticks():
        pen.line((_LEFT, y, _RIGHT, y), _GRID, 2)
        pen.text((_LEFT - 14, y), label, _INK, anchor="rm")
    for index, (name, (rounds, values)) in enumerate(points.items()):
        line = list(zip(across.pixels(rounds), up.pixels(values), strict=True))
        pen.line(line, COLOURS[index], 5)
        x, y = line[-1]
        pen.ellipse((x - 7, y - 7, x + 7, y + 7), COLOURS[index])
        x, y = _LEFT + 500 * (index % 2), _BOTTOM + 125 + 44 * (index // 2)
        pen.line((x, y, x + 60, y), COLOURS[index], 5)
        pen.text((x + 75, y), name, _INK, anchor="lm")


def save(panels: Sequence[Panel], path: Path) -> None:
    """Write log-log panels of one seed side by side, as a PNG."""
    picture = Image.new("RGB", (len(panels) * _WIDTH // 2, _HEIGHT // 2))
    font = ImageFont.load_default(30)
    for index, panel in enumerate(panels):
        tile = Image.new("RGB", (_WIDTH, _HEIGHT), "white")
        pen = ImageDraw.Draw(tile)
        pen.font = font
        if panel.curves:
            _curves(pen, panel)
        else:
            pen.text((_WIDTH / 2, _BOTTOM / 2), "0 throughout", _INK, anchor="ma")
        pen.rectangle((_LEFT, _TOP, _RIGHT, _BOTTOM), outline=_INK, width=2)
        pen.text((_LEFT, _TOP - 20), panel.y_label, _INK, anchor="ld")
        pen.text(((_LEFT + _RIGHT) / 2, _BOTTOM + 58), panel.x_label, _INK, anchor="ma")
        picture.paste(tile.reduce(2), (index * _WIDTH // 2, 0))
    with atomic(path) as stream:
        picture.save(stream, "png", compress_level=1)
