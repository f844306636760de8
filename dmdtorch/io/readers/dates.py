"""Recognise a column of dates, and put its rows in order of time."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import takewhile

import numpy as np

from dmdtorch.io.readers.cells import NUMBER, is_number, strings
from dmdtorch.io.readers.names import fold, quoted
from dmdtorch.io.readers.table import Table

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(r"[ T,]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?(?: ?utc|z)?$", re.I)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+|(?<=\d)(st|nd|rd|th)\b", re.I)
_PARTS = re.compile(r"(\d{1,4}|[a-z]{3,9})[-/., ]+(\d{1,4}|[a-z]{3,9})(?:[-/., ]+(\d{1,4}))?\.?")
_COMPACT = re.compile(r"((?:18|19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)?", re.ASCII)
_PERIOD = re.compile(r"(\d{4})[- ]?([qmw])(\d\d?)|q([1-4])[- /]?(\d{4})", re.ASCII | re.I)
# A month and a year, though it could be read as a fraction.
_SLASHED = re.compile(r"\d\d?/(19|20)\d\d|(19|20)\d\d/\d\d?", re.ASCII)
# A year and a month, though it could be read as a number.
_DOTTED = re.compile(r"(19|20)\d\d\.(\d\d)", re.ASCII)
_PERIODS = {"q": 4, "m": 12, "w": 53}
_RANGES = {"quarter": (1, 4), "month": (1, 12), "week": (0, 53), "day": (1, 366)}


def _standard(cell: str) -> datetime | None:
    """2024-01-31 with any time, 20240131, 202401, or a period such as 2024Q1, in its order."""
    with suppress(ValueError):
        if match := _COMPACT.fullmatch(cell):
            return datetime(int(match[1]), int(match[2]), int(match[3] or 1), tzinfo=UTC)
        if match := _PERIOD.fullmatch(cell):
            kind, number = (match[2] or "q").lower(), int(match[3] or match[4])
            start = datetime(int(match[1] or match[5]), 1, 1, tzinfo=UTC)
            valid = 1 <= number <= _PERIODS[kind]
            return start + timedelta(number * (6 if kind == "w" else 28)) if valid else None
        if not cell.isdecimal():
            return (moment := datetime.fromisoformat(cell)).replace(tzinfo=moment.tzinfo or UTC)
    return None


def _spelled(order: str, cell: str) -> datetime | None:
    """A date whose year, month and perhaps day stand in the given order, such as "dmy"."""
    clock = timedelta()
    if time := _CLOCK.search(cell):
        hour = int(time[1]) % 12 + 12 * (time[4].lower() == "pm") if time[4] else int(time[1])
        clock = timedelta(hours=hour, minutes=int(time[2]), seconds=float(time[3] or 0))
    match = _PARTS.fullmatch(_WEEKDAY.sub("", _CLOCK.sub("", cell)).lower())
    number = is_number(cell) and not _SLASHED.fullmatch(cell)
    if match and bool(match[3]) == (len(order) == 3) and not number:
        parts = {"d": "1"} | dict(zip(order, match.groups(), strict=False))
        with suppress(ValueError):
            month = int(parts["m"]) if parts["m"].isdecimal() else _MONTHS.index(parts["m"][:3]) + 1
            year = datetime.strptime(parts["y"], "%y" if len(parts["y"]) == 2 else "%Y").year
            return datetime(year, month, int(parts["d"]), tzinfo=UTC) + clock
    return None


_READINGS = [partial(_standard), *(partial(_spelled, o) for o in ("ymd", "dmy", "mdy", "ym", "my"))]


def is_date(cell: str) -> bool:
    return any(reading(cell) for reading in _READINGS)


def time_order(table: Table, columns: list[int]) -> np.ndarray:
    """The rows from oldest to newest, by one column of dates or by year, month and day columns.

    Whether 01/02/2024 is in January is never needed, as long as the order is clear without it.
    """
    cells = list(map(" ".join, zip(*map(table.column, columns), strict=True)))
    readings = _moments(table, columns, cells)
    orders = [np.argsort(moments, kind="stable") for moments in readings]
    # A reading under which the file is already in order, either way, is the intended one.
    likely = [i for i, order in enumerate(orders) if (abs(np.diff(order)) == 1).all()]
    chosen, *others = likely or range(len(orders))
    if any((orders[i] != orders[chosen]).any() for i in others):
        cause = f"the order of dates like {quoted(cells[0])} depends on which part is the day"
        raise table.error(0, columns[0], f"{cause}. Write them as 2024-01-31.")
    order, steps = orders[chosen], np.diff(np.sort(readings[chosen]))
    for i in np.flatnonzero(steps == 0)[:1]:
        cause = f"{quoted(cells[order[i]])} is also the date of line {table.lines[order[i]]}"
        raise table.error(order[i + 1], columns[0], f"{cause}. Keep one row per period.")
    # Holidays make single long steps. Two in a row mean another frequency.
    long = steps > 10 * (least := steps.min(initial=1e18))
    if not others and least >= 86_400 and (long[1:] & long[:-1]).any():
        cause = f"the rows near {quoted(cells[order[long.argmax()]])} lie far further apart"
        table.source.warn(f"{cause} than others", "Keep rows of one frequency, such as monthly.")
    times = f"times from {quoted(cells[order[0]])} to {quoted(cells[order[-1]])}"
    table.source.note(times + ", sorted oldest first" * bool((np.diff(order) != 1).any()))
    return order


def _check_parts(table: Table, columns: list[int], values: np.ndarray) -> None:
    """Refuse month 13 and the like. Without a year beside it, a month may be a count."""
    names = [fold(table.names[i]) for i in columns]
    for i, name in enumerate(names if "year" in names else ()):
        low, high = _RANGES.get(name, (-np.inf, np.inf))
        high = 31 if name == "day" and "month" in names else high
        for row in np.flatnonzero((values[:, i] < low) | (values[:, i] > high))[:1]:
            cause = f"{values[row, i]:g} is not a {name} from {low} to {high}"
            raise table.error(row, columns[i], f"{cause}. Correct it, or delete the row.")


def _check_dotted(table: Table, column: int, cells: list[str]) -> None:
    """Refuse 2024.13 among months such as 2024.12. Fractions of a year spread far beyond."""
    months = np.array([int(m[2]) if (m := _DOTTED.fullmatch(cell)) else -1 for cell in cells])
    wrong = (months == 0) | (months > 12)
    if months.min() >= 0 and months.max() < 20 and 0 < 2 * wrong.sum() < len(cells):
        cause = f"{quoted(cells[wrong.argmax()])} has no month from 1 to 12"
        raise table.error(int(wrong.argmax()), column, f"{cause}. Write dates as 2024-01.")


def _moments(table: Table, columns: list[int], cells: list[str]) -> list[np.ndarray]:
    """The rows' times under each spelling that fits them all."""
    with suppress(ValueError):  # Arrow reads what programs write, all at once.
        return [np.asarray(strings(cells).cast("timestamp[us]").cast("int64")) / 1e6]
    dated = np.array([bool(_COMPACT.fullmatch(cell)) for cell in cells])
    odd = [row for row, cell in enumerate(cells) if len(cell) != len(cells[0])]
    if odd and dated.any() and all(len(cell) == 4 for cell in np.array(cells)[~dated]):
        cause = f"{quoted(cells[odd[0]])} and {quoted(cells[0])} are not periods of one kind"
        raise table.error(odd[0], columns[0], f"{cause}. Keep the monthly or the annual rows.")
    dated |= [bool(_SLASHED.fullmatch(cell)) for cell in cells]
    # Among dates such as 202412, a number such as 202413 is a mistake, and not a later period.
    if (table.kinds[:, columns] == NUMBER).all() and dated.mean() < 0.5:
        _check_dotted(table, columns[0], cells)
        _check_parts(table, columns, values := table.numbers(columns))
        ranks = np.unique(values, axis=0, return_inverse=True)[1].ravel()
        return [values[:, 0] if len(columns) == 1 else ranks.astype(float)]
    found: list[list[datetime | None]] = []
    for reading in _READINGS:
        if not found or len(found[0]) < len(cells):
            found.append(list(takewhile(bool, map(reading, cells))))
    if (row := max(map(len, found))) < len(cells):
        cause = f"{quoted(cells[row])} is not a date{' like those above it' * bool(row)}"
        raise table.error(row, columns[0], f"{cause}. Write it as 2024-01-31, or delete the row.")
    return [np.array([t.timestamp() for t in own if t]) for own in found if len(own) == len(cells)]
