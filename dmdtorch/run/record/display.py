"""Results as readable text and HTML, in which users' names stay text."""

import html
from collections.abc import Sequence

from torch import Tensor

from dmdtorch.run.record.panels import printable

Names = Sequence[Sequence[str] | None]
"""For each team, those of its coordinates, if they have any."""

_SHOWN = 8
_INDENT = 9


def name(text: str) -> str:
    """A user's name for something, on one short line."""
    text = printable(text)
    return text if len(text) <= 48 else f"{text[:23]}…{text[-23:]}"


def action(point: Tensor, names: Sequence[str] | None) -> str:
    """A point's coordinates; of a long one, the largest."""
    values = point.flatten().tolist()
    if len(values) <= _SHOWN and not names:
        return "  ".join(f"{value:.6f}" if abs(value) < 1e6 else f"{value:.6g}" for value in values)
    shown = list(range(len(values)))
    if len(values) > _SHOWN:
        shown = sorted(shown, key=lambda i: -abs(values[i]))[:_SHOWN]
        shown = [i for i in shown if abs(values[i]) >= 1e-4 * abs(values[shown[0]])]
    parts = [f"{name(names[i]) if names else f'[{i}]'} {values[i]:.4f}" for i in shown]
    if len(shown) < len(values):
        parts.append(f"({len(values) - len(shown)} smaller)")
    return (", " if sum(map(len, parts)) < 160 else "\n").join(parts)


def as_text(facts: Sequence[tuple[str, str]]) -> str:
    """A line for each heading and its fact. A heading that ends in a colon is not padded."""
    lines = []
    for heading, fact in facts:
        lead = f"{heading} " if heading.endswith(":") else heading.ljust(_INDENT)
        lines.append(lead + ("\n" + " " * _INDENT).join(map(printable, fact.split("\n"))))
    return "\n".join(lines)


def grid_text(rows: Sequence[Sequence[str]]) -> str:
    """Rows of cells in aligned columns."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def _escaped(text: str) -> str:
    # A notebook would typeset whatever lies between two dollar signs in one element.
    lines = (html.escape(printable(line)) for line in text.split("\n"))
    return "<br>".join(lines).replace("$", "<span>$</span>")


def as_html(rows: Sequence[Sequence[str]], *, header: bool = False, caption: str = "") -> str:
    """A table whose first column holds headings, as does its first row with `header`."""
    parts = []
    for number, row in enumerate(rows):
        tags = ["th" if not i or (header and not number) else "td" for i in range(len(row))]
        cells = (
            f'<{tag} style="text-align: left">{_escaped(cell)}</{tag}>'
            for tag, cell in zip(tags, row, strict=True)
        )
        parts.append(f"<tr>{''.join(cells)}</tr>")
    below = f"<p>{_escaped(caption)}</p>" if caption else ""
    return f"<table>{''.join(parts)}</table>{below}"
