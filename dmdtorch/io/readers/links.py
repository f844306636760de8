"""What every format of graph file is read into."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dmdtorch.io.readers.cells import parse_numbers, strings
from dmdtorch.io.readers.names import distinct, fold, quoted
from dmdtorch.io.readers.source import Source
from dmdtorch.io.readers.table import Table


@dataclass
class Links:
    """Nodes by unique names, and links `ends` `[links, 2]` with a row of `attributes` for each."""

    nodes: tuple[str, ...]
    ends: np.ndarray
    one_way: Any  # None if the file does not say.
    attributes: Table
    listed_back: Any = False  # Marks the two-way links that have a row for each direction.
    through: np.ndarray | None = None
    positions: np.ndarray | None = None
    spare: list[int] = field(default_factory=list)  # The columns of a list that nothing has used.
    unlisted: int = 0  # How many nodes the file declares beyond those that have a link.


def has_reverse(ends: np.ndarray, among: np.ndarray) -> np.ndarray:
    return np.isin(ends @ [1, 2**31], among @ [2**31, 1])


def attribute_table(source: Source, records: list[Any], lines: Any) -> Table:
    """A row for each link's dictionary of attributes."""
    keys = list(dict.fromkeys(key for own in records for key in own))
    source.limit(len(keys) * len(records), unit="edge attributes")
    texts = [str(own.get(key, "")) for own in records for key in keys]
    return Table.of(source, list(map(str, keys)), texts, lines)


def assemble(source: Source, nodes: list[Any], edges: list[Any]) -> Links:
    """From nodes (line, id, attributes) and edges (line, tail, head, one-way, attributes)."""
    if not nodes:
        raise source.error("the graph has no nodes. Check that it was exported in full.")
    index: dict[Any, int] = {}
    for i, (line, key, _) in enumerate(nodes):
        if key == "" or index.setdefault(key, i) != i:
            cause = f"the node's id {quoted(str(key))} is missing or taken"
            raise source.error(f"{cause}. Give each node its own id.", line)
    for line, *ends, _, _ in edges:
        for end in (end for end in ends if end not in index):
            cause = f"the edge ends at {quoted(str(end))}, which is no node's id"
            raise source.error(f"{cause}. Declare the node, or correct the edge.", line)
    details = [{fold(str(key)): str(value) for key, value in own.items()} for *_, own in nodes]
    labels = [" ".join((own.get("label") or own.get("name") or "").split()) for own in details]
    ids = list(map(str, index))
    # In Python, people call a node by its key.
    labels = ids if source.format == "graph" else [a or b for a, b in zip(labels, ids, strict=True)]
    links = Links(
        distinct(labels, ids),
        np.array([(index[edge[1]], index[edge[2]]) for edge in edges], np.int64).reshape(-1, 2),
        np.array([edge[3] for edge in edges], dtype=bool),
        attribute_table(source, [edge[4] for edge in edges], [edge[0] for edge in edges]),
    )
    links.spare = list(range(links.attributes.width))
    for axes in (("x", "y"), ("lon", "lat"), ("longitude", "latitude")):
        places = parse_numbers(strings([own.get(axis, "") for own in details for axis in axes]))
        links.positions = links.positions if np.isnan(places).any() else places.reshape(-1, 2)
    return links
