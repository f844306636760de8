"""Numbers as people write them: 1,234.5 and 1.234,5, 12%, 1/3, $4, (5), a true minus sign."""

import math
import re
from collections.abc import Iterable, Sequence

from dmdtorch.errors import InputError


class Stored(str):
    """A number that a workbook stores as one, so that no decimal convention applies to it."""

    __slots__ = ()


def _pattern(point: str, groups: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?P<group>[{groups} '])\d{{3}}(?:(?P=group)\d{{3}})*"
    return re.compile(
        rf"[+-]?(?:(?:{whole})(?:{point}\d+)?|\d+\.|{point}\d+)(?:[eE][+-]?\d+)?", re.ASCII
    )


_PATTERNS = {".": _pattern(r"\.", ","), ",": _pattern(",", ".")}
_FRACTION = re.compile(r"([+-]?\d+) ?/ ?(\d+)", re.ASCII)
_CURRENCY = re.compile(r"^([+-]?)[$€£¥] ?| ?[$€£¥]$")
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2019\u00a0\u202f\u2009", "--'   ")
_SPREADSHEET_ERROR = re.compile(r"#(n/a|[a-z/0]+[!?])")
_MISSING = frozenset(
    {"", "-", "--", "\u2013", "\u2014", ".", "?", "na", "n/a", "n.a.", "nan", "null", "none"}
    | {"inf", "-inf", "+inf", "infinity", "-infinity"}
)


def parse_number(cell: str, decimal: str = ".") -> float | None:
    """The finite number that a cell spells with this decimal mark, if it does.

    >>> parse_number("1.234,5", ","), parse_number("12.5%"), parse_number("-1/4")
    (1234.5, 0.125, -0.25)
    """
    if isinstance(cell, Stored):
        decimal = "."
    text, sign, divisor = cell.translate(_TYPOGRAPHY), 1.0, 1.0
    if text.startswith("(") and text.endswith(")") and "-" not in text:
        text, sign = text[1:-1], -1.0
    if text.endswith("%"):
        text, divisor = text[:-1].rstrip(), 100.0
    text = _CURRENCY.sub(r"\1", text)
    if match := _PATTERNS[decimal].fullmatch(text):
        if match["group"]:
            text = text.replace(match["group"], "")
        value = float(text.replace(",", "."))
    elif (match := _FRACTION.fullmatch(text)) and float(match[2]):
        value = float(match[1]) / float(match[2])
    else:
        return None
    return sign * value / divisor if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return parse_number(cell) is not None or parse_number(cell, ",") is not None


def is_missing(cell: str) -> bool:
    """Whether the cell is blank or holds what programs write for a missing number."""
    return cell.lower() in _MISSING or bool(_SPREADSHEET_ERROR.fullmatch(cell.lower()))


def is_word(cell: str) -> bool:
    """Whether the cell could be a name: neither a number nor a missing one."""
    return not is_missing(cell) and not is_number(cell)


def is_counting(cells: Sequence[str]) -> bool:
    """Whether the cells count up from 0 or 1, as an index does."""
    return any(all(cell == str(i) for i, cell in enumerate(cells, start)) for start in (0, 1))


def check_decimal(source: str, decimal: str | None) -> str | None:
    """The `decimal` option as a mark. Words are allowed, as a bare comma is awkward in a shell."""
    marks = {".": ".", "point": ".", "dot": ".", ",": ",", "comma": ","}
    if decimal is not None and str(decimal).lower() not in marks:
        raise InputError(f"{source}: the `decimal` option is {decimal!r}. Use point or comma.")
    return None if decimal is None else marks[decimal.lower()]


def decimal_evidence(cells: Iterable[str]) -> dict[str, str]:
    """The first cell that needs ".", the first that needs ",", and under "?" the first like 1,234.

    The last kind is a number with either mark, but not the same number.
    """
    found: dict[str, str] = {}
    for cell in cells:
        if ("." in cell or "," in cell) and not isinstance(cell, Stored):
            point, comma = parse_number(cell), parse_number(cell, ",")
            if point != comma:
                found.setdefault("." if comma is None else "," if point is None else "?", cell)
    return found
