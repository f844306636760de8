"""Read road networks in the TNTP format."""

import re

import numpy as np

from dmdtorch.errors import InputError
from dmdtorch.io.readers import limits
from dmdtorch.io.readers.links import Links
from dmdtorch.io.readers.names import quoted
from dmdtorch.io.readers.table import Table

_METADATA = re.compile(r"<([^>]*)>(.*)")
_WHOLE = re.compile("[0-9]{1,18}")
_USUAL_COLUMNS = (
    *("init_node", "term_node", "capacity", "length", "free_flow_time"),
    *("b", "power", "speed", "toll", "link_type"),
)


def parse_tntp(source: str, text: str) -> Links:
    """The network, whose nodes are named by their numbers."""
    metadata: dict[str, tuple[int, str]] = {}
    rows: list[list[str]] = []
    lines: list[int] = []
    heading = ""
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if match := _METADATA.match(line):
            metadata[" ".join(match[1].upper().split())] = (number, match[2].strip())
        elif line.startswith("~"):
            heading = heading if rows else line.strip("~; \t")
        elif cells := line.partition("~")[0].rstrip("; \t").split():
            rows.append(cells)
            lines.append(number)
    count = _declared(source, metadata, "NUMBER OF NODES")
    limits.check_size(source, count, limits.NODES, "nodes")
    links = _declared(source, metadata, "NUMBER OF LINKS")
    for number, cells in zip(lines, rows, strict=True):
        _check_row(f"{source}, line {number}", cells, len(rows[0]), count)
    if links != len(rows) or not rows:
        raise InputError(
            f"{source}: <NUMBER OF LINKS> is {links}, but {len(rows)} are listed. Correct the "
            "count, or download the file again."
        )
    first = _declared(source, metadata, "FIRST THRU NODE") if "FIRST THRU NODE" in metadata else 1
    header = _column_names(heading, len(rows[0]))
    return Links(
        source,
        tuple(str(node) for node in range(1, count + 1)),
        np.array([(int(cells[0]), int(cells[1])) for cells in rows], dtype=np.int64) - 1,
        np.ones(links, dtype=bool),
        Table(source, header, tuple(rows), tuple(lines), tuple(range(1, len(header) + 1))),
        through=np.arange(1, count + 1) >= first,
    )


def _declared(source: str, metadata: dict[str, tuple[int, str]], tag: str) -> int:
    if tag not in metadata:
        raise InputError(f"{source}: no <{tag}> line. Give the network's _net.tntp file.")
    line, value = metadata[tag]
    if not _WHOLE.fullmatch(value):
        raise InputError(f"{source}, line {line}: <{tag}> is {quoted(value)}. Give a whole number.")
    return int(value)


def _check_row(place: str, cells: list[str], width: int, nodes: int) -> None:
    for column, cell in enumerate(cells[:2], 1):
        if not _WHOLE.fullmatch(cell) or not 1 <= int(cell) <= nodes:
            raise InputError(
                f"{place}, column {column}: {quoted(cell)} is not a node from 1 to {nodes}. "
                "Correct it or <NUMBER OF NODES>; start a comment with ~."
            )
    if len(cells) != max(width, 2):
        raise InputError(
            f"{place}: expected {max(width, 2)} fields, found {len(cells)}. Give every link the "
            "same fields."
        )


def _column_names(heading: str, width: int) -> tuple[str, ...]:
    # Older files have spaces inside the names and tabs between them.
    for names in (heading.split("\t"), heading.split()):
        filled = tuple(name.strip() for name in names if name.strip())
        if len(filled) == width:
            return filled
    return (*_USUAL_COLUMNS, *(f"column {i}" for i in range(11, width + 1)))[:width]
