"""Read GML. NetworkX's reader refuses repeated labels and links, which real files have."""

import html
import re
from typing import Any

from dmdtorch.io.readers.links import Links, assemble
from dmdtorch.io.readers.source import Source
from dmdtorch.io.readers.tokens import Tokens

_TOKEN = re.compile(r'"[^"]*"|#[^\n]*|[\[\]"]|[^\s\[\]"]+')


def parse_gml(source: Source, text: str) -> Links:
    tokens = Tokens(source, text, _TOKEN)
    # Each block is its key, line, values and inner blocks. A stack allows any depth of nesting.
    stack: list[tuple[str, int, dict[str, str], list[Any]]] = [("", 1, {}, [])]
    while tokens.next or len(stack) > 1:
        line = tokens.line
        key = tokens.expect(r"#.*|[^\W\d][\w.-]*" + "|]" * (len(stack) > 1), "a GML key")
        if key == "]":
            stack[-2][3].append(stack.pop())
        elif key[0] != "#" and (value := tokens.expect(r"(?s)(?!]).+", f"{key}'s value")) == "[":
            stack.append((key.lower(), line, {}, []))
        elif key[0] != "#":
            # GML writes a list by repeating its key. Joined, it cannot pass for one of its numbers.
            values, key, value = stack[-1][2], key.lower(), html.unescape(value.strip('"')).strip()
            values[key] = f"{values[key]}; {value}" if key in values else value
    graphs = [block for block in stack[0][3] if block[0] == "graph"]
    if len(graphs) != 1:
        raise source.error(f"holds {len(graphs)} 'graph [ ... ]' blocks. Save exactly one graph.")
    directed, nodes, edges = graphs[0][2].get("directed", "").lower() in ("1", "true"), [], []
    for key, line, values, blocks in graphs[0][3]:
        if key == "node":
            drawing: dict[str, str] = next((b[2] for b in blocks if b[0] == "graphics"), {})
            nodes.append((line, values.pop("id", ""), drawing | values))
        elif key == "edge":
            tail, head = values.pop("source", ""), values.pop("target", "")
            edges.append((line, tail, head, directed, values))
    return assemble(source, nodes, edges)
