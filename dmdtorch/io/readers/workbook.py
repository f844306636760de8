"""Read one sheet of a workbook: .xlsx, .xlsb, .xls or .ods."""

import re
from typing import Any
from xml.etree import ElementTree

from dmdtorch.errors import InputError
from dmdtorch.io.readers import limits
from dmdtorch.io.readers.names import choices, listing, matches, quoted
from dmdtorch.io.readers.source import Source

# calamine gives an error value, and a formula that was never calculated, as an empty cell. A row
# of them would pass for an empty row, so they are looked up in the sheet's XML.
_CELL = rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"'
_FILLED = re.compile(_CELL + rb"[^>]*(?<!/)>")
_ERROR = re.compile(_CELL + rb'[^>]* t="e".*?<(?:\w+:)?v>([^<]*)', re.DOTALL)
_FORMULA = re.compile(_CELL + rb'(?![^>]* t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>')


def read_sheet(source: Source) -> list[list[Any]]:
    """The values of the sheet that `sheet` names, or of the only visible one with data."""
    import python_calamine as calamine

    source.limit(source.size, limits.WORKBOOK_BYTES, "bytes")
    markup = _sheets_markup(source) if source.format == "zip" else {}
    with source.parsing("workbook (or locked)"), source.open() as stream:
        book = calamine.CalamineWorkbook.from_filelike(stream)
        sheets = [s for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
        titles = [sheet.name for sheet in sheets]
        if source.sheet is None:
            wanted = [s.name for s in sheets if s.visible == calamine.SheetVisibleEnum.Visible]
        elif not (wanted := [titles[i] for i in matches(str(source.sheet), titles)[:1]]):
            if source.sheet not in range(1, len(titles) + 1):
                hint = choices(str(source.sheet), titles)
                raise source.error(f"no sheet is named {source.sheet!r}. {hint}")
            wanted = [titles[int(source.sheet) - 1]]
        for xml in filter(None, map(markup.get, wanted)):
            # calamine allocates the whole rectangle, which one stray cell can make vast.
            letters, lines = map(set, zip((b"A", b"1"), *_FILLED.findall(xml), strict=True))
            source.limit(max(map(_number, letters)) * max(map(int, lines)))
        pages = list(map(book.get_sheet_by_name, wanted))
        pages = [page for page in pages if page.end] or pages[:1]
        if len(pages) > 1:
            cause = f"several sheets hold data ({listing([page.name for page in pages])})"
            raise source.error(f"{cause}. Name one with the `sheet` option.")
        source.note(f"sheet {quoted(pages[0].name)}")
        source.limit((pages[0].total_height + 1) * (pages[0].total_width + 1))
        rows, xml = pages[0].to_python(skip_empty_area=False), markup.get(pages[0].name, b"")
        for column, line in _FORMULA.findall(xml)[:1] if b"<f" in xml else ():
            cause = f"line {int(line)}, column {_number(column)}: the formula has no saved result"
            raise InputError(f"{source.name}, {cause}. Open the workbook and save it again.")
        for column, line, value in _ERROR.findall(xml) if b' t="e"' in xml else ():
            rows[int(line) - 1][_number(column) - 1] = value.decode()
    return rows


def _number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1]))


def _sheets_markup(source: Source) -> dict[str, bytes]:
    """The XML of each sheet of an .xlsx, after checking what any archive holds."""
    with source.archive("workbook", limits.WORKBOOK_BYTES) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
        if not parts.keys() & {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}:
            raise source.error(f"a zip archive of {listing(list(parts), 3)}. Unpack it first.")
        if any(b"<!ENTITY" in part[: 2**16].replace(b"\0", b"") for part in parts.values()):
            raise source.error("XML entities are not read. Save it again from a spreadsheet.")
        if "xl/workbook.xml" not in parts:
            return {}
        links = ElementTree.fromstring(parts["xl/_rels/workbook.xml.rels"])
        paths = {link.get("Id"): link.get("Target", "").split("xl/")[-1] for link in links}
        return {
            sheet.attrib["name"]: parts.get(f"xl/{paths[value]}", b"")
            for sheet in ElementTree.fromstring(parts["xl/workbook.xml"]).iterfind(".//{*}sheet")
            for key, value in sheet.items()
            if key.endswith("}id")
        }
