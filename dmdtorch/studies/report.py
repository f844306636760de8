"""Findings as files and as text."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from dmdtorch.run.record import plots
from dmdtorch.run.record.panels import Panel
from dmdtorch.run.record.writing import csv_text, write_text
from dmdtorch.studies.findings import Claim

_WIDTH = 100


def _points(panels: Sequence[Panel]) -> Iterator[Sequence[Any]]:
    yield "panel", "curve", "seed", "x_label", "x", "y_label", "y"
    for index, panel in enumerate(panels):
        for label, curve in panel.curves.items():
            for seed, (xs, ys) in enumerate(zip(curve.x.tolist(), curve.y.tolist(), strict=True)):
                for x, y in zip(xs, ys, strict=True):
                    yield chr(ord("a") + index), label, seed, panel.x_label, x, panel.y_label, y


def save_panels(panels: Sequence[Panel], folder: Path) -> None:
    """Write the figure, and every point of it as data.csv."""
    write_text(folder / "data.csv", csv_text(_points(panels)))
    plots.save(plots.draw(panels), folder / "figure.png", folder / "figure.pdf", dpi=200)


def save_claims(claims: Mapping[str, Sequence[Claim]], folder: Path) -> None:
    """Write each study's claims as claims.csv."""
    rows = [("study", "source", "claim", "criterion", "measured", "verdict", "failing_seeds")]
    for study, made in claims.items():
        for claim in made:
            failing = " ".join(str(seed) for seed, ok in enumerate(claim.passed) if not ok)
            texts = (claim.source, claim.statement, claim.criterion, claim.measured, claim.verdict)
            rows.append((study, *texts, failing))
    write_text(folder / "claims.csv", csv_text(rows))


def table(claims: Sequence[Claim]) -> str:
    """Each claim beside its verdict, above its criterion and its numbers."""
    lines = []
    for claim in claims:
        lines.append(f"{claim.verdict:<21}{claim.source}: {claim.statement}")
        for name, text in (("test", claim.criterion), ("found", claim.measured)):
            first = f"{'':<23}{name:<7}"
            lines += textwrap.wrap(
                text, _WIDTH, initial_indent=first, subsequent_indent=" " * len(first)
            )
    return "\n".join(lines)


def tally(claims: Sequence[Claim]) -> str:
    held = sum(bool(claim.passed.all()) for claim in claims)
    failed = sum(not claim.passed.any() for claim in claims)
    return (
        f"Claims that hold: {held}; on some seeds only: {len(claims) - held - failed}; "
        f"that fail: {failed}. Numbers are the median [least, greatest] over seeds."
    )
