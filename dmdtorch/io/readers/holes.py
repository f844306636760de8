"""Find the blanks in a table, and the numbers that stand for one. Nothing is ever filled in."""

import numpy as np

from dmdtorch.io.readers.cells import BLANK, MISSING, matching
from dmdtorch.io.readers.table import Table

CODES = [99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999]
CODES += [-code for code in (*CODES, 0.9999, 66, 77, 88, 99, 99.9)]
# "NA" and "None" are left alone in a column of text, as they are also names of categories.
_UNKNOWN = r"(?i)^(\?|#?n/a|nan|null)$"


def complete_rows(
    table: Table, numeric: list[int], texts: list[int], missing: str | None, fix: str
) -> tuple[np.ndarray, np.ndarray]:
    """Which rows to keep, and their numeric columns. `fix` tells how to leave a column out."""
    source, columns = table.source, np.array(numeric + texts, dtype=int)
    source.check("missing", missing in (None, "refuse", "drop", "keep"), "refuse, drop or keep")
    values = table.numbers(numeric, holes=True)
    holes = table.kinds[:, columns] <= [MISSING] * len(numeric) + [BLANK] * len(texts)
    for i, column in enumerate(texts if missing == "drop" else (), len(numeric)):
        holes[:, i] |= matching(table.cells.at(table.index[:, column]), _UNKNOWN)
    codes: dict[int, str] = {}
    ends = np.isin([np.fmin.reduce(values), np.fmax.reduce(values)], CODES).any(0)
    for i in np.flatnonzero(ends & (missing != "keep")).tolist():
        coded = np.isin(values[:, i], CODES)
        rest = values[~coded & ~holes[:, i], i]
        # A code lies far outside the column's other values, or has a sign that they never have.
        low, high = rest.min(initial=0), abs(rest).max(initial=0) if len(rest) else np.inf
        coded &= (values[:, i] < 3 * low) | (values[:, i] > 5 * high) | (values[:, i] == -99.99)
        coded &= abs(values[:, i]) > 5 * np.median(abs(rest) if len(rest) else 0)
        holes[:, i] |= coded
        if coded.any():
            codes[i] = f" written as {values[coded, i][0]:g}"
    found = np.flatnonzero(holes.any(0))
    if not len(found):
        return np.arange(len(table)), values
    counts = ", ".join(
        f"{table.names[columns[i]]} ({holes[:, i].sum():,}{codes.get(int(i), '')}, first on line "
        f"{table.lines[holes[:, i].argmax()]})"
        for i in sorted(found, key=columns.__getitem__)
    )
    kept = np.flatnonzero(~holes.any(1))
    if missing != "drop" or not len(kept):
        fix = f"to keep if the codes are real numbers; or {fix}" if codes else fix
        fix = f"Set the `missing` option to drop to use the {len(kept):,} complete rows, or {fix}."
        row, column = holes[:, found[0]].argmax(), columns[found[0]]
        raise table.error(row, column, f"blank or missing values in {counts}. {fix}")
    dropped = f"{len(table) - len(kept):,} of {len(table):,} rows dropped"
    source.note(f"{dropped} for missing values in {counts}")
    return kept, values[kept]
