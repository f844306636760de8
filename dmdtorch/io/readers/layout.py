"""Find the rectangle of a table among a file's titles, comments, notes and other tables."""

from typing import Any

import numpy as np

from dmdtorch.io.readers.cells import NUMBER, WORD, Cells, is_number, matching
from dmdtorch.io.readers.comments import check_comments
from dmdtorch.io.readers.names import is_counting
from dmdtorch.io.readers.source import Source
from dmdtorch.io.readers.table import Table


class Rows:
    """Rows of any length, with a count of each kind of cell and the `extent` to the last one.

    `comments` are the cells of the lines that were left out as such.
    """

    def __init__(
        self, cells: Cells, lengths: np.ndarray, lines: np.ndarray, comments: Any = ()
    ) -> None:
        self.cells, self.lengths, self.lines = cells, lengths, lines
        self.comments: dict[int, list[str]] = dict(comments)
        self.starts = np.cumsum(lengths) - lengths
        self.filled, self.words, self.numbers = (
            np.add.reduceat(test, self.starts, dtype=np.int32)
            for test in (cells.kinds > 0, cells.kinds == WORD, cells.kinds == NUMBER)
        )
        ends = np.arange(1, len(cells.kinds) + 1, dtype=np.int32) * (cells.kinds > 0)
        self.extent = np.maximum.reduceat(ends, self.starts) - self.starts

    def __getitem__(self, row: Any) -> list[str]:
        return self.cells.texts.slice(self.starts[row], self.lengths[row]).to_pylist()


def find_table(source: Source, rows: Rows, hint: str = "") -> Table:
    """Cut the table out. The header may lack its corner cell, as R writes it.

    `hint` ends the error for rows of unequal length.
    """
    kept = data_rows(source, rows)
    kept = _choose_table(source, rows, kept)
    width = _width(rows, kept)
    start = _count_titles(source, rows, kept, width)
    # The short header has either been taken for the last title, or is the first row.
    tops = [top for top in (start, start - 1) if 0 <= top < len(kept) - 1]
    short = [top for top in tops if _lacks_corner(source, rows, kept[top:], width)][:1]
    titles, kept = np.split(kept, short or [start])
    index = (rows.starts[kept, None] + np.arange(width)).astype(np.int32)
    if short:
        index[0] = [-1, *index[0, :-1]]
    wrong = (rows.lengths[kept] < width) | (rows.extent[kept] > width)
    for row in kept[len(short) :][wrong[len(short) :]][:1]:
        found = min(rows.lengths[row], max(rows.extent[row], width))
        fix = "Fill in the missing cells" if found < width else "Quote cells with a separator"
        cause = f"{found} cell{'s' * int(found != 1)}, but other rows have {width}"
        raise source.error(f"{cause}. {fix}, or delete the line.{hint}", rows.lines[row])
    table = Table(source, rows.cells, index, rows.lines[kept], np.arange(1, width + 1))
    table.titles = {rows.lines[row]: rows[row] for row in titles}
    if table.titles:
        source.note(f"the text above line {table.lines[0]} left out")
    used = np.flatnonzero(table.kinds.any(0))
    # With no header to show that it is a spacer, an empty inner column is a hole.
    used = used if WORD in table.kinds[0] else np.arange(used[0], used[-1] + 1)
    table = table if len(used) == width else table.take(columns=used)
    check_comments(table, rows.comments)
    return table


def data_rows(source: Source, rows: Rows) -> np.ndarray:
    """The rows that are neither empty nor comments. The comments join `rows.comments`."""
    used = rows.filled > 0
    # Text separated by white space has lost its comments already.
    if source.comments is not False and rows.cells.separator != " ":
        for row in np.flatnonzero(used & matching(rows.cells.at(rows.starts), "^[#%]")):
            comment = source.comments or rows.extent[row] == 1 or rows[row][0].startswith("# ")
            used[row] = not comment or rows.cells.kinds[rows.starts[row]] != WORD
    kept = np.flatnonzero(used)
    # numpy.savetxt writes the header as the last comment above the numbers.
    for row in np.flatnonzero(rows.filled[: kept[0]])[-1:] if len(kept) else ():
        fits = rows.extent[row] == rows.lengths[kept[0]] == rows.words[row] > 1
        used[row] = fits and rows.numbers[kept[0]]
    for row in np.flatnonzero(~used & (rows.filled > 0)):
        rows.comments[rows.lines[row]] = rows[row][: rows.extent[row]]
    if not used.any():
        fix = "If its lines are no comments, set the `comments` option to false."
        fix = fix if rows.comments else "Check that it was saved."
        raise source.error(f"the file holds no rows of data. {fix}")
    return np.flatnonzero(used)


def _choose_table(source: Source, rows: Rows, kept: np.ndarray) -> np.ndarray:
    """The rows of one table. It ends where rows of numbers give way to an empty line and text."""
    filled, words, numbers = rows.filled[kept], rows.words[kept], rows.numbers[kept]
    extent, step = rows.extent[kept], np.diff(rows.lines[kept])
    tabular = ((numbers > 1) & (2 * numbers >= filled)) | (extent == _width(rows, kept))
    data = (tabular & np.r_[False, tabular[:-1]] & (numbers > 0))[:-1]
    lone = (filled[1:] == words[1:]) & (words[1:] == 1) & (filled[:-1] > 1)
    other = (numbers[1:] == 0) | (np.diff(extent) != 0)
    text = lone | ((np.diff(words) > 0) & (np.diff(numbers) < 0) & other)
    titled = lone & np.r_[(numbers[2:] == 0) & (words[2:] > 1), False][: len(step)]
    apart = step > (step.min() if len(step) else 0)
    parts = np.split(kept, np.flatnonzero(data & ((text & apart) | titled)) + 1)
    tables = [parts[0], *(part for part in parts[1:] if rows.numbers[part[1:]].any())]
    chosen = source.table or 1
    source.check("table", chosen in range(1, len(tables) + 1), f"from 1 to {len(tables)}")
    table = tables[int(chosen) - 1]
    choice = f"only lines {rows.lines[table[0]]} to {rows.lines[table[-1]]} are read"
    if len(tables) > 1 and source.table is None:
        source.warn(f"{choice}, the first of {len(tables)} tables", "The `table` option picks one.")
    elif len(parts) > 1:
        source.note(choice)
    return table


def _width(rows: Rows, kept: np.ndarray) -> int:
    """The usual length of a row, without the cells that a trailing separator adds."""
    voters = kept[(rows.lengths[kept] > 1) | (rows.numbers[kept] > 0)]
    lengths = rows.lengths[voters]
    sizes, votes = np.unique(lengths, return_counts=True)
    # On a tie, rows of numbers count for more than what may be a title.
    numeric = lengths[rows.cells.kinds[(rows.starts + rows.extent)[voters] - 1] == NUMBER]
    usual = sizes[np.lexsort((sizes, np.isin(sizes, numeric), votes))[-1:]]
    return int(rows.extent[voters[lengths == usual]].max(initial=1))


def _count_titles(source: Source, rows: Rows, kept: np.ndarray, width: int) -> int:
    """How many of the first rows are text above the table."""
    if width == 1:
        return max(int(np.argmax(rows.cells.kinds[rows.starts[kept]] != WORD)) - 1, 0)
    full = int(np.argmax(rows.extent[kept] == width))
    if len(kept) > full + 2 and rows.cells.separator == " ":
        # Prose with a date in it may have as many words as the header below it.
        this, header, body = kept[full : full + 3]
        dated = 0 < rows.numbers[this] < rows.words[this]
        apart = rows.lines[header] > rows.lines[this] + 1
        full += int(dated and apart and rows.words[header] == width and rows.numbers[body] > 0)
    margin = next(i for i, cell in enumerate(rows[kept[-1]]) if cell)
    header_follows, lines = not rows.numbers[kept[full]], rows.lines[kept]
    for i, cells in enumerate(map(rows.__getitem__, kept[:full])):
        filled, count = [cell for cell in cells if cell], str(len(kept) - i - 1)
        lone = len(filled) == 1 and cells.index(filled[0]) <= margin
        set_off = len(cells) != width and lines[full] > lines[full - 1] + 1
        prose = rows.cells.separator == " " and 2 * sum(map(is_number, cells)) < len(cells)
        # Merged cells, such as a field above its tickers, leave the names below them repeated.
        merged = i == full - 1 and len(set(rows[kept[full]])) < width <= len(cells) and filled[1:]
        merged = merged and rows.words[kept[full]] > 0
        worded = rows.cells.kinds[rows.starts[kept[i]] + cells.index(filled[0])] == WORD
        if filled in ([count, str(width)], [str(width)] * (count == str(width))):
            remedy = "If it is a row of data, fill in its other cells; if not, delete it."
            source.warn(f"line {lines[i]} is taken as the table's size", remedy)
        elif merged or not worded or not (lone or header_follows or set_off or prose):
            return i
    return full


def _lacks_corner(source: Source, rows: Rows, kept: np.ndarray, width: int) -> bool:
    top, labels = kept[0], rows.starts[kept[1:]]
    if not rows.lengths[top] == rows.words[top] == width - 1 or rows.lengths[kept[1]] < width:
        return False
    numbered = len(labels) > 1 and is_counting(rows.cells.point[labels])
    if numbered and source.header is None and rows.lines[kept[1]] == rows.lines[top] + 1:
        cause = "this may be a title, or a header above numbered rows"
        raise source.error(f"{cause}. Set the `header` option to false or true.", rows.lines[top])
    named = (rows.cells.kinds[labels] == WORD).all() and rows.words[kept[1]] < width
    named = named or matching(rows.cells.at(labels), r"^(19|20)\d\d[01]\d([0-3]\d)?$").all()
    return bool(named if source.header is None else source.header)
