"""Split text into rows of cells, finding the separator from the text itself."""

import csv
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow.compute as pc

from dmdtorch.io.readers.cells import Cells, is_number, matching, strings
from dmdtorch.io.readers.comments import without_comments
from dmdtorch.io.readers.layout import Rows
from dmdtorch.io.readers.source import Source

# On a tie the comma loses, as it may be a decimal mark.
_SEPARATORS = "\t;|；，,"
_DECLARATION = re.compile(r'"?sep=(.)"?[,; ]*$', re.IGNORECASE | re.MULTILINE)
# NetworkX ends each line of an edge list with a dictionary, which counts as one cell.
_TOKEN = re.compile(r'"([^"]*)"|(\{.*\}|[^ \t]+)')
_PAIR = re.compile(r"-?[\d.]+,-?[\d.]+")
_JOINT = "\x1f"  # No text has this character, so it can part the cells of a row.


def split_text(source: Source, text: str, separator: str = "") -> Rows:
    declared, text = _DECLARATION.match(text), text.replace("\u3000", " ")
    separator = declared[1] if declared else separator or _find_separator(text, source.decimal)
    text = text[declared.end() if declared else 0 :]
    text, comments = without_comments(source, text) if separator == " " else (text, {})
    lines = pc.split_pattern(strings([text, ""]), "\n").flatten()
    numbers, joint = np.arange(1, len(lines) + 1), separator
    if '"' in text or ("{" in text and separator == " "):
        # Most quotes hide no separator, and can simply go.
        gap = r"\s" if separator == " " else f"\\x{{{ord(separator):x}}}"
        cell = f'(?: *"[^"{gap}]{"+" if separator == " " else "*"}" *|[^"{{{gap}]*)'
        if matching(lines, f"^{cell}(?:{gap}{cell})*$").all():
            lines = pc.replace_substring(lines, '"', "")
        else:
            source.limit(text.count(separator) * (separator != " "))
            starts, joined = zip(*_quoted_rows(source, lines.to_pylist(), separator), strict=True)
            lines, numbers, joint = strings(joined), np.array(starts), _JOINT
    if joint == " ":
        rows = pc.ascii_split_whitespace(pc.utf8_trim_whitespace(lines))
    else:
        rows = pc.split_pattern(lines, joint)
    source.limit(len(texts := rows.flatten()) - 1 - text.endswith("\n"))
    if joint == _JOINT or not text.isascii() or any(c in text for c in " \t".replace(joint, "")):
        texts = pc.utf8_trim_whitespace(texts)
    lengths = np.diff(np.asarray(rows.offsets))
    return Rows(Cells(texts, separator=separator), lengths, numbers, comments)


def _quoted_rows(source: Source, lines: list[str], separator: str) -> Iterator[tuple[int, str]]:
    """Each row's first line and its joined cells, where quotes may hide separators."""
    if separator == " ":
        tokens = (map("".join, _TOKEN.findall(line)) for line in lines)
        yield from enumerate(map(_JOINT.join, tokens), 1)
        return
    # An open quote swallows the empty last line, which is how it is noticed.
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            if cells and reader.line_num == len(lines):
                raise csv.Error
            yield start, _JOINT.join(cells)
            start = reader.line_num + 1
    except csv.Error:
        cause = "a quotation mark is never closed, or a cell is far too long"
        raise source.error(f"{cause}. Close or remove the quote.", start) from None


def _find_separator(text: str, decimal: str | None) -> str:
    lines = text[: text.find("\n", 2**17) + 1 or None].split("\n")
    sample = [line for line in lines if line.strip() and line.lstrip()[:2] not in ("# ", "% ")][
        :200
    ]
    if not sample or re.fullmatch(r"\S+ \S+ \{.*\}", sample[-1].strip()):
        return " "
    bare = re.sub(r'(?<![^\s,;|])"(?:[^"]|"")*+"', "_", "\n".join(sample)).split("\n")
    votes = {" ": 0}
    for separator in _SEPARATORS if decimal != "," or bare != sample else _SEPARATORS[:-1]:
        split = Counter(line.count(separator) for line in bare if separator in line)
        # A mark that occurs only in a title or a note separates nothing.
        if split and (separator in bare[-1] or 2 * split.total() > len(bare)):
            votes[separator] = split.total() + max(split.values())
    best = max(votes, key=votes.__getitem__)
    spaced = _has_decimal_commas(sample[-3:]) if best == "," else best == "\t" and _lined_up(sample)
    return " " if spaced else best


def _has_decimal_commas(lines: list[str]) -> bool:
    """Whether these are lines like "1,5 2,5" or "1,-1 0,0", and not "1, 2" or "Jan 3 2024,5"."""
    words = [line.split() for line in lines]
    numbers = [is_number(word) or bool(_PAIR.fullmatch(word)) for word in words[-1]]
    if len({len(row) for row in words if "," in row[-1] or is_number(row[-1])}) > 1:
        return False
    spaced = numbers[0] or any(re.search(r",-?\d+\s+\S", line) for line in lines)
    return len(numbers) > 1 and all(numbers[1:]) and spaced


def _lined_up(lines: list[str]) -> bool:
    """Whether tabs and spaces only line the columns up by eye, so that no cell is blank."""
    widths = {len(line.split()) for line in lines}
    tabbed = [line.strip().split("\t") for line in lines]
    if len(widths) > 1 or len({len(row) for row in tabbed}) > 1:
        return len(widths) == 1
    # "1 234" is one number, with a space between its thousands.
    spaced = [cell.strip() for row in tabbed for cell in row if " " in cell.strip()]
    return any(all(map(is_number, cell.split())) and not is_number(cell) for cell in spaced)
