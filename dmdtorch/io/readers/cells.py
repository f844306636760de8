"""Cells as people write them, parsed all at once: 1,234.5 and 1.234,5, 12%, 1/3, $4, (5), NA."""

import re
import unicodedata
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

BLANK, MISSING, WORD, NUMBER = range(4)
"""The kinds of cell. MISSING is what programs write for a number that they do not have."""


def _grammar(mark: str, other: str) -> str:
    space, sign, money = "[ \u00a0\u202f\u2009]", "[-+−–]?", "[$€£¥]"
    grouped = "|".join(f"(?:{group}[0-9]{{3}})+" for group in (f"[{other}]", space, "['’]"))
    digits = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{grouped}))(?:[{mark}][0-9]+)?"
    real = rf"(?:{digits}|[0-9]+\.|[{mark}][0-9]+)(?:[eE]{sign}[0-9]+)?"
    amount = f"(?:{real}|[0-9]+ ?/ ?0*[1-9][0-9]*)(?:{space}?{money})?(?:{space}?%)?"
    before = f"(?:{money}{space}*)?"
    return rf"^(?:(?:{sign}{before}|{before}{sign}){amount}|{before}\({before}{amount}\))$"


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_MISSING = r"(?i)^(?:--?|[–—.?]|n/?a|n\.a\.|nan|null|none|[-+]?inf(inity)?|#n/a|#[a-z/0]+[!?])?$"
# Numbers and dates in the digits of other scripts, or with full-width signs.
_FOREIGN = r"^{0}*\p{{Nd}}{0}*$".format(r"[\p{Nd}\s.,:/%()$+eEＥｅ．，：／％（）＄￥＋－−٫-]")
TERM = r"[-+−–]?[0-9.]+(?:/[0-9]+)?"
PAIR = rf"^[(\[]? *(?P<first>{TERM}) *[,;|:] *(?P<second>{TERM}) *[)\]]?$"


def strings(texts: Any) -> Any:
    return pa.array(texts, pa.string())


def matching(texts: Any, pattern: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(texts, pattern))


def parse_numbers(texts: Any, mark: str = ".") -> np.ndarray:
    """The finite number that each text spells with this decimal mark, or NaN."""

    def cast(plain: Any) -> np.ndarray:
        plain = plain if mark == "." else pc.replace_substring(plain, mark, ".")
        return np.require(plain.cast("float64"), requirements="W")

    left = np.asarray(pc.binary_length(texts)) > 0
    # Bare digits, as programs write them, are spared the grammar, which is several times slower.
    sign = pc.ascii_rtrim(texts, f"0123456789{mark}")
    bare = left & np.asarray(pc.or_(pc.equal(sign, ""), pc.equal(sign, "-")))
    valid = pa.py_buffer(np.packbits(bare, bitorder="little"))
    try:
        values = cast(pa.Array.from_buffers(texts.type, len(texts), [valid, *texts.buffers()[1:]]))
        left &= ~bare
    except pa.ArrowInvalid:
        values = np.full(len(texts), np.nan)
    left[left] = matching(texts.filter(left), _GRAMMARS[mark])
    texts = texts.filter(left)
    if bytes(texts.buffers()[2] or b"").translate(None, f"-+0123456789eE{mark}".encode()):
        scale = np.where(matching(texts, r"\("), -1, 1) * np.where(matching(texts, "%"), 100, 1)
        texts = pc.replace_substring_regex(texts, "[−–]", "-")
        texts = pc.replace_substring_regex(texts, f"[^-+0-9eE/{mark}]", "")
        parts = pc.split_pattern(texts, "/")
        ends, terms = np.asarray(parts.offsets), cast(parts.flatten())
        divisors = np.where(np.diff(ends) > 1, terms[ends[1:] - 1], 1) * scale
        values[left] = terms[ends[:-1]] / divisors
    else:
        values[left] = cast(texts)
    values[np.isinf(values)] = np.nan
    return values


def parse_number(cell: str) -> float | None:
    return None if np.isnan(value := parse_numbers(strings([cell]))[0]) else float(value)


def is_number(cell: str) -> bool:
    return any(re.match(grammar, cell) for grammar in _GRAMMARS.values())


def in_ascii(cell: str) -> str:
    """A number or date in any script's digits, such as －３．５, with the usual ones."""
    plain = unicodedata.normalize("NFKC", cell).replace("٫", ".")
    return "".join(str(unicodedata.decimal(char, char)) for char in plain)


def _with_ascii_digits(texts: Any) -> Any:
    if bytes(texts.buffers()[2] or b"").isascii():
        return texts
    foreign = ~np.asarray(pc.string_is_ascii(texts))
    foreign[foreign] = matching(texts.filter(foreign), _FOREIGN)
    plain = strings(list(map(in_ascii, texts.filter(foreign).to_pylist())))
    return pc.replace_with_mask(texts, foreign, plain) if len(plain) else texts


class Cells:
    """A file's cells, the last of them blank, with their values under a `point` and a `comma`.

    A cell that is `stored` as a number, as in a workbook, has the same value under both.
    """

    def __init__(self, texts: Any, stored: Any = False, separator: str = "") -> None:
        self.texts = texts = _with_ascii_digits(texts)
        self.stored, self.separator = stored, separator
        self.point = parse_numbers(texts)
        self.kinds = np.full(len(texts), NUMBER, dtype=np.uint8)
        others = np.flatnonzero(np.isnan(self.point))
        rest = texts.take(others)
        tests = [matching(rest, "^$"), matching(rest, _MISSING), np.isnan(parse_numbers(rest, ","))]
        self.kinds[others] = np.select(tests, [BLANK, MISSING, WORD], NUMBER)
        commas = b"," in bytes(texts.buffers()[2] or b"") and matching(texts, ",")
        self.has_commas = bool(np.any(commas) and (self.kinds[commas] == NUMBER).any())

    @cached_property
    def comma(self) -> np.ndarray:
        return np.where(self.stored, self.point, parse_numbers(self.texts, ","))

    def at(self, index: Any) -> Any:
        return self.texts.take(np.ravel(index) % len(self.texts))
