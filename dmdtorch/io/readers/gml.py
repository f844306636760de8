"""Read GML. NetworkX's reader refuses repeated labels and links, which real files have."""

import html
import re
from typing import NamedTuple

from dmdtorch.errors import InputError
from dmdtorch.io.readers.links import Edge, Links, Node, assemble
from dmdtorch.io.readers.tokens import Tokens

_TOKEN = re.compile(r'"[^"]*"|#[^\n]*|[\[\]"]|[^\s\[\]"]+')
_KEY = re.compile(r"[^\W\d][\w.-]*")


class _Block(NamedTuple):
    key: str
    line: int
    values: dict[str, str]
    blocks: list["_Block"]


def parse_gml(source: str, text: str) -> Links:
    """The file's one graph."""
    graphs = [block for block in _parse(source, text).blocks if block.key == "graph"]
    if len(graphs) != 1:
        raise InputError(
            f"{source}: holds {len(graphs)} 'graph [ ... ]' blocks. Save exactly one graph."
        )
    directed = graphs[0].values.get("directed", "0").lower() in ("1", "true")
    nodes, edges = [], []
    for key, line, values, blocks in graphs[0].blocks:
        if key == "node":
            drawing = next((block.values for block in blocks if block.key == "graphics"), {})
            nodes.append(Node(line, values.pop("id", ""), drawing | values))
        elif key == "edge":
            tail, head = values.pop("source", ""), values.pop("target", "")
            edges.append(Edge(line, tail, head, directed, values))
    return assemble(source, nodes, edges)


def _parse(source: str, text: str) -> _Block:
    tokens = Tokens(source, text, _TOKEN)
    # A stack in place of recursion, so that no depth of nesting overflows.
    stack = [_Block("", 1, {}, [])]
    while tokens.next or len(stack) > 1:
        if tokens.next.startswith("#"):
            tokens.take()
        elif tokens.next == "]" and len(stack) > 1:
            tokens.take()
            stack.pop()
        elif _KEY.fullmatch(tokens.next):
            line, key = tokens.line, tokens.take().lower()
            if tokens.next in ("", "]"):
                raise tokens.unexpected(f"a value for {key!r}")
            value = tokens.take()
            if value == "[":
                stack[-1].blocks.append(_Block(key, line, {}, []))
                stack.append(stack[-1].blocks[-1])
            else:
                _store(stack[-1].values, key, html.unescape(value.strip('"')).strip())
        else:
            raise tokens.unexpected("a GML key or ']'" if len(stack) > 1 else "a GML key")
    return stack[0]


def _store(values: dict[str, str], key: str, value: str) -> None:
    # GML writes a list by repeating its key. Joined, it cannot pass for one of its numbers.
    values[key] = f"{values[key]}; {value}" if key in values else value
