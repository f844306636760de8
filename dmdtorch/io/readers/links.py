"""What every format of graph file is read into."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dmdtorch.errors import InputError
from dmdtorch.io.readers import limits
from dmdtorch.io.readers.names import distinct, fold, quoted
from dmdtorch.io.readers.numerals import parse_number
from dmdtorch.io.readers.table import Table

_COORDINATES = (("longitude", "latitude"), ("lon", "lat"), ("x", "y"))


@dataclass(frozen=True)
class Links:
    """A file's nodes and links, as it lists them.

    Attributes:
        source: the file, as messages name it.
        nodes: unique names.
        ends: each link's two nodes, `[links, 2]`.
        directed: whether each link is one-way, or None if the format does not say.
        attributes: a row per link.
        through: whether paths may pass through each node; None if through all.
        positions: `[nodes, 2]`, if every node has coordinates.
    """

    source: str
    nodes: tuple[str, ...]
    ends: NDArray[np.int64]
    directed: NDArray[np.bool_] | None
    attributes: Table
    through: NDArray[np.bool_] | None = None
    positions: NDArray[np.float64] | None = None

    def one_way(self, directed: bool | None, default: bool) -> NDArray[np.bool_]:
        """Which links are one-way: the option decides, then the file, then `default`."""
        if directed not in (None, True, False):
            raise InputError(
                f"{self.source}: the `directed` option is {directed!r}. Use true or false."
            )
        if directed is None and self.directed is not None:
            return self.directed
        return np.full(len(self.ends), default if directed is None else bool(directed))


class Node(NamedTuple):
    """A node of a GraphML or GML file."""

    line: int
    id: str
    attributes: dict[str, str]


class Edge(NamedTuple):
    """An edge of a GraphML or GML file, between two ids."""

    line: int
    tail: str
    head: str
    directed: bool
    attributes: dict[str, str]


class EdgeAttributes(Table):
    """Edges' attributes as a table, whose columns have names but no place in the file."""

    def where(self, row: int, column: int) -> str:
        name = self.header[column] if self.header else ""
        return f"{self.source}, line {self.lines[row]}, attribute {quoted(name)}"


def assemble(source: str, nodes: Sequence[Node], edges: Sequence[Edge]) -> Links:
    """Name the nodes and resolve the edges' ids."""
    if not nodes:
        raise InputError(f"{source}: the graph has no nodes. Check that it was exported in full.")
    index: dict[str, int] = {}
    for i, node in enumerate(nodes):
        if not node.id or index.setdefault(node.id, i) != i:
            raise InputError(
                f"{source}, line {node.line}: the node's id {quoted(node.id)} is missing or "
                "taken. Give each node its own id."
            )
    for edge in edges:
        for end in (edge.tail, edge.head):
            if end not in index:
                raise InputError(
                    f"{source}, line {edge.line}: the edge ends at {quoted(end)}, which is no "
                    "node's id. Declare the node, or correct the edge's source and target."
                )
    details = [{fold(key): value for key, value in node.attributes.items()} for node in nodes]
    labels = [
        " ".join((detail.get("label") or detail.get("name") or "").split()) or node.id
        for node, detail in zip(nodes, details, strict=True)
    ]
    keys = tuple(dict.fromkeys(key for edge in edges for key in edge.attributes))
    limits.check_size(source, len(keys) * len(edges), limits.TABLE_CELLS, "edge attributes")
    attributes = EdgeAttributes(
        source,
        keys,
        tuple([edge.attributes.get(key, "") for key in keys] for edge in edges),
        tuple(edge.line for edge in edges),
        tuple(range(1, len(keys) + 1)),
    )
    return Links(
        source,
        distinct(labels, list(index)),
        np.array([(index[edge.tail], index[edge.head]) for edge in edges], np.int64).reshape(-1, 2),
        np.array([edge.directed for edge in edges], dtype=bool),
        attributes,
        positions=_positions(details),
    )


def _positions(details: Sequence[Mapping[str, str]]) -> NDArray[np.float64] | None:
    for keys in _COORDINATES:
        values = [parse_number(detail.get(key, "")) for detail in details for key in keys]
        if None not in values:
            return np.array(values, dtype=np.float64).reshape(-1, 2)
    return None
