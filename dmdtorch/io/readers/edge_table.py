"""Read a table with a row per link, with or without a header."""

import re

import numpy as np

from dmdtorch.errors import InputError
from dmdtorch.io.readers.links import Links
from dmdtorch.io.readers.names import check_spelling, fold, quoted
from dmdtorch.io.readers.numerals import is_number, is_word
from dmdtorch.io.readers.table import Table

# In order of preference: "start" and "end" may be times in a table that also has "source".
_END_NAMES = (
    *(("source", "target"), ("from", "to"), ("tail", "head"), ("src", "dst"), ("src", "dest")),
    *(("src", "tgt"), ("source", "destination"), ("source", "dest"), ("source", "sink")),
    *(("origin", "destination"), ("origin", "dest"), ("init", "term"), ("start", "end")),
    *(("sender", "receiver"), ("u", "v"), ("i", "j"), ("node1", "node2"), ("nodea", "nodeb")),
    ("agent1", "agent2"),
)
_DECORATION = re.compile("^node(?=..)|(?<=.)(nodeid|node|id)$")
_FLOAT = re.compile(r"\d{1,15}\.\d+(e[+-]\d\d)?", re.ASCII)


def links_from_table(table: Table) -> Links:
    """The links of a table that was read with `header=False`."""
    if table.width < 2:
        raise InputError(
            f"{table.source}, line {table.lines[0]}: only one column. List two nodes per line."
        )
    columns = _named_ends(table)
    if columns or _has_other_header(table):
        table = table.with_header()
    else:
        _check_headerless(table)
    tails, heads = (table.texts(column) for column in columns or (0, 1))
    names = [name for pair in zip(tails, heads, strict=True) for name in pair]
    # NumPy and pandas write whole numbers as floats when another column has fractions.
    if all(name.isdecimal() or _is_whole_float(name) for name in names):
        names = [name if name.isdecimal() else str(int(float(name))) for name in names]
    check_spelling(table.source, names, [line for line in table.lines for _ in range(2)])
    index = {name: i for i, name in enumerate(dict.fromkeys(names))}
    ends = np.array([index[name] for name in names], dtype=np.int64).reshape(-1, 2)
    directed = None
    for column, name in enumerate(table.header or ()):
        # Gephi states each link's direction in a column.
        kinds = [cell.lower() for cell in table.cells(column)] if fold(name) == "type" else []
        if kinds and set(kinds) <= {"directed", "undirected"}:
            directed = np.array([kind == "directed" for kind in kinds])
    return Links(table.source, tuple(index), ends, directed, table)


def _is_whole_float(name: str) -> bool:
    return bool(_FLOAT.fullmatch(name)) and float(name).is_integer()


def _named_ends(table: Table) -> tuple[int, int] | None:
    top = table.rows[0]
    names = [_DECORATION.sub("", fold(name)) for name in top]
    for pair in _END_NAMES:
        if not set(pair) <= set(names):
            continue
        if sum(name in pair for name in names) > 2:
            raise InputError(
                f"{table.source}, line {table.lines[0]}: more than one column is named "
                f"{pair[0]!r} or {pair[1]!r}. Rename the others."
            )
        tail, head = map(names.index, pair)
        for line, row in zip(table.lines[1:], table.rows[1:], strict=True):
            if row == top:
                raise InputError(f"{table.source}, line {line}: the header again. Delete it.")
        # "u v" is a link, not a header, where u and v are nodes.
        below = {row[column] for row in table.rows[1:] for column in (tail, head)}
        is_link = (tail, head) == (0, 1) and not any(map(is_word, top[2:]))
        if not (is_link and pair not in _END_NAMES[:2] and below & {top[0], top[1]}):
            return tail, head
    return None


def _has_other_header(table: Table) -> bool:
    """Whether the first row is a header with unusual names, over nodes in two plain columns."""
    top, body = table.rows[0], table.rows[1:]
    if not body or not all(map(is_word, top)):
        return False
    if table.width == 2:
        return all(is_number(cell) for row in body for cell in row)
    if any(map(is_number, body[0])):
        raise _no_header(table, "cannot tell which columns hold the nodes")
    return False


def _check_headerless(table: Table) -> None:
    nodes = {cell for row in table.rows for cell in row[:2]}
    # A weight matrix or an adjacency list would otherwise read as some other graph.
    square = len(table.rows) == table.width == 3 and all(map(is_number, nodes))
    whole = square and all(node.isdecimal() or _is_whole_float(node) for node in nodes)
    labelled = table.width == 3 and not table.rows[0][0]
    if table.width > 3 or labelled or (square and (len(nodes) < 3 or not whole)):
        raise _no_header(table, f"{table.width} columns and no header; a matrix is not read")
    for line, cells in table.titles:
        if named := [cell for cell in cells[:2] if cell in nodes]:
            raise InputError(
                f"{table.source}, line {line}: names the node {quoted(named[0])} but is not "
                "a link like the other lines. Correct or delete it."
            )


def _no_header(table: Table, cause: str) -> InputError:
    return InputError(
        f"{table.source}, line {table.lines[0]}: {cause}. List one link per line, under a header "
        "with the names 'source' and 'target'."
    )
