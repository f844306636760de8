"""Read one sheet of a workbook: .xlsx, .xlsb, .xls or .ods."""

import re
from typing import Any
from xml.etree import ElementTree

from dmdtorch.errors import InputError
from dmdtorch.io.readers import hidden_cells, limits
from dmdtorch.io.readers.names import choices, listing, matches, quoted
from dmdtorch.io.readers.source import Source

_FILLED = re.compile(hidden_cells.CELL + rb"[^>]*(?<!/)>")
# Programs that write formulas ask for a calculation, and spreadsheets drop the request once done.
_NEVER_CALCULATED = re.compile(rb'fullCalcOnLoad="(1|true)"|calcOnSave="(0|false)"')
_RECALCULATE = "Recalculate the workbook in a spreadsheet and save it, or write the values."


def read_sheet(source: Source) -> list[list[Any]]:
    """The values of the sheet that `sheet` names, or of the only visible one with data."""
    import python_calamine as calamine

    source.limit(source.size, limits.WORKBOOK_BYTES, "bytes")
    markup, parts = _sheets_markup(source) if source.format == "zip" else ({}, {})
    with source.parsing("workbook (or locked)"), source.open() as stream:
        book = calamine.CalamineWorkbook.from_filelike(stream)
        sheets = [s for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
        titles = source.sheets = [sheet.name for sheet in sheets]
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
            source.limit(max(map(hidden_cells.column_number, letters)) * max(map(int, lines)))
        pages = list(map(book.get_sheet_by_name, wanted))
        pages = [page for page in pages if page.end] or pages[:1]
        if len(pages) > 1:
            cause = f"several sheets hold data ({listing([page.name for page in pages])})"
            raise source.error(f"{cause}. Name one with the `sheet` option.")
        source.note(f"sheet {quoted(pages[0].name)}")
        source.limit((pages[0].total_height + 1) * (pages[0].total_width + 1))
        rows: list[list[Any]] = pages[0].to_python(skip_empty_area=False)
        xml = markup.get(pages[0].name, b"")
        position, found = book.sheet_names.index(pages[0].name), hidden_cells.in_xlsx(xml)
        if source.format == "xls":
            stream.seek(0)
            found = hidden_cells.in_xls(stream.read(), position)
        elif "content.xml" in parts:
            found = hidden_cells.in_ods(parts["content.xml"], position)
        for line, column, error in found:
            if error is None:
                raise _uncalculated(source, line, column, "the formula has no saved result")
            source.limit(line * column)
            rows += [[] for _ in range(line - len(rows))]
            rows[line - 1] += [None] * (column - len(rows[line - 1]))
            rows[line - 1][column - 1] = error
        binary = (own for name, own in parts.items() if re.match(r"xl/worksheets/\w+\.bin", name))
        if any(map(hidden_cells.xlsb_has_errors, binary)):
            cause = "some cells of this workbook hold errors, which read as blanks"
            source.warn(cause, "Save it as .xlsx to be told which.")
        if _NEVER_CALCULATED.search(parts.get("xl/workbook.xml", b"")):
            _check_placeholders(source, hidden_cells.formulas(xml))
    return rows


def _check_placeholders(source: Source, formulas: list[tuple[int, int, bytes]]) -> None:
    """XlsxWriter saves 0 as a formula's result, unless the program gives another."""
    zeros = [(line, column) for line, column, value in formulas if value == b"0"]
    if zeros:
        cause = "the formula was never calculated, and its 0 may only stand in for the result"
        if len(zeros) == len(formulas):
            raise _uncalculated(source, *zeros[0], cause)
        source.warn("line {}, column {}: ".format(*zeros[0]) + cause, _RECALCULATE)


def _uncalculated(source: Source, line: int, column: int, cause: str) -> InputError:
    return InputError(f"{source.name}, line {line}, column {column}: {cause}. {_RECALCULATE}")


def _sheets_markup(source: Source) -> tuple[dict[str, bytes], dict[str, bytes]]:
    """The XML of each sheet of an .xlsx, and all parts of any archive, after checking them."""
    with source.archive("workbook", limits.WORKBOOK_BYTES) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
        if not parts.keys() & {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}:
            raise source.error(f"a zip archive of {listing(list(parts), 3)}. Unpack it first.")
        if any(b"<!ENTITY" in part[: 2**16].replace(b"\0", b"") for part in parts.values()):
            raise source.error("XML entities are not read. Save it again from a spreadsheet.")
        if "xl/workbook.xml" not in parts:
            return {}, parts
        links = ElementTree.fromstring(parts["xl/_rels/workbook.xml.rels"])
        paths = {link.get("Id"): link.get("Target", "").split("xl/")[-1] for link in links}
        return {
            sheet.attrib["name"]: parts.get(f"xl/{paths[value]}", b"")
            for sheet in ElementTree.fromstring(parts["xl/workbook.xml"]).iterfind(".//{*}sheet")
            for key, value in sheet.items()
            if key.endswith("}id")
        }, parts
