"""Find the arrays that a MATLAB file assigns, without running it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from dmdtorch.io.readers.names import quoted
from dmdtorch.io.readers.source import Source

# An apostrophe straight after a value transposes it; anywhere else it opens a string.
_STRING = r"""(?<![\w)\]}.'])'(?:[^'\n]|'')*+'|"[^"\n]*+\""""
_SKIPPED = re.compile(rf"{_STRING}|\.\.\..*\n?|[%#].*")
_BLOCK_MARK = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
_CONTINUED = "\x1f"  # Stands for a line end after "...". No text has it, and it splits as a space.
_ASSIGNMENT = re.compile(r"([^=]+?)(?<![<>~!])=(?!=)(.*)", re.DOTALL)
_REAL = r"(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?"
_NUMBER = re.compile(rf"([-+]?(?:{_REAL}|inf|nan))(?:/({_REAL}))?", re.IGNORECASE)
# An operator beside a space joins two entries into one, and shifts the columns after it.
_SPLIT_SUM = re.compile(r"[-+*/^]\s|\s[*/^]|:")
_OPENS = r"(if|for|parfor|while|switch|try)\b"
_CLOSES = r"end(if|for|while|switch|_try_catch)?"


@dataclass
class Script:
    """The `arrays` of the struct or variables that a file returns, with NaN for a formula.

    `computed` has the line of the first statement that changes an array in any other way.
    """

    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    computed: dict[str, int] = field(default_factory=dict)


def parse_script(source: Source, text: str) -> Script:
    script, struct, depth, started = Script(), "mpc", 0, False
    code = _code(text)
    for line, statement in _statements(source, code):
        if re.match(r"function\b", statement):
            if started:
                break
            struct = next(iter(re.findall(r"^function\W+(\w+)[\s\]]*=", statement)), struct)
        elif re.match(_OPENS, statement):
            depth += 1
        elif re.fullmatch(_CLOSES, statement):
            depth -= 1
        elif statement == "return" and not depth:
            break
        started = True
        if statement.startswith("function"):
            continue
        if not (match := _ASSIGNMENT.fullmatch(statement)):
            # These run code that is out of sight.
            if re.match(r"(eval|evalin|run|load|source)\b", statement):
                script.computed |= dict.fromkeys(script.arrays.keys() - script.computed, line)
            continue
        target, value = match[1].strip(), match[2].strip()
        # With a struct, a variable of a field's name is another thing.
        prefix = rf"{struct}\." if f"{struct}." in code else ""
        plain = re.fullmatch(rf"{prefix}(\w+)", target)
        if plain and not depth and re.fullmatch(r"\[[^][]*\]", value):
            array = _matrix(source, value[1:-1], line)
            if array is not None:
                script.arrays[plain[1]] = array
                script.computed.pop(plain[1], None)
                continue
        if prefix and re.search(rf"(^|[\s\[,]){struct}\b(?!\s*\.\s*\w)", target):
            changed = list(script.arrays)
        else:
            changed = re.findall(rf"(?:^|[\s\[,]){prefix}(\w+)", re.sub(r"\(.*\)", "", target))
        for name in changed:
            script.computed.setdefault(name, line)
    return script


def _code(text: str) -> str:
    """The text without comments, and with its strings emptied."""

    def skip(match: re.Match[str]) -> str:
        return {".": _CONTINUED, "'": "''", '"': "''"}.get(match[0][0], "")

    return _SKIPPED.sub(skip, _without_blocks(text)) + "\n"


def _statements(source: Source, code: str) -> Iterator[tuple[int, str]]:
    """Each statement and its first line."""
    line, start, depth = 1, 0, 0
    for mark in re.finditer(r"[][(){};,\n]", code):
        depth += (mark[0] in "[({") - (mark[0] in "])}")
        if not depth and mark[0] in ";,\n":
            if statement := code[start : mark.start()].strip():
                yield line, statement
            line += sum(code.count(end, start, mark.end()) for end in ("\n", _CONTINUED))
            start = mark.end()
    if depth:
        raise source.error("a bracket is never closed. The file may be cut short.", line)


def _without_blocks(text: str) -> str:
    """Blank the lines from %{ to %}, which may be nested."""
    parts, depth = _BLOCK_MARK.split(text), 0
    for i in range(1, len(parts), 2):
        depth = max(depth + (1 if parts[i] == "{" else -1), 0)
        parts[i], parts[i + 1] = "", "\n" * parts[i + 1].count("\n") if depth else parts[i + 1]
    return "".join(parts)


def _matrix(source: Source, body: str, line: int) -> np.ndarray | None:
    """The rows between two brackets; None if only MATLAB could tell where their entries end."""
    if _SPLIT_SUM.search(body):
        return None
    rows: list[list[str]] = []
    for text in body.split("\n"):
        for cells in filter(None, (row.replace(",", " ").split() for row in text.split(";"))):
            if rows and len(cells) != len(rows[0]):
                cause = f"{len(cells)} entries from {quoted(cells[0])} on"
                fix = f"but the rows above have {len(rows[0])}. Correct the row."
                raise source.error(f"{cause}, {fix}", line)
            rows.append(cells)
        line += 1 + text.count(_CONTINUED)
    source.limit(sum(map(len, rows)))
    values = {cell: _value(cell) for cell in {cell for row in rows for cell in row}}
    return np.array([[values[cell] for cell in row] for row in rows], ndmin=2)


def _value(cell: str) -> float:
    if not (match := _NUMBER.fullmatch(cell)):
        return np.nan
    above, below = (float(part.lower().replace("d", "e")) for part in match.groups("1"))
    return above / below if below else np.nan
