"""Find the rectangle of a table among a file's titles, comments and empty margins."""

from collections import Counter
from typing import NamedTuple

from dmdtorch.errors import InputError
from dmdtorch.io.readers.delimited import WHITESPACE, Row
from dmdtorch.io.readers.numerals import is_counting, is_missing, is_number, is_word


class Layout(NamedTuple):
    """Rows of equal length, their columns' numbers in the file, and the rows above them."""

    rows: list[Row]
    columns: list[int]
    titles: list[Row]


def find_layout(source: str, rows: list[Row], separator: str, *, row_labels: bool) -> Layout:
    """Cut the table out. With `row_labels` the header may lack its corner cell, as R writes it."""
    rows = _without_comments(rows)
    if not rows:
        raise InputError(f"{source}: the file holds no rows of data. Check that it was saved.")
    width = _width(rows)
    start = _count_titles(rows, width, separator)
    if row_labels:
        # The short header has either been taken for the last title, or is the first row.
        for top in (start, start - 1):
            if 0 <= top < len(rows) - 1 and _lacks_corner(source, rows[top:], width):
                rows[top], start = Row(rows[top].line, ["", *rows[top].cells]), top
                break
    titles, rows = rows[:start], rows[start:]
    for line, cells in rows:
        if len(cells) < width or any(cells[width:]):
            found = len(cells) if len(cells) < width else _extent(cells)
            fix = "Fill in the missing cells, or delete the line."
            if found > width:
                fix = "Remove the extra cells, or quote those that contain the separator."
            raise InputError(
                f"{source}, line {line}: {found} cell{'s' * (found != 1)}, but other rows have "
                f"{width}. {fix}"
            )
    kept = [i for i in range(width) if any(row.cells[i] for row in rows)]
    if not any(map(is_word, rows[0].cells)):
        # With no header to show that it is a spacer, an empty inner column is a hole.
        kept = list(range(kept[0], kept[-1] + 1))
    if any(len(row.cells) != len(kept) for row in rows):
        rows = [Row(line, [cells[i] for i in kept]) for line, cells in rows]
    return Layout(rows, [i + 1 for i in kept], titles)


def _extent(cells: list[str]) -> int:
    return next((i for i in range(len(cells), 0, -1) if cells[i - 1]), 0)


def _without_comments(rows: list[Row]) -> list[Row]:
    def is_comment(cells: list[str]) -> bool:
        first = cells[0]
        return first.startswith("#") and (_extent(cells) == 1 or first.startswith("# "))

    kept = [row for row in rows if not is_comment(row.cells) or is_missing(row.cells[0])]
    if kept and kept[0] is not rows[0] and any(map(is_number, kept[0].cells)):
        # numpy.savetxt writes the header as the last comment above the numbers.
        line, cells = rows[rows.index(kept[0]) - 1]
        if _extent(cells) == len(kept[0].cells) > 1 and all(map(is_word, cells[1:])):
            kept.insert(0, Row(line, [cells[0].lstrip("# "), *cells[1:]]))
    return kept


def _width(rows: list[Row]) -> int:
    """The usual length of a row, without the cells that a trailing separator adds."""
    voters = [cells for _, cells in rows if len(cells) > 1 or is_number(cells[0])]
    if not voters:
        return 1
    votes = Counter(map(len, voters))
    # On a tie, rows of numbers count for more than what may be a title.
    numeric = {len(cells) for cells in voters[:50] if is_number(cells[_extent(cells) - 1])}
    length = max(votes, key=lambda size: (votes[size], size in numeric, size))
    return max(_extent(cells) for cells in voters if len(cells) == length)


def _count_titles(rows: list[Row], width: int, separator: str) -> int:
    """How many of the first rows are text above the table."""
    if width == 1:
        words = next((i for i, row in enumerate(rows) if not is_word(row.cells[0])), 0)
        return max(words - 1, 0)
    full = next((i for i, row in enumerate(rows) if _extent(row.cells) == width), 0)
    margin = next(i for i, cell in enumerate(rows[-1].cells) if cell)
    header_follows = not any(map(is_number, rows[full].cells))
    for i, (_, cells) in enumerate(rows[:full]):
        filled = [cell for cell in cells if cell]
        lone = len(filled) == 1 and (cells.index(filled[0]) <= margin or header_follows)
        set_off = len(cells) != width and rows[full].line > rows[full - 1].line + 1
        prose = separator == WHITESPACE and 2 * sum(map(is_number, cells)) < len(cells)
        if not is_word(filled[0]) or not (lone or header_follows or set_off or prose):
            return i
    return full


def _lacks_corner(source: str, rows: list[Row], width: int) -> bool:
    top, *body = rows
    if len(top.cells) != width - 1 or not all(map(is_word, top.cells)):
        return False
    if not any(map(is_number, body[0].cells[1:])):
        return False
    labels = [row.cells[0] for row in body]
    if len(body) > 1 and is_counting(labels) and body[0].line == top.line + 1:
        raise InputError(
            f"{source}, line {top.line}: this may be a title, or a header above numbered rows. "
            "Put an empty line below a title; start a header with the cell 'index'."
        )
    return all(map(is_word, labels))
