"""Read GraphML, keeping line numbers for messages and refusing XML entities."""

from typing import Any
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from dmdtorch.io.readers.links import Links, assemble
from dmdtorch.io.readers.source import Source


def parse_graphml(source: Source, text: str) -> Links:
    root, lines = _parse(source, text)
    graphs = [*root.iter("graph"), *root.iter("hyperedge")]
    if root.tag != "graphml" or len(graphs) != 1:
        cause = "hyperedges, nested graphs and second graphs are not read"
        raise source.error(f"the XML is <{root.tag}> and {cause}. Save one plain GraphML graph.")
    keys = {key.get("id"): key for key in root.iter("key")}
    names = {name: key.get("attr.name", name) for name, key in keys.items()}
    defaults = [(name, key) for name, key in keys.items() if key.find("default") is not None]

    def attributes(item: Element) -> dict[Any, str]:
        own = [(name, key) for name, key in defaults if key.get("for", "all") in (item.tag, "all")]
        found = [(name, key.findtext("default")) for name, key in own]
        found += [(data.get("key"), data.text) for data in item.iterfind("data")]
        # yEd keeps a node's place and label in elements of its own.
        drawn = {"label": item.findtext(".//NodeLabel", "")} if item.tag == "node" else {}
        drawn |= {axis: box.get(axis, "") for box in item.iter("Geometry") for axis in "xy"}
        return drawn | {names.get(name, name): (value or "").strip() for name, value in found}

    usual = str(graphs[0].get("edgedefault", "").lower() == "directed")
    nodes = [(lines[node], node.get("id", ""), attributes(node)) for node in root.iter("node")]
    edges = []
    for edge in root.iter("edge"):
        directed = edge.get("directed", usual).lower() in ("true", "1")
        ends = edge.get("source", ""), edge.get("target", "")
        edges.append((lines[edge], *ends, directed, attributes(edge)))
    return assemble(source, nodes, edges)


def _parse(source: Source, text: str) -> tuple[Element, dict[Element, int]]:
    builder, parser, lines = TreeBuilder(), expat.ParserCreate(), {}
    # XML allows nothing above its declaration; the blank lines still count in messages.
    skipped = text.count("\n", 0, len(text) - len(text.lstrip()))

    def start(name: str, fields: dict[str, str]) -> None:
        element = builder.start(name.rpartition(":")[2], {k: v.strip() for k, v in fields.items()})
        lines[element] = parser.CurrentLineNumber + skipped

    def refuse(*_: object) -> None:
        # Entities can expand without bound or pull in other files.
        raise source.error("XML entities are not read. Remove the DOCTYPE and write them out.")

    parser.StartElementHandler, parser.EndElementHandler = start, builder.end
    parser.CharacterDataHandler, parser.EntityDeclHandler = builder.data, refuse
    try:
        parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        cause = f"not valid XML ({expat.ErrorString(error.code)})"
        raise source.error(f"{cause}. Export it again.", error.lineno + skipped) from None
    return builder.close(), lines
