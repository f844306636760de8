"""Read a graph from a list of links, with or without a header, or from an adjacency matrix."""

import re
from typing import Any

import numpy as np

from dmdtorch.io.readers.cells import MISSING, NUMBER, WORD
from dmdtorch.io.readers.link_columns import ARROWS, read_directions, set_ways
from dmdtorch.io.readers.links import Links, has_reverse
from dmdtorch.io.readers.names import check_spelling, distinct, fold, is_counting, quoted
from dmdtorch.io.readers.source import Source
from dmdtorch.io.readers.table import Table

# In order of preference: "start" and "end" may be times in a table that also has "source".
_END_NAMES = (
    "source/target from/to tail/head src/dst src/dest src/tgt source/destination source/dest "
    "source/sink origin/destination origin/dest init/term start/end sender/receiver u/v i/j "
    "node1/node2 nodea/nodeb anode/bnode fnode/tnode fbus/tbus frombus/tobus agent1/agent2 "
    "bus0/bus1"
)
_DECORATION = re.compile("^node(?=..)|(?<=..)(nodeid|node)$|(?<=.)id$")
_WHOLE = re.compile(r"\d+|\d{1,15}(\.\d+)?([eE]\+\d\d?)?")
_SETTLE = "Set the `labels` option to false for a matrix, or to 2 if the first two are nodes."


def links_from_table(table: Table, directions: bool, hint: str) -> Links:
    """The links, with the `directions` that a column states if they are wanted.

    `hint` ends the errors that an adjacency list would cause.
    """
    source = table.source
    if table.width < 2:
        raise source.error("only one column. List two nodes per line.", table.lines[0])
    named = _named_ends(table) if source.header is not False else None
    if table.width > 2 and not named and set(table.column(1, slice(2))) <= ARROWS.keys():
        for row in (row for row, arrow in enumerate(table.column(1)) if arrow not in ARROWS):
            raise table.error(row, 1, "not an arrow like those above it. Correct it.")
        links = links_from_table(table.take(columns=np.arange(table.width) != 1), False, hint)
        if directions:
            set_ways(links, np.array([ARROWS[a] for a in table.column(1)[-len(links.ends) :]]))
            source.note("each link's direction from its arrow")
        return links
    # An unnamed first column is the row index that pandas and R write.
    first = int(table.width > 2 and (source.labels is True or not table.row(0)[0]))
    worded = len(table) > 1 and (table.kinds[0, first:] == WORD).all()
    unclear = table.width - first > 3 or (table.width > 2 and worded and NUMBER in table.kinds[1])
    if (unclear or (source.format == "json" and worded)) and not named and source.labels != 2:
        cause = "cannot tell which columns hold the nodes. Name them 'source' and 'target'"
        raise source.error(f"{cause}. {_SETTLE}{hint}", table.lines[0])
    other = first or (worded and (table.kinds[1:] == NUMBER).all(0).sum() > (table.width == 2))
    header = bool(named or other) if source.header is None else source.header
    table = table.with_header(header)
    codes, names = table.levels(columns := named or [first, first + 1])
    source.note(f"links from {' to '.join(quoted(table.names[i]) for i in columns)}")
    # NumPy and pandas write whole numbers as floats when another column has fractions.
    if all(_WHOLE.fullmatch(name) and not float(name) % 1 for name in names):
        index: dict[str, int] = {}
        whole = (name if name.isdecimal() else str(int(float(name))) for name in names)
        codes = np.array([index.setdefault(name, len(index)) for name in whole])[codes]
        names = list(index)
    check_spelling(source, names, codes, table.lines)
    _check_names(table, columns, names)
    for line, cells in () if header else table.titles.items():
        for cell in sorted(set(cells[:2]) & set(names)):
            cause = f"names the node {quoted(cell)} but is not a link like the other lines"
            raise source.error(f"{cause}. Correct or delete it.{hint}", line)
    size = [len(np.unique(codes[1:])), len(table) - 1]
    tops = [size, size[::-1]][: max(len(table) - 2, 0)]
    if (
        len(tops) > 1
        and (count := table.values(0, 0)) > table.values(slice(1, None), slice(2)).max()
    ):
        tops.append([int(count), size[1]])  # Sizes that count some nodes without a link.
    if len(table) > 2 and ((codes[1:] == codes[0]).all(1).any() or (codes[1:] > 1).all()):
        tops.append([0, 1])  # Pandas' header, as a link that repeats or that meets no other.
    if source.header is None and not header and table.values(0)[:2].tolist() in tops:
        remedy = "Set the `header` option to true if it holds sizes or column numbers, else false."
        source.warn(f"line {table.lines[0]} is taken as a link", remedy)
    spare = [i for i in range(first, table.width) if i not in columns]
    links = Links(tuple(names), codes, None, table, spare=spare)
    read_directions(links, directions)
    return links


def _check_names(table: Table, columns: list[int], names: list[str]) -> None:
    """Flag the nodes that are a missing value, half a name, or a name with a comment."""
    source, kinds, known = table.source, table.kinds[:, columns], set(names)
    for row, i in np.argwhere((kinds == MISSING) & ((kinds == NUMBER).mean() > 0.5))[:1]:
        cause = f"{quoted(table.row(row)[columns[i]])} stands among numbered nodes"
        raise table.error(row, columns[i], f"{cause}. Correct it, or delete the row.")
    for name in [name for name in names if name.count("(") != name.count(")")][:1]:
        remedy = "Put quotes around names that hold the separator."
        source.warn(f"{quoted(name)} looks like a part of a name, yet is a node", remedy)
    noted = [name for name in names if " #" in name and name.partition(" #")[0] in known]
    if noted and source.comments is not False:
        remedy = "Give a comment a line of its own, or set the `comments` option to false."
        source.warn(f"{quoted(noted[0])} is taken as one node's name", remedy)


def end_columns(top: list[str]) -> list[int] | None:
    """The columns that these names give as the links' two ends: more than two if one repeats."""
    names = [_DECORATION.sub("", fold(name)) for name in top]
    for pair in (pair.split("/") for pair in _END_NAMES.split()):
        if set(pair) <= set(names):
            return [i for end in pair for i, name in enumerate(names) if name == end]
    return None


def _named_ends(table: Table) -> list[int] | None:
    """The columns that the first row names as the links' two ends."""
    ends = end_columns(top := table.row(0))
    if ends and len(ends) > 2:
        cause = f"more than one column is named {quoted(top[ends[1]])}"
        raise table.source.error(f"{cause}. Rename the others.", table.lines[0])
    # "u v" is a link, not a header, where u and v are nodes.
    plain = "/".join(_DECORATION.sub("", fold(name)) for name in top[:2]) in _END_NAMES.split()[:2]
    link = ends == [0, 1] and not plain and WORD not in table.kinds[0, 2:]
    return None if link and set(top[:2]) & {*table.column(0)[1:], *table.column(1)[1:]} else ends


def links_from_matrix(source: Source, array: Any, names: Any) -> Links:
    """A link from i to j for each entry (i, j) that is not zero, which is its "weight"."""
    from scipy import sparse

    matrix = sparse.coo_array(sparse.csr_array(array), dtype=np.float64)
    if matrix.shape[0] != matrix.shape[1] or not (matrix.data >= 0).all():
        raise source.error("an adjacency matrix is square, and has no negative or missing entry.")
    matrix.eliminate_zeros()
    source.note("an adjacency matrix, whose entry (i, j) links i to j")
    if matrix.diagonal().any() and any(np.allclose(matrix.sum(axis), 1, 0.02) for axis in (0, 1)):
        remedy = "To use them as mixing weights, save them in an .npz as team1, team2 and so on."
        source.warn("entries that sum to 1 are only taken to say which links exist", remedy)
    table = Table.of(source, ["weight"], list(map(repr, matrix.data.tolist())), matrix.row + 1)
    ends = np.stack(matrix.coords, 1).astype(np.int64)
    back = has_reverse(ends, ends)
    return Links(distinct(list(map(str, names))), ends, ~back, table, back)


def matrix_in_table(table: Table) -> Links | None:
    """The links of a table that is an adjacency matrix; None if it is a list of links."""
    source, (m, n), top = table.source, table.index.shape, table.row(0)
    if source.labels == 2 or abs(m - n) > 1 or min(m, n) < 3:
        return None
    left = table.column(0)
    both = m == n and sorted(top[1:]) == sorted(left[1:]) and len(set(top[1:])) == n - 1
    both &= table.kinds[0, 0] != NUMBER or bool(source.header and source.labels)
    header, labels = int(both or m > n), int(both or m < n)
    body = table.take(slice(header, None), slice(labels, None))
    edge = table.values(0) if header else table.values(columns=0)
    unnamed = m != n and not (np.isnan(edge).all() or is_counting(edge) or source.header)
    # One word among zeros and ones is a mistake in a matrix, not the name of a node.
    stray = int(m == n and np.isin(body.values(), (0, 1)).sum() == body.index.size - 1)
    if not both and ((body.kinds == WORD).sum() > stray or unnamed or _named_ends(table)):
        return None
    # People leave a cell blank, or write a dash or inf, where there is no link.
    values = np.nan_to_num(body.numbers(holes=True))
    values = values[:, [top.index(name, 1) - 1 for name in left[1:]]] if both else values
    hollow, symmetric = not values.diagonal().any(), np.array_equal(values, values.T)
    # Rows of three numbers are also links with a weight each.
    listed = n == 3 and len(set(values[:, :2].flat)) > 2 and not (values[:, :2] % 1).any()
    plain = hollow and symmetric and header if listed else hollow or symmetric or values.max() <= 1
    if both or plain or source.labels is False:
        names = left[header:] if labels else top if header else range(n)
        return links_from_matrix(source, values, names)
    if m != n or (listed and not hollow):
        return None
    raise source.error(f"this may be an adjacency matrix or a list of links. {_SETTLE}")
