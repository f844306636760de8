"""Read lists of links as NetworkX, SNAP, KONECT and DIMACS write them, with what they declare."""

import re
from dataclasses import dataclass, field

import numpy as np
import pyarrow.compute as pc

from dmdtorch.io.readers import formats
from dmdtorch.io.readers.adjacency import TOP, Lists, is_adjacency, links_from_lists, lists_in_text
from dmdtorch.io.readers.cells import is_number, strings
from dmdtorch.io.readers.delimited import split_text
from dmdtorch.io.readers.layout import Rows, data_rows, find_table
from dmdtorch.io.readers.link_columns import read_directions
from dmdtorch.io.readers.link_tables import end_columns, links_from_table, matrix_in_table
from dmdtorch.io.readers.links import Links, attribute_table, has_reverse
from dmdtorch.io.readers.source import Source, read_text
from dmdtorch.io.readers.table import Table
from dmdtorch.io.readers.workbook import read_sheet

_HEAD = 200  # The lines in which a file may describe itself.
_KONECT = re.compile(r"\s*%\s*(sym|asym|bip)\s+(\w+)\s*", re.IGNORECASE)
# In these kinds of KONECT file, the third column adds or removes links, and is no weight.
_THIRD = {"unweighted": "multiplicity", "positive": "multiplicity", "dynamic": "change"}
_DIMACS = re.compile(r"^p[ \t]+(sp|max|edges?|col|tw)[ \t]+(\d+)[ \t]+(\d+)[ \t]*$", re.MULTILINE)
_SNAP = re.compile(r"\W*nodes\W+(\d{1,18})\W+edges\W+(\d{1,18})\W*", re.IGNORECASE)
_WAY = re.compile(
    r"(\bno[nt]\W?)?\b(?:(undirected|two.way|bidirectional)|directed|one.way)\b"
    r"(\W*[:=]\W*(?:false|no|0)\b)?",
    re.IGNORECASE,
)
_BARE_WAY = re.compile(r"(?i)\s*(un)?directed(\s+(graph|network)|\s*[:=]\s*(true|false))?\s*")
# NetworkX writes a node that is a tuple, and a link's attributes, as Python prints them.
_GROUP = r"\((?:[^()\n\"]|\((?:[^()\n\"]|\([^()\n\"]*\))*+\))*+\)"
_TUPLE = re.compile(rf"(?<![^\s,;|])(?=\([^)\n]*,){_GROUP}(?![^\s,;|:])")
_PRINTED_LINK = re.compile(r"^[ \t]*\('?([^(),'\n]+)'?, *'?([^(),'\n]+)'?\),?[ \t]*$", re.MULTILINE)
_DICTIONARY = re.compile(r"(?![ \t]*#\s)(.*?)[\s,;|]+(\{(?:\}|['\"\d].*\}))\s*")
_ITEM = re.compile(r"""'([^']*)': *(?:np\.\w+\()?('[^']*'|"[^"]*"|[\[({].*?[\])}]|[^,})]*)""")
_HINT = (
    " If each line is a node and its neighbours, set the `adjacency` option to true. A name with a"
    " space or a separator needs quotes."
)


@dataclass
class _Declared:
    """What a file says beside its rows. `counts` are lone numbers, of nodes or of links."""

    remarks: list[str] = field(default_factory=list)
    one_way: bool | None = None
    bipartite: bool = False
    size: tuple[int, int] | None = None
    counts: list[int] = field(default_factory=list)
    attributes: dict[int, dict[str, str]] = field(default_factory=dict)


def read_list(source: Source, directions: bool, adjacency: bool | None) -> Links:
    """The links in a table, with the `directions` that the file states if they are wanted."""
    found = _table_or_lists(source, adjacency, declared := _Declared())
    if isinstance(found, Table):
        matrix = None if declared.attributes else matrix_in_table(found)
        links = matrix or links_from_table(found, directions, _HINT)
    else:
        links = links_from_lists(source, found)
    return _as_declared(source, links, declared, directions)


def _table_or_lists(source: Source, adjacency: bool | None, declared: _Declared) -> Table | Lists:
    if source.format == "":
        text = _plain(source, read_text(source), declared)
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
    declared.remarks += map(" ".join, [*above, *table.titles.values()])
    return table


def _plain(source: Source, text: str, declared: _Declared) -> str:
    """The text as an ordinary table on the same lines, with all else moved to `declared`."""
    if _DIMACS.search(text, 0, 2**16):
        return _from_dimacs(text, declared)
    lines = text.split("\n", _HEAD)
    first = next((i for i, line in enumerate(lines) if re.match(r"\s*[^#%\s]", line)), 0)
    words = re.split(r"[\s,;|]+", lines[first].partition("\n")[0].strip())
    for i, line in enumerate(lines[: first + 1]):
        if konect := _KONECT.fullmatch(line):
            return _from_konect(text, i, konect, len(words), declared)
        if _BARE_WAY.fullmatch(line) or (i < first and _WAY.search(line)):
            declared.remarks.append(line)
            lines[i] = ""
        elif i < first and line.strip() and not "".join(lines[i + 1 : first]).strip():
            # SNAP and numpy.savetxt write the header as the last comment.
            names = re.split(r"[\s,;|]+", line.strip("#% \t"))
            if len(names) == len(words) and end_columns(names) and not end_columns(words):
                gap = re.search(r"[\s,;|]+", lines[first].strip())
                lines[i] = (gap[0] if gap else " ").join(names)
    text = "\n".join(lines)
    if "{" in text:
        lines = text.split("\n")
        for i, line in enumerate(lines):
            if match := _DICTIONARY.fullmatch(line):
                items = _ITEM.findall(match[2])
                declared.attributes[i + 1] = {key: value.strip("'\"") for key, value in items}
                lines[i] = match[1]
        text = "\n".join(lines)
    if "(" in text and '"' not in text and re.search(r"(?m)^[ \t]*\(", text):
        if _PRINTED_LINK.fullmatch(text.rstrip().rpartition("\n")[2]) and not re.search(
            r"\)[^\n]*\(", text
        ):
            return _PRINTED_LINK.sub(r"\1,\2", text)
        return _TUPLE.sub(r'"\g<0>"', text)
    return text


def _from_konect(text: str, at: int, kind: re.Match[str], width: int, declared: _Declared) -> str:
    lines = re.sub(r"[ \t]+", " ", text).split("\n", at + 2)
    declared.one_way, declared.bipartite = kind[1].lower() == "asym", kind[1].lower() == "bip"
    if size := re.fullmatch(
        r" ?% ?(\d{1,18}) (\d{1,18})(?: (\d{1,18}))? ?", "".join(lines[at + 1 : at + 2])
    ):
        declared.size = int(size[2]) + int(size[3] or 0) * declared.bipartite, int(size[1])
        lines[at + 1] = ""
    names = ["source", "target", _THIRD.get(kind[2].lower(), "weight"), "time"]
    gap = next((mark for mark in ",;|" if mark in lines[-1][-200:]), " ")
    lines[at] = gap.join(names[: max(width, 2)])
    return "\n".join(lines)


def _from_dimacs(text: str, declared: _Declared) -> str:
    def header(problem: re.Match[str]) -> str:
        declared.one_way = problem[1] in ("sp", "max")
        declared.size = int(problem[2]), int(problem[3])
        third = {"sp": " length", "max": " capacity"}.get(problem[1], "")
        return f"source target{third}"

    return _DIMACS.sub(header, re.sub(r"(?m)^([cn]\b.*|[ae][ \t]+)", "", text), 1)


def _take_counts(rows: Rows, kept: np.ndarray, declared: _Declared) -> None:
    """Take out the first lines that are too short for links, and hold only whole numbers."""
    for row in kept[:TOP]:
        cells = [cell for cell in rows[row] if cell]
        whole = all(re.fullmatch("[0-9]{1,18}", cell) for cell in cells)
        below = int((kept > row).sum())
        if whole and len(cells) == 1 and below and rows.filled[kept[-1]] > 1:
            declared.counts.append(int(cells[0]))
        elif (
            whole
            and len(cells) == 2 < rows.filled[kept[-1]]
            and int(cells[1]) in (below, below - 1)
        ):
            declared.size = int(cells[0]), int(cells[1])
        elif rows.numbers[row] > max(1, rows.words[row]):
            return
        else:
            continue
        rows.filled[row] = 0


def _take_titles(source: Source, rows: Rows, kept: np.ndarray, declared: _Declared) -> None:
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


def _as_declared(source: Source, links: Links, declared: _Declared, directions: bool) -> Links:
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
        one_way = (
            _stated_way(source, declared.remarks) if declared.one_way is None else declared.one_way
        )
        if one_way is not None:
            source.note(f"all links {'one' if one_way else 'two'}-way, as the file says")
            back = has_reverse(links.ends, links.ends)
            links.one_way = np.full(len(links.ends), one_way)
            links.listed_back = (back & back.all()) | links.listed_back
    _check_counts(source, links, declared)
    return links


def _stated_way(source: Source, remarks: list[str]) -> bool | None:
    found = _WAY.findall("\n".join(remarks))
    ways = {
        (bool(denied) + bool(two_way) + bool(false)) % 2 == 0 for denied, two_way, false in found
    }
    if len(ways) > 1:
        cause = "the text above the links speaks of both directed and undirected ones"
        source.warn(cause, "Set the `directed` option.")
    return ways.pop() if len(ways) == 1 else None


def _check_counts(source: Source, links: Links, declared: _Declared) -> None:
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
            source.warn(
                f"the file declares {stated:,} nodes and {count:,} links, but {found}", remedy
            )
        else:
            links.unlisted = stated - nodes
