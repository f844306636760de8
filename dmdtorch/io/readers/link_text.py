"""Rewrite the lists of NetworkX, SNAP, KONECT and DIMACS as ordinary tables, line for line."""

import re
from dataclasses import dataclass, field

from dmdtorch.io.readers.link_tables import end_columns

WAY = re.compile(
    r"(\bno[nt]\W?)?\b(?:(undirected|two.way|bidirectional|symmetric)|directed|one.way|asymmetric)"
    r"\b(\W*[:=]\W*(?:false|no|0)\b)?",
    re.IGNORECASE,
)
"""Words on the links' direction. The groups are a denial, "two-way", and "= false"."""

_HEAD = 2**16  # The characters in which a file may describe itself.
_ROW = re.compile(r"^[ \t]*[^#%\s].*", re.MULTILINE)
_GAP = re.compile(r"[\s,;|]+")
_BARE_WAY = re.compile(r"(?i)\s*(un)?directed(\s+(graph|network)|\s*[:=]\s*(true|false))?\s*")
# The kind of graph and of weight; then perhaps the numbers of links and of each side's nodes.
_KONECT = re.compile(
    r"^[ \t]*%[ \t]*(sym|asym|bip)\b[ \t]*(\w*).*"
    r"(?:\s+%[ \t]*(\d{1,18})[ \t]+(\d{1,18})(?:[ \t]+(\d{1,18}))?[ \t]*$)?",
    re.IGNORECASE | re.MULTILINE,
)
# In these kinds of KONECT file, the third column adds or removes links, and is no weight.
_THIRD = {"unweighted": "multiplicity", "positive": "multiplicity", "dynamic": "change"}
_DIMACS = re.compile(r"(?m)^p[ \t]+(sp|max|edges?|col|tw)[ \t]+(\d{1,18})[ \t]+(\d{1,18})[ \t]*$")
# NetworkX writes a node that is a tuple, and a link's attributes, as Python prints them.
_GROUP = r"\((?:[^()\n]|\((?:[^()\n]|\([^()\n]*\))*+\))*+\)"
_TUPLE = re.compile(rf"(?<![^\s,;|])(?=\([^)\n]*,){_GROUP}(?![^\s,;|:])")
_PRINTED_LINK = re.compile(r"(?m)^[ \t]*\('?([^(),'\n]+)'?, *'?([^(),'\n]+)'?\),?[ \t]*$")
_DICTIONARY = re.compile(r"(?![ \t]*#\s)(.*?)(?<![\s,;|])[\s,;|]++(\{(?:\}|['\"\d].*\}))\s*")
_ITEM = re.compile(
    r"""['"]([^'"]*)['"]: *(?:np\.\w+\()?('[^']*'|"[^"]*"|[\[({].*?[\])}]|[^,})]*)"""
)


@dataclass
class Declared:
    """What a file says beside its rows.

    `size` is the numbers of nodes and links, and `counts` are lone numbers that may be either.
    `attributes` are by line.
    """

    remarks: list[str] = field(default_factory=list)
    one_way: bool | None = None
    bipartite: bool = False
    size: tuple[int, int] | None = None
    counts: list[int] = field(default_factory=list)
    attributes: dict[int, dict[str, str]] = field(default_factory=dict)


def as_table(text: str, declared: Declared) -> str:
    """The text as a table on the same lines, with all else moved to `declared`."""
    if _DIMACS.search(text, 0, _HEAD):
        return _from_dimacs(text, declared)
    if konect := _KONECT.search(text, 0, _HEAD):
        return _from_konect(text, konect, declared)
    text = _without_attributes(_with_header(text, declared), declared)
    if "(" not in text or '"' in text or not re.search(r"(?m)^[ \t]*\(", text):
        return text
    # A pair that is alone on every line is a link. Elsewhere it is a node.
    if all(map(_PRINTED_LINK.fullmatch, re.findall(r"(?m)^.*\(.*", text[:_HEAD])[:100])):
        return _PRINTED_LINK.sub(r"\1,\2", text)
    return _TUPLE.sub(r'"\g<0>"', text)


def _with_header(text: str, declared: Declared) -> str:
    """Take out the remarks on direction, and uncomment the header that SNAP and NumPy write."""
    if not (row := _ROW.search(text)):
        return text
    lines, first, rest = text[: row.start()].split("\n"), row[0], text[row.end() :]
    title = re.match(r"\n\n.+\n.", rest) and not end_columns(_GAP.split(first))
    if _BARE_WAY.fullmatch(first) or (title and WAY.search(first)):
        declared.remarks.append(first)
        first = ""
    words, filled = _GAP.split(first.strip()), [i for i, line in enumerate(lines) if line.strip()]
    for i in filled:
        names, gap = _GAP.split(lines[i].strip("#% \t")), _GAP.search(first.strip())
        fits = i == filled[-1] and len(names) == len(words) and not end_columns(words)
        if gap and fits and end_columns(names):
            lines[i] = gap[0].join(names)
        elif WAY.search(lines[i]):
            declared.remarks.append(lines[i])
            lines[i] = ""
    return "\n".join(lines) + first + rest


def _without_attributes(text: str, declared: Declared) -> str:
    lines = text.split("\n") if "{" in text else []
    for i, line in enumerate(lines):
        if match := _DICTIONARY.fullmatch(line):
            items = _ITEM.findall(match[2])
            declared.attributes[i + 1] = {key: value.strip("'\"") for key, value in items}
            lines[i] = match[1]
    return "\n".join(lines) if lines else text


def _from_konect(text: str, top: re.Match[str], declared: Declared) -> str:
    kind, weight, links, nodes, others = top.groups("")
    declared.one_way, declared.bipartite = kind.lower() == "asym", kind.lower() == "bip"
    if links:
        declared.size = int(nodes) + int(others or 0) * declared.bipartite, int(links)
    # One file may have both tabs and spaces.
    body = text[top.end() :].replace("\t", " ")
    first = row[0].strip() if (row := _ROW.search(body)) else "1 2"
    names = ["source", "target", _THIRD.get(weight.lower(), "weight"), "time"]
    gap = next((mark for mark in ",;|" if mark in first), " ")
    header = "" if end_columns(_GAP.split(first)) else gap.join(names[: len(_GAP.split(first))])
    return "\n" * text.count("\n", 0, top.start()) + header + "\n" * top[0].count("\n") + body


def _from_dimacs(text: str, declared: Declared) -> str:
    def header(problem: re.Match[str]) -> str:
        declared.one_way = problem[1] in ("sp", "max")
        declared.size = int(problem[2]), int(problem[3])
        return "source target" + {"sp": " length", "max": " capacity"}.get(problem[1], "")

    return _DIMACS.sub(header, re.sub(r"(?m)^([cn]\b.*|[ae][ \t]+)", "", text), 1)
