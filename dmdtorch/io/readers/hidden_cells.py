"""Find the cells of a workbook that calamine gives as blank: errors, and formulas with no result.

A row of them would pass for an empty row, so they are looked up in the file itself.
"""

import io
import re
import struct
from collections.abc import Iterator
from xml.etree import ElementTree

Found = Iterator[tuple[int, int, str | None]]
"""Each such cell's line and column, from 1, and its error, or None if it has no result."""

CELL = rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"'
_ERROR = re.compile(CELL + rb'[^>]* t="e".*?<(?:\w+:)?v>([^<]*)', re.DOTALL)
_FORMULA = re.compile(CELL + rb"([^>]*)><(?:\w+:)?f[^<]*(?:</(?:\w+:)?f>)?(?:<(?:\w+:)?v>([^<]*))?")
# Records and error codes of Excel 97's format.
_EOF, _FORMULA_RECORD, _SHEET, _ERROR_RECORD = 0x0A, 0x06, 0x85, 0x205
_CODES = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!"}
_FAILED, _EMPTY = 2, 3
# BrtCellError and BrtFmlaError, in the format of .xlsb.
_BINARY_ERRORS = (3, 11)
_END_OF_CHAIN = 0xFFFFFFFA


def column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1]))


def formulas(xml: bytes) -> list[tuple[int, int, bytes]]:
    """The line, column and saved result of an .xlsx sheet's formulas, less those that give text."""
    found = _FORMULA.findall(xml) if re.search(rb"<(\w+:)?f[ >]", xml) else []
    return [(int(n), column_number(c), v) for c, n, kind, v in found if b' t="str"' not in kind]


def in_xlsx(xml: bytes) -> Found:
    yield from ((line, column, None) for line, column, value in formulas(xml) if not value)
    for column, line, value in _ERROR.findall(xml) if b' t="e"' in xml else ():
        yield int(line), column_number(column), value.decode()


def in_ods(xml: bytes, sheet: int) -> Found:
    """In the sheet at this position from 0."""
    if b"formula=" not in xml and b'"error"' not in xml:
        return
    position, line, column = 0, 1, 1
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        tag = element.tag.rpartition("}")[2]
        items = [(key.rpartition("}")[2], value) for key, value in element.items()]
        own = dict(items)
        if tag in ("table-cell", "covered-table-cell"):
            text = "".join(element.itertext()).strip()
            failed = ("value-type", "error") in items or ("formula" in own and text[:1] == "#")
            if position == sheet and failed:
                yield line, column, text if text.startswith("#") else "#VALUE!"
            elif position == sheet and "formula" in own and not (text or "value-type" in own):
                yield line, column, None
            column += int(own.get("number-columns-repeated", 1))
        elif tag == "table-row":
            line, column = line + int(own.get("number-rows-repeated", 1)), 1
            element.clear()
        elif tag == "table":
            position, line = position + 1, 1


def xlsb_has_errors(part: bytes) -> bool:
    """Whether a sheet of a binary workbook holds one. A record's type and size are varints."""
    at = 0
    while at < len(part):
        numbers = []
        for _ in range(2):
            end = next((i for i in range(at, len(part)) if part[i] < 128), len(part)) + 1
            numbers.append(sum((byte & 127) << 7 * i for i, byte in enumerate(part[at:end])))
            at = end
        if numbers[0] in _BINARY_ERRORS:
            return True
        at += numbers[1]
    return False


def in_xls(file: bytes, sheet: int) -> Found:
    """In the sheet at this position from 0."""
    book = _workbook_stream(file)
    starts = [
        int.from_bytes(data[:4], "little") for kind, data in _records(book, 0) if kind == _SHEET
    ]
    results = []
    for kind, data in _records(book, starts[sheet]):
        if kind in (_ERROR_RECORD, _FORMULA_RECORD):
            row, column = struct.unpack_from("<HH", data)
            if kind == _FORMULA_RECORD:
                # A result is a number unless it ends in two bytes of ones, and then names its type.
                results.append((row + 1, column + 1, data[6] if data[12:14] == b"\xff\xff" else -1))
            if results[-1][2] == _FAILED if kind == _FORMULA_RECORD else data[7]:
                code = data[8 if kind == _FORMULA_RECORD else 6]
                yield row + 1, column + 1, _CODES.get(code, "#N/A")
    # xlwt saves empty text as every formula's result.
    if {result for *_, result in results} == {_EMPTY}:
        yield *results[0][:2], None


def _records(book: bytes, at: int) -> Iterator[tuple[int, bytes]]:
    kind = None
    while kind != _EOF:
        kind, size = struct.unpack_from("<HH", book, at)
        yield kind, book[at + 4 : (at := at + 4 + size)]


def _workbook_stream(file: bytes) -> bytes:
    """An .xls file is a small file system, whose streams are chains of sectors."""

    def numbers(data: bytes) -> list[int]:
        return [number for (number,) in struct.iter_unpack("<I", data)]

    def chain(links: list[int], at: int, data: bytes, size: int) -> bytes:
        parts: list[bytes] = []
        while at < _END_OF_CHAIN and len(parts) < len(links):
            parts.append(data[at * size : (at + 1) * size])
            at = links[at]
        return b"".join(parts)

    size = 1 << file[30]
    body, header = file[size:], numbers(file[44:512])
    count, directory, _, cutoff, small_links, _, more, _, *tables = header
    while more < _END_OF_CHAIN and len(tables) < min(count, len(body) // size):
        *listed, more = numbers(body[more * size : (more + 1) * size])
        tables += listed
    tables = tables[: min(count, len(body) // size**2 * 4 + 5)]
    links = numbers(b"".join(body[at * size : (at + 1) * size] for at in tables))
    entries = list(struct.iter_unpack("<64s52xII4x", chain(links, directory, body, size)))
    names = [name.decode("utf-16-le", "ignore").partition("\0")[0].lower() for name, *_ in entries]
    _, start, length = entries[names.index("workbook" if "workbook" in names else "book")]
    if length >= cutoff:
        return chain(links, start, body, size)
    # Short streams share the first entry's, in sectors of 64 bytes.
    shared = chain(links, entries[0][1], body, size)
    return chain(numbers(chain(links, small_links, body, size)), start, shared, 64)
