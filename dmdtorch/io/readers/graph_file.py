"""Choose the reader for a graph file."""

import re
from dataclasses import replace

from dmdtorch.io.readers import files
from dmdtorch.io.readers.edge_table import links_from_table
from dmdtorch.io.readers.gml import parse_gml
from dmdtorch.io.readers.graphml import parse_graphml
from dmdtorch.io.readers.links import Links
from dmdtorch.io.readers.numerals import check_decimal
from dmdtorch.io.readers.table import read_table
from dmdtorch.io.readers.tntp import parse_tntp

_PARSERS = {".tntp": parse_tntp, ".graphml": parse_graphml, ".gml": parse_gml}
_OPENINGS = {
    ".tntp": re.compile(r"^<number of ", re.MULTILINE),
    ".graphml": re.compile(r"\A<(\?xml|graphml)"),
    ".gml": re.compile(r"^graph\s*\[", re.MULTILINE),
}


def read_links(
    path: files.FilePath, encoding: str | None, decimal: str | None, sheet: str | int | None
) -> Links:
    """Read an edge table, TNTP, GraphML or GML: by its first lines, or else by its extension."""
    file = files.locate(path)
    start = files.opening(file)
    kinds = (kind for kind, pattern in _OPENINGS.items() if pattern.search(start))
    parse = _PARSERS.get(next(kinds, file.suffix.lower()))
    if parse is None:
        table = read_table(file, header=False, encoding=encoding, decimal=decimal, sheet=sheet)
        return links_from_table(table)
    links = parse(str(file), files.read_text(file, encoding))
    attributes = replace(links.attributes, decimal=check_decimal(str(file), decimal))
    return replace(links, attributes=attributes)
