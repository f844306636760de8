"""Tell comments from rows whose first cell starts with # or %, and say where that is a guess."""

import re
from collections import defaultdict

import numpy as np
import pyarrow.compute as pc

from dmdtorch.io.readers.cells import NUMBER, WORD, is_number, matching, strings
from dmdtorch.io.readers.names import quoted
from dmdtorch.io.readers.source import Source
from dmdtorch.io.readers.table import Table

# A spreadsheet's error values, such as #N/A and #REF!, are cells.
_COMMENT = re.compile(r"[ \t]*(?!#n/a|#[a-z/0]+[!?])[#%]", re.IGNORECASE)
_TRAILING = re.compile(r'[ \t]#(?!\S)[^"\n]*$', re.MULTILINE)
_MARKED = re.compile(r"(?<!\S)[#%]+[^\s#%]\S*")
_SETTLE = "Set the `comments` option to true if such lines are comments, or to false if not."


def without_comments(source: Source, text: str) -> tuple[str, dict[int, list[str]]]:
    """Text separated by white space with its comments blanked, and their words by line.

    A line that starts with a name which a row also holds, such as the node #b, is a row.
    """
    if source.comments is False or not ("#" in text or "%" in text):
        return text, {}
    lines, starting, named = text.split("\n"), defaultdict[str, list[int]](list), list[str]()
    for i in np.flatnonzero(matching(strings(lines), "[#%]")).tolist():
        if _COMMENT.match(lines[i]):
            starting[lines[i].split()[0]].append(i)
        else:
            named += _MARKED.findall(_TRAILING.sub("", lines[i]))
    while named and source.comments is None:
        for i in starting.pop(named.pop(), ()):
            named += _MARKED.findall(_TRAILING.sub("", lines[i]))
    comments = {}
    for i in sorted(i for own in starting.values() for i in own):
        comments[i + 1], lines[i] = _TRAILING.sub("", lines[i].strip()).split(), ""
    return _TRAILING.sub("", "\n".join(lines)), comments


def unmarked(cells: list[str]) -> list[str]:
    """A comment's cells without the mark that opens it."""
    return [first, *cells[1:]] if (first := cells[0].lstrip("#% ")) else cells[1:]


def flag_comment(source: Source, line: int) -> None:
    if source.comments is None:
        source.warn(f"line {line} looks like a row, yet is left out as a comment", _SETTLE)


def check_comments(table: Table, comments: dict[int, list[str]]) -> None:
    """Flag a comment that could be a row of the table, and a row that could be a comment."""
    source = table.source
    if source.comments is not None:
        return
    body = table.take(slice(len(table) > 1, 1000))
    numeric = (body.kinds == NUMBER).mean(0) > 0.5
    known = set(body.cells.at(body.index).to_pylist()) if comments else set()
    for line, cells in comments.items():
        if len(bare := unmarked(cells)) != table.columns[-1]:
            continue
        own = np.take(bare, table.columns - 1).tolist()
        numbers = np.array([is_number(cell) for cell in own])
        # With no space after the mark, the first cell may be a name whatever its column holds.
        numbers[0] |= table.width > 1 and bool(_MARKED.fullmatch(cells[0]))
        named = any(cell in known or _MARKED.fullmatch(cell) for cell in own)
        if numbers[numeric].all() and (numeric[1:].any() or named or numbers.all() * numeric[0]):
            flag_comment(source, line)
            break
    # A first row without numbers may be a header, such as "#,name".
    start = int(NUMBER not in table.kinds[0])
    words = np.flatnonzero(table.kinds[start:, 0] == WORD) + start
    marked = words[matching(table.cells.at(table.index[words, 0]), "^[#%]")]
    if 0 < len(marked) < len(table) - start and table.cells.separator not in ("", " "):
        others = table.cells.at(table.index[:, 1:])
        found = np.asarray(pc.is_in(table.cells.at(table.index[marked, 0]), others))
        for row in marked[~found][:1]:
            cause = f"line {table.lines[row]} starts with {quoted(table.row(row)[0])}"
            source.warn(f"{cause} like a comment, yet is taken as a row", _SETTLE)
