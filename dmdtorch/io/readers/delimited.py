"""Split text into rows of cells, finding the separator from the text itself."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from dmdtorch.errors import InputError
from dmdtorch.io.readers import limits
from dmdtorch.io.readers.numerals import is_missing, is_number

WHITESPACE = " "

# On a tie the comma loses, as it may be a decimal mark.
_SEPARATORS = "\t;|,"
_DECLARATION = re.compile(r'"?sep=(.)"?[,; ]*', re.IGNORECASE)
# NetworkX ends each line of an edge list with a dictionary, which counts as one cell.
_TOKEN = re.compile(r'"([^"]*)"|(\{.*\}|[^ \t]+)')
_NETWORKX_LINE = re.compile(r"\S+ \S+ \{.*\}")
_SAMPLE_LINES = 200


class Row(NamedTuple):
    """The cells of one row, and the line of the file on which it starts."""

    line: int
    cells: list[str]


def split_text(source: str, text: str, decimal: str | None) -> tuple[list[Row], str]:
    """The rows that are not empty, and the separator."""
    breaks = text.count("\n") + max(text.count(mark) for mark in _SEPARATORS)
    limits.check_size(source, breaks, limits.TABLE_CELLS, "cells")
    lines = text.split("\n")
    if declared := _DECLARATION.fullmatch(lines[0]):
        separator, lines[0] = declared[1], ""
    else:
        separator = _find_separator(lines, decimal)
    rows, count = [], 0
    for row in _split_on_space(lines) if separator == WHITESPACE else _split(lines, separator):
        if isinstance(row, int):
            raise InputError(
                f"{source}, line {row}: a quotation mark is never closed, or a cell is far too "
                "long. Close or remove the quote."
            )
        count += len(row.cells)
        limits.check_size(source, count, limits.TABLE_CELLS, "cells or more")
        if any(row.cells):
            rows.append(row)
    return rows, separator


def _split_on_space(lines: list[str]) -> Iterator[Row]:
    for number, line in enumerate(lines, 1):
        if '"' in line or "{" in line or not line.isascii():
            cells = [(inside or bare).strip() for inside, bare in _TOKEN.findall(line.strip())]
        else:
            cells = line.split()
        comment = [i for i, cell in enumerate(cells) if cell == "#"] if "#" in line else []
        if not line.lstrip().startswith(("#", "%")) or is_missing(cells[0]):
            yield Row(number, cells[: comment[0]] if comment else cells)


def _split(lines: list[str], separator: str) -> Iterator[Row | int]:
    """Rows, ending with a bare line number if the quoting breaks down there."""
    # An open quote swallows the extra last line, which is how it is noticed.
    reader = csv.reader(
        (line + "\n" for line in [*lines, ""]), delimiter=separator, skipinitialspace=True
    )
    start = 1
    try:
        for cells in reader:
            if cells and reader.line_num > len(lines):
                yield start
                return
            yield Row(start, [cell.strip() for cell in cells])
            start = reader.line_num + 1
    except csv.Error:
        yield start


def _find_separator(lines: list[str], decimal: str | None) -> str:
    content = (line for line in lines if line.strip() and not line.lstrip().startswith("# "))
    sample = list(islice(content, _SAMPLE_LINES))
    if not sample or _NETWORKX_LINE.fullmatch(sample[-1].strip()):
        return WHITESPACE
    best, best_votes = WHITESPACE, 0
    for separator in _SEPARATORS:
        if separator == "," and decimal == "," and not any('"' in line for line in sample):
            continue
        rows = [row for row in _split(sample, separator) if isinstance(row, Row)]
        widths = [len(row.cells) for row in rows if row.cells]
        split = Counter(width for width in widths if width > 1)
        # A mark that occurs only in a title or a note separates nothing.
        if split and (widths[-1] > 1 or 2 * split.total() > len(widths)):
            votes = split.total() + max(split.values())
            if votes > best_votes:
                best, best_votes = separator, votes
    if best == "," and _has_decimal_commas(sample[-3:]):
        return WHITESPACE
    return WHITESPACE if best == "\t" and _is_lined_up(sample) else best


def _has_decimal_commas(lines: list[str]) -> bool:
    """Whether these are lines like "1,5 2,5", and not like "1, 2" or "Jan 3 2024,5"."""
    words = [line.split() for line in lines]
    if len({len(row) for row in words}) > 1 or len(words[-1]) < 2:
        return False
    if not all(map(is_number, words[-1][1:])):
        return False
    return is_number(words[-1][0]) or any(re.search(r",\d+\s+\S", line) for line in lines)


def _is_lined_up(lines: list[str]) -> bool:
    """Whether tabs and spaces only line the columns up by eye, so that no cell is blank."""
    widths = {len(line.split()) for line in lines}
    tabbed = [line.strip().split("\t") for line in lines]
    if len(widths) > 1:
        return False
    uneven = len({len(row) for row in tabbed}) > 1
    return uneven or any(len(row) not in widths for row in tabbed if all(map(_numbers, row)))


def _numbers(cell: str) -> bool:
    """Whether a cell is one number or several, but not one with spaces between its thousands."""
    words = cell.split()
    return all(map(is_number, words)) and (len(words) == 1 or not is_number(cell.strip()))
