"""Read the network of an interdiction game, with its arcs' detection probabilities."""

import numbers
import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dmdtorch.errors import InputError
from dmdtorch.io.readers.files import FilePath
from dmdtorch.io.readers.graph_file import read_links
from dmdtorch.io.readers.names import choices, fold, listing, matches, quoted
from dmdtorch.io.readers.numerals import parse_number
from dmdtorch.io.readers.table import Table

_USUAL_NAMES = (
    *("detection", "detectionprobability", "detectionprob", "detect", "pdetect"),
    *("probability", "prob", "p"),
)
_AGENT_NUMBER = re.compile(r"(?:agent)?([0-9]{1,9})")


@dataclass(frozen=True)
class ArcNetwork:
    """A directed network, which may have parallel arcs.

    Attributes:
        nodes: unique names.
        tails: the node that each arc leaves, `[arcs]`.
        heads: the node that each arc enters, `[arcs]`.
        detection: `[rows, arcs]`, with one row for everyone or one per agent.
        through: whether a path may pass through each node, `[nodes]`.
        positions: `[nodes, 2]` for drawing, if the file places every node.
    """

    nodes: tuple[str, ...]
    tails: NDArray[np.int64]
    heads: NDArray[np.int64]
    detection: NDArray[np.float64]
    through: NDArray[np.bool_]
    positions: NDArray[np.float64] | None = None

    def node(self, name: str | int) -> int:
        """The position in `nodes` of the node of this name. A number is a name too."""
        wanted = str(name).strip()
        if wanted in self.nodes:
            return self.nodes.index(wanted)
        key = wanted.casefold()
        found = [node for node in self.nodes if node.casefold() == key]
        if len(found) == 1:
            return self.nodes.index(found[0])
        found += [node for node in self.nodes if node.casefold().startswith(f"{key} (")]
        if found:
            hint = f"Did you mean {listing(found)}?"
        elif all(node.isdecimal() and len(node) < 19 for node in self.nodes):
            hint = f"Its nodes run from {min(self.nodes, key=int)} to {max(self.nodes, key=int)}."
        else:
            hint = choices(wanted, self.nodes)
        raise InputError(f"The network has no node {quoted(wanted)}. {hint}")


def read_arcs(
    path: FilePath,
    *,
    detection: float | str | None = None,
    directed: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> ArcNetwork:
    """Read a network from an edge table, TNTP, GraphML or GML.

    Args:
        path: the file.
        detection: one probability for all arcs, the name of a column or attribute, or the prefix
            of one column per agent. By default, the columns with a usual name.
        directed: whether links are one-way. By default the file decides; an edge table is one-way.
            A two-way link gives an arc as listed, followed by its reverse.
        encoding, decimal, sheet: as for `read_table`.
    """
    links = read_links(path, encoding, decimal, sheet)
    if not len(links.ends):
        raise InputError(f"{links.source}: the network has no links. Add its edges.")
    probabilities = _detection(links.attributes, detection)
    single = links.one_way(directed, default=True) | (links.ends[:, 0] == links.ends[:, 1])
    link = np.repeat(np.arange(len(single)), np.where(single, 1, 2))
    reverse = (np.diff(link, prepend=-1) == 0).astype(np.int64)
    return ArcNetwork(
        links.nodes,
        links.ends[link, reverse],
        links.ends[link, 1 - reverse],
        np.ascontiguousarray(probabilities[link].T),
        np.ones(len(links.nodes), dtype=bool) if links.through is None else links.through,
        links.positions,
    )


def _detection(table: Table, detection: object) -> NDArray[np.float64]:
    """The probabilities as `[links, rows]`."""
    if isinstance(detection, str) and not matches(detection, table.header or ()):
        number = parse_number(detection.strip())
        detection = detection if number is None else number
    if detection is not None and not isinstance(detection, str):
        real = isinstance(detection, numbers.Real) and not isinstance(detection, bool)
        if not real or not 0 <= np.asarray(detection) <= 1:
            raise InputError(
                f"{table.source}: the `detection` option is {detection!r}. Give a probability "
                "from 0 to 1, or a column's name."
            )
        return np.full((len(table.rows), 1), detection, dtype=np.float64)
    columns = _usual_columns(table) if detection is None else _named_columns(table, detection)
    values = table.numbers(columns)
    for row, i in np.argwhere((values < 0) | (values > 1))[:1]:
        raise InputError(
            f"{table.where(row, columns[i])}: {values[row, i]:.12g} is not a probability. Give a "
            "number from 0 to 1, or a percentage with its % sign."
        )
    return values


def _named_columns(table: Table, name: str) -> list[int]:
    if matches(name, table.header or ()):
        return [table.find(name)]
    return _numbered(table, name) or _suffixed(table, name) or [table.find(name)]


def _usual_columns(table: Table) -> list[int]:
    header = table.header or ()
    groups = [[i] for i, name in enumerate(header) if fold(name) in _USUAL_NAMES]
    groups += [group for name in _USUAL_NAMES if (group := _numbered(table, name))]
    if len(groups) == 1:
        return groups[0]
    if groups:
        raise InputError(
            f"{table.source}: {listing([header[group[0]] for group in groups])} could each be the "
            "detection probability. Set the `detection` option to a name, or to the prefix of "
            "one column per agent."
        )
    among = f" among {listing(header, 12)}" if header else ""
    raise InputError(
        f"{table.source}: no detection column{among}. Add one named 'detection', or set the "
        "`detection` option to a probability or a column's name."
    )


def _numbered(table: Table, prefix: str) -> list[int]:
    """Columns such as p1, p_2 or "p agent 3", in the order of their numbers."""
    found: dict[int, int] = {}
    start = fold(prefix)
    for column, name in enumerate(table.header or ()):
        match = fold(name).startswith(start) and _AGENT_NUMBER.fullmatch(fold(name), len(start))
        if match and found.setdefault(int(match[1]), column) != column:
            raise InputError(
                f"{table.source}: {quoted(name)} is agent {int(match[1])}'s second column. "
                "Rename or delete one."
            )
    return [found[agent] for agent in sorted(found)]


def _suffixed(table: Table, prefix: str) -> list[int]:
    """Columns such as p_north and p_south, in the file's order."""
    pattern = re.compile(re.escape(prefix.strip(" _.-")) + r"[ _.-]", re.IGNORECASE)
    return [column for column, name in enumerate(table.header or ()) if pattern.match(name)]
