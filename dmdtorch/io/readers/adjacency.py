"""Read adjacency lists, in which each line is a node followed by its neighbours."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from dmdtorch.io.readers.cells import is_number
from dmdtorch.io.readers.comments import flag_comment, unmarked, without_comments
from dmdtorch.io.readers.delimited import split_text
from dmdtorch.io.readers.layout import data_rows
from dmdtorch.io.readers.link_tables import end_columns
from dmdtorch.io.readers.links import Links, has_reverse
from dmdtorch.io.readers.names import check_spelling, fold, listing, quoted
from dmdtorch.io.readers.source import Source
from dmdtorch.io.readers.table import Table

Lists = dict[int, list[str]]
"""Each line's cells."""
TOP = 5
"""The rows among which titles, counts and a header are looked for."""

_NETWORKX = re.compile(r"\A\s*#.*\s+# GMT \w{3} \w{3} ")
_COLON = re.compile(
    r'(?m)^("[^"\n]*"|[^:,;\n\t]+(?=:(?!\S))|[^:,;\s]+(?= *:.*[ ,])) *:[ \t]*(?=[^:\n]*$)'
)
_NEIGHBOURS = re.compile(r"(neighbou?rs?|successors?|adjacent(nodes|to)?|adjacency(list)?)\d*")


def is_adjacency(first: list[list[str]], adjacency: bool | None) -> bool:
    """Whether a table with these first rows is an adjacency list."""
    return any(map(_is_header, first)) if adjacency is None else adjacency


def _is_header(cells: list[str]) -> bool:
    # One neighbour beside a weight is a list of links.
    found = [_NEIGHBOURS.fullmatch(fold(cell)) for cell in cells if cell]
    several = any(match and match[0].endswith("s") for match in found)
    return not all(found) and (several or (len(found) > 1 and all(found[1:])))


def _under_header(source: Source, lists: Lists, line: int) -> Lists:
    """The rows below the header, with the node first."""
    top, rows = lists[line], {at: cells for at, cells in lists.items() if at > line}
    others = [i for i, name in enumerate(top) if name and not _NEIGHBOURS.fullmatch(fold(name))]
    if not _is_header(top):
        return _spread(rows)
    if unused := [top[i] for i in others[1:] if any(any(own[i : i + 1]) for own in rows.values())]:
        remedy = f"Delete all but the neighbours and their node, here {quoted(top[others[0]])}."
        source.warn(f"{listing(unused)} left out of the adjacency list", remedy)
    # An unnamed first column is the row index that pandas writes.
    node, skipped = others[0], {*others, *[0] * (not top[0])}
    for at in (at for at, own in rows.items() if not any(own[node : node + 1])):
        raise source.error("the node is blank. Fill it in, or delete the row.", at)
    return _spread(
        {
            at: [own[node], *(c for i, c in enumerate(own) if i not in skipped)]
            for at, own in rows.items()
        }
    )


def lists_in_text(source: Source, text: str, adjacency: bool | None, attributes: Any) -> Any:
    """The lines' cells, if the option, the extension or the text says that they are such lists.

    `attributes` are the dictionaries that NetworkX wrote after some lines.
    """
    sample = [line for line in text[-(2**16) :].split("\n")[-50:] if re.match(r"\s*[^#%\s]", line)]
    heads = [match[1] for match in map(_COLON.match, sample) if match]
    colons = 2 * len(heads) > len(sample) > 1 and len(set(heads)) == len(heads)
    named = ".adjlist" in Path(source.name.lower()).suffixes or _NETWORKX.match(text)
    if not (named or colons if adjacency is None else adjacency):
        return None
    # Lines of any length give no vote on the separator, and a node may stand alone.
    bare = re.sub(r'"[^"\n]*"', "", without_comments(source, text)[0])
    if colons:
        text, separator = _COLON.sub("\\1\t", text), "\t"
    else:
        counts = Counter(
            mark for line in bare.split("\n") for mark in "\t;|, " if mark in line.strip()
        )
        usual = max(counts.values(), default=0)
        separator = next((mark for mark in "\t;|," if 2 * counts[mark] > usual), " ")
    rows = split_text(source, text, separator)
    lists = {int(rows.lines[row]): rows[row] for row in data_rows(source, rows)}
    nodes = {cell for cells in lists.values() for cell in cells}
    for line, cells in rows.comments.items():
        if len(cells := unmarked(cells)) > 1 and set(cells[1:]) <= nodes:
            flag_comment(source, line)
            break
    if attributes:
        return _from_multiline(source, lists, attributes)
    return _spread(lists) if colons else lists


def lists_in_json(data: Any, adjacency: bool | None) -> Lists | None:
    """A list of neighbours under each node's name."""
    if not isinstance(data, dict) or not all(isinstance(own, list) for own in data.values()):
        return None
    lists = [[key, *map(str, own)] for key, own in data.items()]
    # Columns by name look the same: those of a matrix, or of a list of links.
    lengths = set(map(len, data.values()))
    columns = lengths == {len(data)} or (len(lengths) == 1 and end_columns(list(data)))
    linked = not columns and any(data.keys() & own[1:] for own in lists)
    return dict(enumerate(lists, 1)) if adjacency or linked else None


def _from_multiline(source: Source, lists: Lists, attributes: Any) -> Lists:
    """NetworkX's other form: a node and its degree, then a line for each neighbour."""
    result, node, left = Lists(), "", 0
    for line, cells in lists.items():
        if line in attributes and len(cells) == 1 and left:
            result[line], left = [node, *cells], left - 1
        elif len(cells) == 2 and cells[1].isdecimal() and not left and line not in attributes:
            node, left = cells[0], int(cells[1])
            result[line] = [node]
        else:
            wanted = f"a neighbour of {node!r}" if left else "a node and its degree"
            raise source.error(f"expected {wanted}. Save the graph again.", line)
    if left:
        raise source.error(f"{left} neighbours of {node!r} are missing. The file is cut short.")
    return result


def _spread(lists: Lists) -> Lists:
    """Part the neighbours that share a cell, as in "b c", "b; c" or "['b', 'c']"."""
    heads = {cells[0] for cells in lists.values()}
    gaps = r"\s*[,;|]\s*" + r"|\s+" * (not any(" " in head for head in heads))

    def parts(cell: str) -> list[str]:
        found = re.split(gaps, cell.strip("[]{} "))
        found = re.findall(r"\([^()]*\)", cell) if "(" in cell[:2] else found
        return [cell] if cell in heads else [part.strip("'\"") for part in found]

    return {
        line: [cells[0], *(part for cell in cells[1:] for part in parts(cell))]
        for line, cells in lists.items()
    }


def links_from_lists(source: Source, lists: Lists) -> Links:
    """A link from each line's first node to each of its others."""
    header = next((line for line in list(lists)[:TOP] if _is_header(lists[line])), 0)
    if header := header or (next(iter(lists)) if source.header else 0):
        source.note(f"line {header} is the header")
        lists = _under_header(source, lists, header)
    lists = {line: [" ".join(c.split()) for c in cells if c] for line, cells in lists.items()}
    lists = _without_titles(source, {line: cells for line, cells in lists.items() if cells})
    index: dict[str, int] = {}
    codes = [[index.setdefault(_whole(c), len(index)) for c in cells] for cells in lists.values()]
    lines = np.repeat(list(lists), list(map(len, codes)))
    if not index:
        raise source.error("the graph has no nodes. Check that it was exported in full.")
    check_spelling(source, list(index), np.concatenate(codes), lines)
    ends = np.array([(own[0], end) for own in codes for end in own[1:]], np.int64).reshape(-1, 2)
    lines = np.repeat(list(lists), [len(own) - 1 for own in codes])
    source.note("an adjacency list, in which each line is a node and its neighbours")
    return Links(tuple(index), ends, None, Table.of(source, [], [], lines), has_reverse(ends, ends))


def _whole(name: str) -> str:
    """pandas writes whole numbers as floats in a column with blanks."""
    return name[:-2] if name.endswith(".0") and name[:-2].isdecimal() else name


def _without_titles(source: Source, lists: Lists) -> Lists:
    """Leave out the first lines that share no name with the rest, and are text or a count."""
    lines, start = list(lists), 0
    for i, line in enumerate(lines[:-1][:TOP]):
        cells, rest = lists[line], {cell for own in lines[i + 1 :] for cell in lists[own]}
        words = [cell for cell in cells if not is_number(cell)]
        # A date in a title may be a node's number by chance.
        prose = len(" ".join(words).split()) > len(cells) - len(words)
        if rest & set(words if prose else cells):
            break
        unlike = all(map(is_number, rest)) or (" " in cells[0] and " " not in "".join(rest))
        counted = cells[0] == str(len(rest)) and len(cells) <= 2
        if counted or (prose and (unlike or lines[i + 1] > line + 1)):
            start = i + 1
    if start:
        source.note(f"the text above line {lines[start]} left out")
    return {line: lists[line] for line in lines[start:]}
