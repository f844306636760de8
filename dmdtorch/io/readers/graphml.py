"""Read GraphML, keeping line numbers for messages and refusing XML entities."""

from xml.parsers import expat

from dmdtorch.errors import InputError
from dmdtorch.io.readers.links import Edge, Links, Node, assemble


def parse_graphml(source: str, text: str) -> Links:
    """The file's one graph."""
    reader = _Reader(source)
    # XML allows nothing above its declaration; the blank lines still count in messages.
    body = text.lstrip()
    reader.skipped = text.count("\n", 0, len(text) - len(body))
    try:
        reader.parser.Parse(body, True)
    except expat.ExpatError as error:
        raise InputError(
            f"{source}, line {error.lineno + reader.skipped}, column {error.offset + 1}: not "
            f"valid XML ({expat.ErrorString(error.code)}). Correct the file, or export it again."
        ) from None
    return assemble(source, reader.nodes, reader.edges)


class _Reader:
    """Collects nodes and edges from the parser's events."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.skipped = 0
        self.nodes: list[Node] = []
        self.edges: list[Edge] = []
        self.parser = expat.ParserCreate()
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self.parser.CharacterDataHandler = self._characters
        self.parser.EntityDeclHandler = self._entity
        self._open: list[str] = []
        self._text: list[str] = []
        self._directed: bool | None = None
        self._names: dict[str, str] = {}
        self._defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}}
        self._key = ""
        self._domain = ""
        self._attributes: dict[str, str] = {}

    @property
    def _line(self) -> int:
        return self.parser.CurrentLineNumber + self.skipped

    def _refuse(self, cause: str) -> InputError:
        return InputError(f"{self.source}, line {self._line}: {cause}")

    def _entity(self, *_: object) -> None:
        # Entities can expand without bound or pull in other files.
        raise self._refuse("XML entities are not read. Remove the DOCTYPE and write them out.")

    def _characters(self, text: str) -> None:
        self._text.append(text)

    def _start(self, name: str, fields: dict[str, str]) -> None:
        tag = name.rpartition(":")[2]
        fields = {key: value.strip() for key, value in fields.items()}
        if not self._open and tag != "graphml":
            raise self._refuse(f"the XML is <{tag}>, not <graphml>. Export it as GraphML.")
        self._open.append(tag)
        self._text.clear()
        if tag == "key":
            self._key, self._domain = fields.get("id", ""), fields.get("for", "all")
            self._names[self._key] = fields.get("attr.name", self._key)
        elif tag == "data":
            self._key = fields.get("key", "")
        elif tag == "hyperedge" or (tag == "graph" and self._directed is not None):
            raise self._refuse(
                "hyperedges, nested graphs and second graphs are not read. Save one plain graph."
            )
        elif tag == "graph":
            self._directed = fields.get("edgedefault", "").lower() == "directed"
        elif tag == "node":
            self._attributes = dict(self._defaults[tag])
            self.nodes.append(Node(self._line, fields.get("id", ""), self._attributes))
        elif tag == "edge":
            self._attributes = dict(self._defaults[tag])
            own = fields.get("directed")
            directed = bool(self._directed) if own is None else own.lower() in ("true", "1")
            tail, head = fields.get("source", ""), fields.get("target", "")
            self.edges.append(Edge(self._line, tail, head, directed, self._attributes))
        elif tag == "Geometry":
            # yEd keeps a node's place and label in elements of its own.
            self._attributes.update(x=fields.get("x", ""), y=fields.get("y", ""))

    def _end(self, _: str) -> None:
        tag, text = self._open.pop(), "".join(self._text).strip()
        self._text.clear()
        name = self._names.get(self._key, self._key)
        if tag == "default":
            for domain, defaults in self._defaults.items():
                if self._domain in (domain, "all"):
                    defaults[name] = text
        elif tag == "data" and self._open[-1] in self._defaults:
            self._attributes[name] = text
        elif tag == "NodeLabel":
            self._attributes.setdefault("label", text)
        elif tag in self._defaults:
            self._attributes = {}
