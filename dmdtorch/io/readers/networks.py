"""Read a network, for interdiction or for communication, from any format that holds one."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmdtorch.errors import InputError
from dmdtorch.io.readers import formats, limits
from dmdtorch.io.readers.adjacency import links_from_lists, lists_in_json
from dmdtorch.io.readers.arrays import ARRAY_FORMATS, choose, matrices, read_arrays
from dmdtorch.io.readers.cells import in_ascii, parse_number
from dmdtorch.io.readers.gml import parse_gml
from dmdtorch.io.readers.graphml import parse_graphml
from dmdtorch.io.readers.link_columns import check_unused, in_service
from dmdtorch.io.readers.link_files import read_list
from dmdtorch.io.readers.link_tables import links_from_matrix
from dmdtorch.io.readers.links import Links, assemble
from dmdtorch.io.readers.names import choices, fold, listing, matches, quoted, span
from dmdtorch.io.readers.source import Source, read_text
from dmdtorch.io.readers.table import Table
from dmdtorch.io.readers.tntp import parse_tntp

_PARSERS = {"tntp": parse_tntp, "graphml": parse_graphml, "gml": parse_gml}
_USUAL_NAMES = "detection detectionprobability detectionprob detect pdetect probability prob p"
_WEIGHTS = ("team1", "team2", "cross1", "cross2")


def read_links(
    source: Source, directed: bool | None, default: bool, adjacency: bool | None, ignore: Any
) -> Links:
    """The links. Whether they are one-way is up to the option, then the file, then `default`."""
    source.check("directed", directed in (None, True, False), "true or false")
    source.check("adjacency", adjacency in (None, True, False), "true or false")
    links = in_service(_parse(source, directed is None, adjacency), ignore)
    if directed is not None or links.one_way is None:
        links.one_way = np.full(len(links.ends), default if directed is None else bool(directed))
        source.note(f"all links {'one' if links.one_way.any() else 'two'}-way (option `directed`)")
    return links


def _parse(source: Source, directions: bool, adjacency: bool | None) -> Links:
    if source.format in _PARSERS:
        return _PARSERS[source.format](source, read_text(source))
    if source.format == "graph":
        graph, directed = source.origin, source.origin.is_directed()
        edges = [(i, u, v, directed, own) for i, (u, v, own) in enumerate(graph.edges.data(), 1)]
        return assemble(source, [(0, *node) for node in graph.nodes.data()], edges)
    if source.format in ARRAY_FORMATS:
        array = (arrays := read_arrays(source))[choose(source, arrays)]
        if hasattr(array, "nnz") or (array.ndim == 2 and len(array) == array.shape[1] > 2):
            first = int(source.format in ("mat", "mtx"))
            return links_from_matrix(source, array, range(first, array.shape[0] + first))
    data: Any = formats.read_json(source) if source.format == "json" else None
    if isinstance(data, dict) and "nodes" in data:
        with source.parsing("node-link JSON"):
            return _from_node_link(source, data)
    if adjacency is not False and (lists := lists_in_json(data, adjacency)):
        return links_from_lists(source, lists)
    return read_list(source, directions, adjacency)


def _from_node_link(source: Source, data: dict[str, Any]) -> Links:
    """NetworkX's node-link data, or its adjacency data, which lists a two-way link at both ends."""

    def key(name: Any) -> Any:
        return tuple(map(key, name)) if isinstance(name, list) else name

    nodes, directed = [(0, key(own.pop("id")), own) for own in data["nodes"]], data.get("directed")
    if "adjacency" in data:
        lists = zip(nodes, data["adjacency"], strict=True)
        found = [(node[1], own.pop("id"), own) for node, row in lists for own in row]
    else:
        rows = data.get("links") or data["edges"]
        found = [(own.pop("source"), own.pop("target"), own) for own in rows]
    links = assemble(source, nodes, [(0, key(u), key(v), bool(directed), a) for u, v, a in found])
    links.listed_back = "adjacency" in data
    return links


@dataclass(frozen=True)
class ArcNetwork:
    """The fields of `games.roads.Roads`, with probabilities `detection` `[1 or agents, arcs]`."""

    nodes: tuple[str, ...]
    tails: np.ndarray
    heads: np.ndarray
    detection: np.ndarray
    through: np.ndarray
    positions: np.ndarray | None = None
    readings: tuple[str, ...] = ()

    def node(self, name: object) -> int:
        """The position in `nodes` of the node of this name. A number is a name too."""
        wanted = str(name).strip()
        wanted = in_ascii(wanted) if in_ascii(wanted) in self.nodes else wanted
        found = [node for node in self.nodes if node.casefold() == wanted.casefold()]
        if wanted in found or len(found) == 1:
            return self.nodes.index(wanted if wanted in found else found[0])
        found += [n for n in self.nodes if n.casefold().startswith(f"{wanted.casefold()} (")]
        hint = f"Did you mean {listing(found)}?" if found else choices(wanted, self.nodes)
        if all(node.isdecimal() and len(node) < 19 for node in self.nodes):
            hint = f"Its nodes run from {min(self.nodes, key=int)} to {max(self.nodes, key=int)}."
        raise InputError(f"The network has no node {quoted(wanted)}. {hint}")


def read_arcs(
    path: Any,
    *,
    detection: float | str | None = None,
    directed: bool | None = None,
    adjacency: bool | None = None,
    ignore: Any = None,
    **options: Any,
) -> ArcNetwork:
    """Read a network. A two-way link gives an arc as listed, followed by its reverse."""
    source = Source(path, **options)
    links = read_links(source, directed, True, adjacency, ignore)
    if not len(links.ends):
        raise source.error("the network has no links. Add its edges.")
    probabilities, used = _detection(links.attributes, detection)
    check_unused(links, used + _usual(links.attributes))
    single = links.one_way | links.listed_back | (links.ends[:, 0] == links.ends[:, 1])
    link = np.repeat(np.arange(len(single)), np.where(single, 1, 2))
    reverse = (np.diff(link, prepend=-1) == 0).astype(np.int64)
    summary = f"{len(links.nodes):,} nodes ({listing(links.nodes, 4)}), {len(link):,} arcs"
    summary += f" of which {links.one_way.sum():,} are one-way; detection {span(probabilities)}"
    through = np.ones(len(links.nodes), dtype=bool) if links.through is None else links.through
    ends = links.ends[link, reverse], links.ends[link, 1 - reverse]
    table = np.ascontiguousarray(probabilities[link].T)
    return ArcNetwork(links.nodes, *ends, table, through, links.positions, source.readings(summary))


def _usual(table: Table) -> list[int]:
    """The columns with a usual name for detection, which the option or the loader may pass over."""
    pattern = f"({'|'.join(_USUAL_NAMES.split())})(agent)?[0-9]*"
    return [i for i, name in enumerate(table.names) if re.fullmatch(pattern, fold(name))]


def _detection(table: Table, detection: Any) -> tuple[np.ndarray, list[int]]:
    """The probabilities as `[links, 1 or agents]`, and their columns."""
    source, names = table.source, table.names
    if isinstance(detection, str) and not matches(detection, names):
        detection = detection if (number := parse_number(detection.strip())) is None else number
    if detection is None:
        groups = [[i] for i, name in enumerate(names) if fold(name) in _USUAL_NAMES.split()]
        groups += [group for name in _USUAL_NAMES.split() if (group := _numbered(table, name))]
        if len(groups) != 1:
            cause = f"no detection column among {listing(names, 12)}"
            if groups:
                cause = f"{listing([names[g[0]] for g in groups])} could each be the probability"
            fix = "a probability, a column's name, or the prefix of one column per agent"
            raise source.error(f"{cause}. Set the `detection` option to {fix}.")
        columns = groups[0]
    elif isinstance(detection, str):
        prefix = re.compile(re.escape(detection.strip(" _.-")) + r"[ _.-]", re.IGNORECASE)
        several = _numbered(table, detection) or [i for i, n in enumerate(names) if prefix.match(n)]
        columns = [table.find(detection)] if matches(detection, names) or not several else several
    else:
        real = np.ndim(detection) == 0 and np.asarray(detection).dtype.kind in "fiu"
        source.check("detection", real and 0 <= detection <= 1, "a probability from 0 to 1")
        return np.full((len(table), 1), detection, dtype=np.float64), []
    values = table.numbers(columns)
    for row, i in np.argwhere((values < 0) | (values > 1))[:1]:
        fix = "Give a number from 0 to 1, or a percentage with its % sign."
        raise table.error(row, columns[i], f"{values[row, i]:.12g} is not a probability. {fix}")
    source.note(f"detection from {listing([names[i] for i in columns], 4)}")
    return values, columns


def _numbered(table: Table, prefix: str) -> list[int]:
    """Columns such as p1, p_2 or "p agent 3", in the order of their numbers."""
    found: dict[int, int] = {}
    for column, name in enumerate(table.names):
        match = re.fullmatch(re.escape(fold(prefix)) + "(?:agent)?([0-9]{1,9})", fold(name))
        if match and found.setdefault(int(match[1]), column) != column:
            raise table.source.error(f"{quoted(name)} is its agent's second column. Rename it.")
    return [found[agent] for agent in sorted(found)]


def read_topology(
    path: Any,
    *,
    directed: bool | None = None,
    adjacency: bool | None = None,
    ignore: Any = None,
    **options: Any,
) -> Any:
    """A connected NetworkX graph without loops, with the readings in `graph["readings"]`."""
    import networkx as nx

    source = Source(path, **options)
    links = read_links(source, directed, False, adjacency, ignore)
    check_unused(links, _usual(links.attributes))
    if links.unlisted:
        cause = f"the graph is not connected: {links.unlisted:,} of the declared nodes have no link"
        raise source.error(f"{cause}. Link them, or correct the count.")
    graph = nx.DiGraph()
    graph.add_nodes_from(nodes := links.nodes)
    for (tail, head), single in zip(links.ends.tolist(), links.one_way.tolist(), strict=True):
        arcs = [(nodes[tail], nodes[head]), (nodes[head], nodes[tail])]
        graph.add_edges_from(arcs[: 2 - single] * (tail != head))
    # A table in which every link has its reverse describes a two-way network.
    mutual = np.ndim(links.listed_back) and all(graph.has_edge(v, u) for u, v in graph.edges)
    one_way = bool(directed or (links.one_way.any() and not mutual))
    largest = max(nx.strongly_connected_components(graph), key=len)
    if cut_off := [node for node in nodes if node not in largest]:
        fix = "Add links both to and from the rest" if one_way else "Add a link to the rest"
        fix = f"Set the `directed` option to false. Or {fix.lower()}" if one_way else fix
        if links.attributes.header is None and cut_off == list(nodes[:2]):
            fix = "If that line is a header, set the `header` option to true. If not, link them"
        raise source.error(
            f"the graph is not {'strongly ' * one_way}connected: {listing(cut_off)} "
            f"{'is' if len(cut_off) == 1 else 'are'} cut off. {fix}, or remove what is cut off."
        )
    graph = graph if one_way else nx.Graph(graph)
    count = f"{graph.number_of_edges():,} {'one' if one_way else 'two'}-way links"
    graph.graph["readings"] = source.readings(f"{len(nodes)} nodes ({listing(nodes, 4)}), {count}")
    return graph


def read_weights(path: Any) -> dict[str, np.ndarray]:
    """The four weights as `[K, listeners, speakers]`; a single matrix is repeated K times."""
    source = Source(path)
    source.format = "npz"
    arrays = read_arrays(source)
    if arrays.keys() != set(_WEIGHTS):
        raise source.error(f"holds {listing(list(arrays))}. Save exactly {listing(_WEIGHTS)}.")
    arrays = {key: matrices(source, key, arrays[key]) for key in _WEIGHTS}
    period = max(len(array) if array.ndim == 3 else 1 for array in arrays.values())
    n1, n2 = arrays["team1"].shape[-2], arrays["team2"].shape[-2]
    for key, matrix in zip(_WEIGHTS, [(n1, n1), (n2, n2), (n1, n2), (n2, n1)], strict=True):
        array, shape = arrays[key], (period, *matrix)
        if array.shape not in (matrix, (1, *matrix), shape):
            cause = f"{key} has shape {list(array.shape)}"
            raise source.error(f"{cause}. Save it as [K, listeners, speakers] = {list(shape)}.")
        source.limit(period * matrix[0] * matrix[1], limits.ARRAY_ENTRIES, f"entries in {key}")
        arrays[key] = array if array.shape == shape else np.broadcast_to(array, shape).copy()
    return arrays
