"""Tell the rows of totals in a table of generators from the generators."""

import re

import numpy as np

from dmdtorch.io.readers.cells import BLANK, WORD
from dmdtorch.io.readers.columns import switches
from dmdtorch.io.readers.table import Table

_TOTAL = re.compile(
    r"(?i)\W*((sub|grand)?\W?tota+l[es]?|sum(me|m?a)?|(ins)?gesamt|mean|average|avg"
    r"|razem|toplam|итого|всего|[合总總小][计計]|합계|[σ∑])\W*"
)
_HINT = re.compile(r"(?i)total|summe|gesamt|\b(sum|all|system|fleet|overall)\b")
_ROUNDING = 0.005  # Totals are rounded when they are written down.


def without_totals(table: Table, places: dict[str, int]) -> Table:
    """Leave out the rows that add up all others, those that are on, or the group above them."""
    source, rows = table.source, np.arange(len(table))
    numeric = [places[role] for role in ("high", "linear", "quadratic") if role in places]
    values, labels = np.nan_to_num(table.values(columns=numeric)), _labels(table, places)
    named = np.array([bool(_TOTAL.fullmatch(label)) for label in labels])
    # Where most generators have no name, a row without one is no sign of a total.
    unnamed = 2 * labels.count("") >= len(labels)
    hinted = [bool(_HINT.search(label)) if label else not unnamed for label in labels]
    kept, on, start = ~named, ~named, 0
    if "status" in places and (stated := switches(table.take(kept), places["status"])) is not None:
        on[kept] = stated
    for row in np.flatnonzero(named | hinted | (rows == rows[-1])).tolist():
        others, what = kept & (rows != row), f"line {table.lines[row]}"
        groups = others, others & on, others & (rows >= start) & (rows < row)
        sums = np.isclose([values[group].sum(0) for group in groups], values[row], _ROUNDING, 0)
        telling = (values[row] != 0) & (others.sum() > 1)
        if named[row]:
            if not sums[:, 0].any() and table.kinds[row, numeric[0]] != BLANK:
                cause = "looks like a total or an average, but is not the others' sum"
                raise source.error(f"{cause}. Delete it, or rename it.", table.lines[row])
            source.note(f"{what} left out as a total")
        elif hinted[row] and sums[:, 0].any() and telling[0]:
            remedy = "Delete it if it is a total. A generator needs a name that no total has."
            source.warn(f"{what} is left out as the sum of the others", remedy)
            kept[row] = False
        # Of three generators in round numbers, one is the sum of the other two by chance.
        elif sums[0].all() and telling.sum() > 1 and (others.sum() > 2 or not labels[row]):
            remedy = "Delete it if it is a total. If not, name it and move it up."
            source.warn(f"{what} is the sum of the others, yet is taken as a generator", remedy)
        start = start if kept[row] else row + 1
    if not kept.any():
        raise source.error("only totals. List the generators.")
    return table.take(kept)


def _labels(table: Table, places: dict[str, int]) -> list[str]:
    """Each row's name; failing that, the first word that stands before its numbers."""
    first = min(i for role, i in places.items() if role not in ("names", "status"))
    labels = table.column(places["names"]) if "names" in places else [""] * len(table)
    for i in range(first):
        cells = np.where(table.kinds[:, i] == WORD, table.column(i), "").tolist()
        if i != places.get("status"):
            labels = [
                c if not label or _TOTAL.fullmatch(c) else label
                for label, c in zip(labels, cells, strict=True)
            ]
    return labels
