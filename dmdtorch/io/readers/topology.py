"""Read a team's communication graph."""

from typing import TYPE_CHECKING

from dmdtorch.errors import InputError
from dmdtorch.io.readers.files import FilePath
from dmdtorch.io.readers.graph_file import read_links
from dmdtorch.io.readers.names import listing

if TYPE_CHECKING:
    import networkx


def read_topology(
    path: FilePath,
    *,
    directed: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> "networkx.Graph | networkx.DiGraph":
    """Read a connected graph from an edge list, GraphML, GML or TNTP.

    Nodes are unique names in the file's order. Only who hears whom is kept: repeated links count
    once, and self-loops and link attributes not at all.

    Args:
        path: the file.
        directed: whether links are one-way. By default the file decides; an edge list is two-way.
        encoding, decimal, sheet: as for `read_table`.
    """
    import networkx

    links = read_links(path, encoding, decimal, sheet)
    one_way = links.one_way(directed, default=False)
    graph = networkx.DiGraph() if directed or one_way.any() else networkx.Graph()
    graph.add_nodes_from(links.nodes)
    for (tail, head), single in zip(links.ends.tolist(), one_way.tolist(), strict=True):
        if tail != head:
            graph.add_edge(links.nodes[tail], links.nodes[head])
            if not single:
                graph.add_edge(links.nodes[head], links.nodes[tail])
    if graph.is_directed():
        parts = networkx.strongly_connected_components(graph)
        cause, fix = "strongly connected", "Add links both to and from the rest"
    else:
        parts = networkx.connected_components(graph)
        cause, fix = "connected", "Add a link to the rest"
    largest = max(parts, key=len)
    if cut_off := [node for node in links.nodes if node not in largest]:
        if links.attributes.header is None and cut_off == list(links.nodes[:2]):
            fix = "If that line is a header, name its columns 'source' and 'target'; if not, link"
            fix += " them to the rest"
        raise InputError(
            f"{links.source}: the graph is not {cause}: {listing(cut_off)} "
            f"{'is' if len(cut_off) == 1 else 'are'} cut off. {fix}, or remove what is cut off."
        )
    return graph
