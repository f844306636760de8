"""What the further columns of a list of links say: a direction, a status, or something unused."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from dmdtorch.io.readers import columns
from dmdtorch.io.readers.links import Links, has_reverse
from dmdtorch.io.readers.names import fold, quoted

# What a column's words say of a link: 1 is one-way, -1 one-way against its listing, 0 two-way.
_YES, _NO = dict.fromkeys(columns.YES, 1), columns.NO
_WAYS = {"directed": 1, "undirected": 0, "oneway": 1, "twoway": 0, "both": 0, "bidirectional": 0}
_WAYS |= {"forward": 1, "backward": -1, "reverse": -1, "1": 1, "0": 0, "-1": -1}
_WAYS |= {"ab": 1, "ba": -1, "->": 1, "<": -1, "<>": 0}
ARROWS = {"->": 1, "→": 1, "-->": 1, "=>": 1, "<-": -1, "←": -1}
ARROWS |= dict.fromkeys(("--", "-", "<->", "↔"), 0)
_ONE_WAY = _WAYS | _YES | dict.fromkeys(_NO, 0)
_TWO_WAY = dict.fromkeys(_YES, 0) | dict.fromkeys(_NO, 1)
_DIRECTIONS = {"directed": _ONE_WAY, "isdirected": _ONE_WAY, "isoneway": _ONE_WAY, "dirflag": _WAYS}
_DIRECTIONS |= {"oneway": _ONE_WAY | {"": 0, "reversible": 0, "alternating": 0}}
_DIRECTIONS |= dict.fromkeys(("twoway", "bidirectional", "undirected"), _TWO_WAY)
_DIRECTIONS |= {"direction": _WAYS, "dir": _WAYS, "type": {"directed": 1, "undirected": 0}}
_BEARING = re.compile(r"(?i)([nsew]{1,3}b?|((north|south|east|west)\W?)+(bound)?)?")
# Only a link's ends, direction and detection enter a game. These words in a column's name show
# that it identifies or measures the link, and does not say whether or how often it exists.
_HARMLESS = re.compile(
    "(osm|link|edge|u)?id|key|index|unnamed|name|label|ref|type|class|geometry|lat(itude)?"
    "|lo?n(g|gitude)?|length|len|dist(ance)?|km|miles|(max)?speed|time(stamp)?|date|year|lifetime"
    "|duration|delay|latency|bandwidth|lanes|width|grade|toll|cost|weight|cap(acity)?|flow|volume"
    "|reversed|power|[xyrbg]|rate[abc]?|ratio|tap|shift|ang(le|min|max)?|nom|pu|ka|df|loading|terrain"
)
# A zero here often stands for no link.
_SIZES = ("weight", "capacity")
_REPEATS = ("count", "multiplicity", "parallel", "numparallel")


def read_directions(links: Links, wanted: bool) -> None:
    """Take each link's direction from its column. If it is not `wanted`, only set that aside."""
    table = links.attributes
    found = {fold(table.names[i]): i for i in reversed(links.spare)}
    for key, column in ((key, found[key]) for key in _DIRECTIONS if key in found):
        cells, meanings = table.column(column), _DIRECTIONS[key]
        words = [re.sub(r"(?<=.)[-_ ]|\.0$", "", cell.lower()) for cell in cells]
        unknown = [row for row, word in enumerate(words) if word not in meanings]
        links.spare.remove(column)
        if not wanted or links.one_way is not None:
            continue
        if not unknown:
            set_ways(links, np.array([meanings[word] for word in words]), key)
            table.source.note(f"each link's direction from {quoted(table.names[column])}")
        elif key not in ("direction", "dir", "type"):  # These also name bearings and kinds of road.
            raise table.error(
                unknown[0], column, "not true or false. Correct it, or set `directed`."
            )
        elif key != "type" and not all(map(_BEARING.fullmatch, cells)):
            cause = f"{quoted(cells[unknown[0]])} in {quoted(table.names[column])} is no direction"
            remedy = "Write 1, 0 or -1 for forward, both ways or backward, or set `directed`."
            table.source.warn(f"{cause} that is known, so the column is not used", remedy)


def set_ways(links: Links, ways: np.ndarray, key: str = "") -> None:
    links.ends[ways < 0], links.one_way = links.ends[ways < 0, ::-1], ways != 0
    # OSMnx has a row for each direction of a two-way street, which must not be doubled.
    back = has_reverse(links.ends, links.ends[ways == 0])
    if key != "type":
        links.listed_back = back if key == "oneway" else back & back[ways == 0].all()


def in_service(links: Links, ignore: Any) -> Links:
    """The links that no column switches off, without the columns that `ignore` lists."""
    table, skipped = links.attributes, columns.ignored(links.attributes, ignore)
    spare, on = [i for i in links.spare if i not in skipped], np.ones(len(table), dtype=bool)
    for i, name in enumerate(table.names):
        stated = i not in skipped and re.fullmatch(columns.STATUS, fold(name))
        if stated and (own := columns.switches(table, i)) is not None:
            on, spare = on & own, [other for other in spare if other != i]
            if not own.all():
                table.source.note(f"{(~own).sum():,} links switched off by {quoted(name)} left out")
    links.spare = [] if ignore is True else spare
    if on.all():
        return links
    one_way, back = (a[on] if np.ndim(a) else a for a in (links.one_way, links.listed_back))
    ends, table = links.ends[on], table.take(on)
    return replace(links, ends=ends, one_way=one_way, attributes=table, listed_back=back)


def check_unused(links: Links, used: list[int]) -> None:
    """Flag the further columns that are not `used` and could change the network."""
    table, doubtful = links.attributes, []
    for i in (i for i in links.spare if i not in used):
        name = table.header[i] if table.header else ""
        words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name)
        if not name:
            harmless = table.source.labels == 2 or columns.is_neutral(table, i, 1)
        elif not table.columns[i]:
            # A graph's attributes are named data of any kind. Only yes or no may switch a link.
            flags = set(map(str.lower, table.column(i))) - {""}
            harmless = not flags <= {"true", "false"} or fold(name) in (*_DIRECTIONS, "reversed")
        elif fold(name) in _REPEATS:
            harmless = columns.is_neutral(table, i, 1)
        elif fold(name) in _SIZES:
            harmless = 0 not in table.values(columns=i)
        elif not columns.holds_data(table, i):
            harmless = not set(table.column(i)) <= set(links.nodes)
        else:
            harmless = any(_HARMLESS.fullmatch(word.lower()) for word in [*words, fold(name)])
        doubtful += [i] * (not harmless)
    remedy = "Set the `adjacency` option to true if each line is a node and its neighbours"
    if table.header:
        remedy = "Name a column 'status' if it says which links exist"
    elif table.cells.separator == " ":
        remedy += ", put quotes around names that hold spaces"
    columns.warn_unused(table, doubtful, remedy)
