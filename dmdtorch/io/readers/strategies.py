"""Tell a payoff table's labels from its payoffs."""

import re

import numpy as np

from dmdtorch.io.readers.cells import BLANK, NUMBER, PAIR, WORD, matching
from dmdtorch.io.readers.names import fold, is_counting
from dmdtorch.io.readers.table import Table

# Words that head a column of labels, and so are not themselves a strategy.
_CORNER = r"(?i)\W*(actions?|id|index|label|name|payoffs?|strateg(y|ies)|unnamed\W*0|rows?"
_CORNER += r"|(row\W*)?player\W*\w?)\W*|.*\\.*"
_SETTLE = "Set the `header` and `labels` options to say if the first row and column are labels."


def find_labels(table: Table) -> tuple[bool, bool]:
    """Whether the first column names the rows, and whether the first row names the columns."""
    labels, header, corner = table.source.labels, table.source.header, table.row(0)[0]
    edges, top, left = (table.index[0], table.index[:, 0]), table.values(0), table.values(columns=0)
    # Pairs are payoffs in a table of pairs. Elsewhere they are names, as in a Blotto game.
    paired = matching(table.cells.at(table.index[-1, -1]), PAIR)[0]
    pattern, meaning = (PAIR, NUMBER) if paired else (r"^\(\d(, ?\d)+\)$", WORD)
    kinds = [
        np.where(matching(table.cells.at(edge), pattern), meaning, table.cells.kinds[edge])
        for edge in edges
    ]
    columns, rows, kind = _mostly_words(kinds[0][1:]), _mostly_words(kinds[1][1:]), kinds[0][0]
    heading = [re.fullmatch(_CORNER, name) for name in (*table.row(0)[:2], *table.column(0)[1:2])]
    marked = not corner or (heading[0] and not any(heading[1:]))
    if labels is not None or header is not None:
        both = (marked or (kind == WORD and rows == columns)) and 1 not in table.index.shape
        labels = (rows or (both if header else kind == WORD)) if labels is None else labels
        header = (columns or (both if labels else kind == WORD)) if header is None else header
        return bool(labels) and table.width > 1, bool(header)
    if kind == NUMBER or 1 in table.index.shape:
        _check_unlabelled(table)
        named = kind == WORD and table.width > 1 and not columns
        return bool(named), bool((kind == WORD and not named) or (kind == BLANK and columns))
    counted = is_counting(top[1:]) and is_counting(left[1:])
    if (counted and (not corner or len(top) + len(left) > 4)) or _mirrored(top, left):
        return True, True
    if not corner and WORD not in np.concatenate(kinds):
        raise table.error(0, 0, f"the cell is blank. Fill in its payoff. {_SETTLE}")
    if marked:
        return True, not corner or columns or len(set(top[1:])) == len(top) - 1
    if rows != columns:
        side, numbers = ("row", top[1:]) if rows else ("column", left[1:])
        names = table.column(0) if rows else table.row(0)
        stems, steps = [re.sub(r"\d+$|\b[A-Za-z]$", "", name) for name in names], np.diff(numbers)
        if is_counting(numbers) and len(numbers) == len(names) - 1 > 2:
            raise table.error(0, 0, f"the first {side} counts upwards, like labels. {_SETTLE}")
        # A corner that goes on with the other names, as in B1, B2, B3, is a strategy.
        series = len(set(stems)) == 1 or fold(corner) in ("left", "up", "top", "rock")
        rising = len(names) > 2 and len(steps) and numbers[0] >= 0 and steps.min() > 0
        regular = is_counting(numbers) or len(set(steps)) == 1 < len(steps) or len({*stems[1:]}) < 2
        if rising and regular and not series:
            table.source.warn(f"the rising numbers in the first {side} count as payoffs", _SETTLE)
    return rows, columns


def _mostly_words(kinds: np.ndarray) -> bool:
    """A stray word among numbers is a mistake to report, not a sign of labels."""
    return bool(WORD in kinds and 2 * np.isin(kinds, (BLANK, NUMBER)).sum() < len(kinds))


def _mirrored(top: np.ndarray, left: np.ndarray) -> bool:
    return len(top) > 2 and np.array_equal(top[1:], left[1:]) and all(np.diff(top[1:]) > 0)


def _check_unlabelled(table: Table) -> None:
    """Flag numbers that may be labels, such as the 0, 1, 2 of pandas, or the table's size."""
    values, (m, n) = table.values(), table.index.shape
    if min(m, n) < 2 or (m == n and np.array_equal(abs(values), abs(values.T))):
        return
    top, left = values[0], values[:, 0]
    fractions = (values[1:, 1:] % 1 != 0).all()
    if top[0] == 0 and is_counting(top) and ((values[1] % 1 != 0).all() or m - 1 == n > 2):
        cause = "0, 1, ... may be column numbers or payoffs"
        raise table.source.error(f"{cause}. {_SETTLE}", table.lines[0])
    doubts = {"the first row, which may be the table's size,": top.tolist() == [m - 1, n]}
    doubts["the first row, which repeats the first column,"] = not top[0] and _mirrored(top, left)
    for side, (edge, inner, *others) in (("row", values), ("column", values.T)):
        # Without the edge, a game must be left. And 1, 2, 3 above 4, 5, 6 is a pattern of payoffs.
        game = len(edge) > 3 or (len(others) > 0 and not np.isnan(values).any())
        steps = np.diff([inner, *others])
        steady = len(edge) > 2 and not np.ptp(steps, axis=1).any() and steps.any()
        likely = (game or (len(edge) == 3 and fractions)) and not steady
        likely |= side == "row" and edge[0] == 0 and m + n > 4
        doubts[f"the first {side}, which counts upwards,"] = is_counting(edge) and likely
    for doubt in [doubt for doubt, holds in doubts.items() if holds][:1]:
        table.source.warn(f"{doubt} is taken as payoffs", _SETTLE)
