"""Read road networks in the TNTP format."""

import re

import numpy as np

from dmdtorch.io.readers import limits
from dmdtorch.io.readers.links import Links
from dmdtorch.io.readers.names import quoted
from dmdtorch.io.readers.source import Source
from dmdtorch.io.readers.table import Table

_USUAL_COLUMNS = "init_node term_node capacity length free_flow_time b power speed toll link_type"


def parse_tntp(source: Source, text: str) -> Links:
    """The network, whose nodes are named by their numbers."""
    metadata, rows, heading = {"FIRST THRU NODE": "0"}, dict[int, list[str]](), ""
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if match := re.match(r"<([^>]*)>(.*)", line):
            metadata[" ".join(match[1].upper().split())] = match[2].strip()
        elif line.startswith("~"):
            heading = heading if rows else line.strip("~; \t")
        elif cells := line.partition("~")[0].rstrip("; \t").split():
            rows[number] = cells
    for tag in (tags := ("NUMBER OF NODES", "NUMBER OF LINKS", "FIRST THRU NODE")):
        if not re.fullmatch("[0-9]{1,18}", metadata.get(tag, "")):
            raise source.error(f"no <{tag}> with a whole number. Give the _net.tntp file.")
    count, links, first = (int(metadata[tag]) for tag in tags)
    source.limit(count, limits.NODES, "nodes")
    width = max(len(next(iter(rows.values()), ())), 2)
    for number, cells in rows.items():
        if len(cells) != width or not re.fullmatch("[0-9]{1,18} [0-9]{1,18}", " ".join(cells[:2])):
            cause = f"expected {width} fields, two nodes first, found {quoted(' '.join(cells))}"
            raise source.error(f"{cause}. Correct it; start a comment with ~.", number)
    if links != len(rows) or not rows:
        cause = f"<NUMBER OF LINKS> is {links}, but {len(rows)} are listed"
        raise source.error(f"{cause}. Correct the count, or download the file again.")
    # Older files have spaces inside the names and tabs between them.
    headers = [list(filter(None, map(str.strip, heading.split(gap)))) for gap in ("\t", None)]
    headers.append((_USUAL_COLUMNS.split() + [""] * width)[:width])
    header = next(names for names in headers if len(names) == width)
    table = Table.of(source, header, [cell for row in rows.values() for cell in row], list(rows))
    ends = np.array([row[:2] for row in rows.values()]).astype(np.int64)
    outside = np.argwhere((ends < 1) | (ends > count))
    ids = np.unique(ends) if len(outside) else np.arange(1, count + 1)
    for row, column in outside[: len(ids) > count]:
        cause = f"'{ends[row, column]}' is not a node from 1 to {count}, and {len(ids)} ids occur"
        raise source.error(f"{cause}. Correct it or <NUMBER OF NODES>.", table.lines[row])
    if first > ids[0]:
        source.note(f"no path passes through a node below {first}")
    nodes, one_way = tuple(map(str, ids)), np.ones(links, dtype=bool)
    return Links(nodes, np.searchsorted(ids, ends), one_way, table, through=ids >= first)
