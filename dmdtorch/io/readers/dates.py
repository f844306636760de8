"""Recognise a column of dates, and put its rows in order of time."""

import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from functools import partial
from itertools import pairwise

from dmdtorch.errors import InputError
from dmdtorch.io.readers.names import quoted
from dmdtorch.io.readers.numerals import is_number, parse_number
from dmdtorch.io.readers.table import Table

Moment = tuple[float, ...]

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(r"[ T,]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?(?: ?utc|z)?$", re.I)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+|(?<=\d)(st|nd|rd|th)\b", re.I)
_PART = r"(\d{1,4}|[a-z]{3,9})"
_PARTS = re.compile(rf"{_PART}[-/., ]+{_PART}(?:[-/., ]+(\d{{1,4}}))?\.?", re.ASCII)
_COMPACT = re.compile(r"((?:18|19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)?", re.ASCII)
_PERIOD = re.compile(r"(\d{4})[- ]?[qmw](\d\d?)|q([1-4])[- /]?(\d{4})", re.ASCII | re.I)


def _iso(cell: str) -> Moment | None:
    try:
        moment = datetime.fromisoformat(cell)
    except ValueError:
        return None
    return (moment.replace(tzinfo=moment.tzinfo or UTC).timestamp(),)


def _compact(cell: str) -> Moment | None:
    match = _COMPACT.fullmatch(cell)
    return tuple(int(part or 1) for part in match.groups()) if match else None


def _period(cell: str) -> Moment | None:
    match = _PERIOD.fullmatch(cell)
    return (int(match[1] or match[4]), int(match[2] or match[3])) if match else None


def _spelled(order: str, cell: str) -> Moment | None:
    """A date whose year, month and perhaps day stand in the given order, such as "dmy"."""
    clock: Moment = (0, 0, 0)
    if time := _CLOCK.search(cell):
        hour = int(time[1]) % 12 + 12 * (time[4].lower() == "pm") if time[4] else int(time[1])
        clock, cell = (hour, int(time[2]), float(time[3] or 0)), cell[: time.start()]
    match = _PARTS.fullmatch(_WEEKDAY.sub("", cell).lower())
    if not match or is_number(cell) or bool(match[3]) != (len(order) == 3):
        return None
    parts = {"d": "1"} | dict(zip(order, match.groups(), strict=False))
    if parts["m"][:3] in _MONTHS:
        parts["m"] = str(_MONTHS.index(parts["m"][:3]) + 1)
    try:
        year, month, day = (int(parts[key]) for key in "ymd")
        if len(parts["y"]) == 2:
            # POSIX's rule for years without a century.
            year += 1900 if year >= 69 else 2000
        datetime(year, month, day)
    except ValueError:
        return None
    return (year, month, day, *clock) if len(parts["y"]) in (2, 4) else None


_READINGS: tuple[Callable[[str], Moment | None], ...] = (
    _iso,
    _compact,
    _period,
    *(partial(_spelled, order) for order in ("ymd", "dmy", "mdy", "ym", "my")),
)


def is_date(cell: str) -> bool:
    """Whether the cell is a date in some usual spelling, 20240131 included."""
    if cell.isdecimal():
        return _compact(cell) is not None
    return not is_number(cell) and any(reading(cell) for reading in _READINGS)


def time_order(table: Table, columns: Sequence[int]) -> list[int]:
    """The rows from oldest to newest, by one column of dates or by year, month and day columns.

    Whether 01/02/2024 is in January is never needed, as long as the order is clear without it.
    """
    cells = [" ".join(parts) for parts in zip(*map(table.texts, columns), strict=True)]
    readings = _read_all(table, columns, cells)
    rows = list(range(len(cells)))
    orders = [sorted(rows, key=moments.__getitem__) for moments in readings]
    # A reading under which the file is already in order, either way, is the intended one.
    likely = [order for order in orders if order in (rows, rows[::-1])] or orders
    if any(order != likely[0] for order in likely):
        raise InputError(
            f"{table.where(0, columns[0])}: the order of dates like {quoted(cells[0])} depends on "
            "which part is the day. Write them as 2024-01-31."
        )
    moments = readings[orders.index(likely[0])]
    for earlier, later in pairwise(likely[0]):
        if moments[earlier] == moments[later]:
            raise InputError(
                f"{table.where(later, columns[0])}: {quoted(cells[later])} is also the date of "
                f"line {table.lines[earlier]}. Keep one row per period."
            )
    return likely[0]


def _read_all(table: Table, columns: Sequence[int], cells: list[str]) -> list[list[Moment]]:
    """The cells' moments under each spelling that fits them all."""
    if all(parse_number(cell) is not None for i in columns for cell in table.cells(i)):
        return [[tuple(row) for row in table.numbers(columns).tolist()]]
    readings, furthest = [], 0
    for reading in _READINGS:
        moments: list[Moment] = []
        while len(moments) < len(cells) and (moment := reading(cells[len(moments)])):
            moments.append(moment)
        if len(moments) == len(cells):
            readings.append(moments)
        furthest = max(furthest, len(moments))
    if not readings:
        raise InputError(
            f"{table.where(furthest, columns[0])}: {quoted(cells[furthest])} is not a date"
            f"{' like those above it' if furthest else ''}. Write every date as 2024-01-31, or "
            "delete the row."
        )
    return readings
