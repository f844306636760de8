"""Columns beside those that a loader needs: switches, and the ones that it leaves out."""

import re
from typing import Any

import numpy as np

from dmdtorch.io.readers.cells import NUMBER, WORD, matching
from dmdtorch.io.readers.names import fold, listing
from dmdtorch.io.readers.table import Table

YES, NO = ("true", "yes", "1", "t", "y"), ("false", "no", "0", "f", "n")
STATUS = (
    r"(gen|unit|br|branch|line|link)?status|(is)?(inservice|active|online|enabled|available|on)"
)
"""The folded names of a column that switches its rows on and off."""
_ON = (*YES, "on", "online", "inservice", "active", "enabled", "available", "operating")
_OFF = (*NO, "off", "offline", "outofservice", "inactive", "disabled", "unavailable", "retired")
# What else people write for yes or no. "Open" is on for a road, and off for a breaker.
_FLAGS = ["x", "✓", "open", "closed", "ja", "nein", "wahr", "falsch", "oui", "non", "vrai", "faux"]
_FLAGS += ["si", "sí", "verdadero", "falso"]
_AMOUNT = r"^[-+]?[0-9][0-9.,]* ?[^0-9_\s]\S*$"


def header_key(name: str) -> str:
    """A column's name for comparing. A unit in brackets, as in "Pmax (MW)", is no part of it."""
    return re.sub(r"[(\[](?!min|max|quad|lin|const|fix).*|[\W_]", "", name.lower())


def ignored(table: Table, ignore: Any) -> list[int]:
    """The columns that the `ignore` option lists. True lists none, and only silences."""
    names = [] if ignore is None or isinstance(ignore, bool) else np.ravel(ignore).tolist()
    return [table.find(name) for name in names]


def switches(table: Table, column: int) -> np.ndarray | None:
    """Which rows the column switches on; None if it holds anything but words for on and off."""
    words = _words(table, column)
    return np.isin(words, _ON) if set(words) <= {*_ON, *_OFF} else None


def is_neutral(table: Table, column: int, *values: float) -> bool:
    """Whether every cell is blank, infinite or one of the values. No is 0, and yes is 1."""
    on = switches(table, column) if WORD in table.kinds[:, column] else None
    found = table.values(columns=column) if on is None else on
    return bool((np.isin(found, values) | (table.kinds[:, column] < WORD)).all())


def holds_data(table: Table, column: int) -> bool:
    """Whether the column holds numbers or yes and no, and so might change the answer."""
    if NUMBER in table.kinds[:, column]:
        return True
    words = set(_words(table, column)) - {""}
    if words and (
        words <= {*_ON, *_OFF, *_FLAGS} or re.fullmatch(STATUS, fold(table.names[column]))
    ):
        return True
    amounts = matching(table.cells.at(table.index[:, column]), _AMOUNT)
    return bool(amounts.mean() > 0.5) or any(len(word) > 2 and word in _OFF for word in words)


def warn_unused(table: Table, columns: list[int], remedy: str) -> None:
    if names := [table.names[i] for i in columns]:
        verb = "is" if len(names) == 1 else "are"
        cause = f"{listing(names, 30)} could change the answer, yet {verb} not used"
        table.source.warn(cause, f"{remedy}, or list what does not matter in the `ignore` option.")


def _words(table: Table, column: int) -> list[str]:
    cells = table.column(column)
    words = {cell: re.sub(r"(?<=.)[-_ ]|[.,]0+$", "", cell.lower()) for cell in set(cells)}
    return [words[cell] for cell in cells]
