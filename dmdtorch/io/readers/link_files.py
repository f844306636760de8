"""Read a list of links or of neighbours, and hold it to what the lines above it declare."""

import re

import numpy as np
import pyarrow.compute as pc

from dmdtorch.io.readers import formats
from dmdtorch.io.readers.adjacency import TOP, Lists, is_adjacency, links_from_lists, lists_in_text
from dmdtorch.io.readers.cells import NUMBER, is_number, strings
from dmdtorch.io.readers.delimited import split_text
from dmdtorch.io.readers.layout import Rows, data_rows, find_table
from dmdtorch.io.readers.link_columns import read_directions
from dmdtorch.io.readers.link_tables import end_columns, links_from_table, matrix_in_table
from dmdtorch.io.readers.link_text import WAY, Declared, as_table
from dmdtorch.io.readers.links import Links, attribute_table, has_reverse
from dmdtorch.io.readers.source import Source, read_text
from dmdtorch.io.readers.table import Table
from dmdtorch.io.readers.workbook import read_sheet

_SNAP = re.compile(r"\W*nodes\W+(\d{1,18})\W+edges\W+(\d{1,18})\W*", re.IGNORECASE)
# With such a word, a remark is no statement about all the links.
_HEDGE = re.compile(r"(?i)\b(some|most|few|mix|part|includ|except|unless|if\b|but\b|convert|deriv)")
_HINT = (
    " If each line is a node and its neighbours, set the `adjacency` option to true. A name with a"
    " space or a separator needs quotes."
)


def read_list(source: Source, directions: bool, adjacency: bool | None) -> Links:
    """The links in a table, with the `directions` that the file states if they are wanted."""
    found = _table_or_lists(source, adjacency, declared := Declared())
    if isinstance(found, Table):
        matrix = None if declared.attributes else matrix_in_table(found)
        links = matrix or links_from_table(found, directions, _HINT)
    else:
        links = links_from_lists(source, found)
    return _as_declared(source, links, declared, directions)


def _table_or_lists(source: Source, adjacency: bool | None, declared: Declared) -> Table | Lists:
    if source.format == "":
        text = as_table(read_text(source), declared)
        if (lists := lists_in_text(source, text, adjacency, declared.attributes)) is not None:
            return lists
        rows = split_text(source, text)
    elif source.format in ("zip", "xls"):
        rows = formats.as_rows(read_sheet(source))
    else:
        table = formats.read_grid(source)
        listed = is_adjacency([table.row(0)], adjacency)
        return {row + 1: table.row(row) for row in range(len(table))} if listed else table
    kept = data_rows(source, rows)
    if is_adjacency([rows[row] for row in kept[:TOP]], adjacency):
        return {rows.lines[row]: rows[row] for row in kept}
    _take_counts(rows, kept, declared)
    _take_titles(source, rows, kept[rows.filled[kept] > 0], declared)
    table = find_table(source, rows, _HINT)
    above = [cells for line, cells in rows.comments.items() if line < table.lines[0]]
    # Two words above numbered links pass for their header.
    titled = table.width == 2 and NUMBER not in table.kinds[0] and NUMBER in table.kinds[-1]
    declared.remarks += map(" ".join, [*above, *table.titles.values(), table.row(0) * titled])
    return table


def _take_counts(rows: Rows, kept: np.ndarray, declared: Declared) -> None:
    """Take out the first lines that are too short for links, and hold only whole numbers."""
    width = rows.filled[kept[-1]]
    for row in kept[:TOP]:
        cells = [cell for cell in rows[row] if cell]
        whole = all(re.fullmatch("[0-9]{1,18}", cell) for cell in cells)
        below = int((kept > row).sum())
        if whole and len(cells) == 1 and below and width > 1:
            declared.counts.append(int(cells[0]))
        elif whole and len(cells) == 2 < width and int(cells[1]) in (below, below - 1):
            declared.size = int(cells[0]), int(cells[1])
        elif rows.numbers[row] > max(1, rows.words[row]):
            return
        else:
            continue
        rows.filled[row] = 0


def _take_titles(source: Source, rows: Rows, kept: np.ndarray, declared: Declared) -> None:
    """Take out titles that have as many cells as a link, and share no name with the links."""
    steps, last = np.diff(rows.lines[kept]), kept[-1]
    count = 0
    for i, row in enumerate(kept[:-1][:TOP]):
        # Names such as u and v may be nodes, which would stand in other rows too.
        ends = [rows[row][end] for end in end_columns(rows[row]) or ()]
        if ends and pc.sum(pc.is_in(rows.cells.texts, strings(ends))).as_py() == 2:
            count = i
            break
        # Above further columns, such a line may be their header.
        if rows.words[row] and rows.filled[last] == 2 and source.header is None:
            usual = max(steps[i + 1 : i + TOP], default=steps[i]) if rows.words[last] else 1
            count = i + 1 if steps[i] > usual else count
    if not count:
        return
    names = [cell for row in kept[:count] for cell in rows[row] if cell and not is_number(cell)]
    below = rows.cells.texts.slice(rows.starts[kept[count]])
    if not pc.any(pc.is_in(below, strings(names))).as_py():
        declared.remarks += [" ".join(rows[row]) for row in kept[:count]]
        rows.filled[kept[:count]] = 0
        source.note(f"the text above line {rows.lines[kept[count]]} left out")


def _as_declared(source: Source, links: Links, declared: Declared, directions: bool) -> Links:
    if declared.attributes:
        table = links.attributes
        if table.width > 2:
            cause = "more than two names stand before the attributes, so some hold the separator"
            raise source.error(f"{cause}. Save the links with delimiter='\\t'.", table.lines[0])
        records = [declared.attributes.get(line, {}) for line in table.lines.tolist()]
        links.attributes = attribute_table(source, records, table.lines)
        links.spare = list(range(links.attributes.width))
        read_directions(links, directions)
    if declared.bipartite:
        # Each side numbers its nodes from 1.
        keys, codes = np.unique(links.ends * 2 + [0, 1], return_inverse=True)
        links.nodes = tuple(f"{('left', 'right')[k % 2]} {links.nodes[k // 2]}" for k in keys)
        links.ends = codes.reshape(-1, 2)
    if directions and links.one_way is None:
        one_way = _stated_way(source, declared)
        if one_way is not None:
            source.note(f"all links {'one' if one_way else 'two'}-way, as the file says")
            back = has_reverse(links.ends, links.ends)
            links.one_way = np.full(len(links.ends), one_way)
            links.listed_back = (back & back.all()) | links.listed_back
    _check_counts(source, links, declared)
    return links


def _stated_way(source: Source, declared: Declared) -> bool | None:
    if declared.one_way is not None:
        return declared.one_way
    remarks = " ".join(filter(WAY.search, declared.remarks))
    # "Not", "un" and "= false" each turn the meaning round.
    ways = {sum(map(bool, turns)) % 2 == 0 for turns in WAY.findall(remarks)}
    if len(ways) > 1 or _HEDGE.search(remarks):
        cause = "the text above the links speaks of their direction, and does not settle it"
        source.warn(cause, "Set the `directed` option.")
        return None
    return next(iter(ways), None)


def _check_counts(source: Source, links: Links, declared: Declared) -> None:
    """A count that does not fit shows a file that is cut short, or a line that is misread."""
    nodes, listed = len(links.nodes), len(links.ends)
    for size in filter(None, map(_SNAP.fullmatch, declared.remarks)):
        declared.size = int(size[1]), int(size[2])
    if len(declared.counts) == 2:
        declared.size, declared.counts = (declared.counts[0], declared.counts[1]), []
    found = f"{nodes:,} nodes and {listed:,} links are listed"
    remedy = "Check that the file is whole, and correct or delete the count."
    for count in declared.counts:
        source.note(f"the count {count} above the links left out")
        if count not in (nodes, listed):
            source.warn(f"the file starts with the count {count:,}, but {found}", remedy)
    if declared.size:
        stated, count = declared.size
        # A two-way link may be counted once and listed twice, or the other way round.
        if stated < nodes or (count != listed and 2 * min(count, listed) != max(count, listed)):
            cause = f"the file declares {stated:,} nodes and {count:,} links, but {found}"
            source.warn(cause, remedy)
        else:
            links.unlisted = stated - nodes
