"""Read one sheet of an .xlsx workbook as rows of text."""

import datetime
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from dmdtorch.errors import InputError
from dmdtorch.io.readers import limits
from dmdtorch.io.readers.archive import open_archive, reading
from dmdtorch.io.readers.delimited import Row
from dmdtorch.io.readers.names import choices, listing, matches
from dmdtorch.io.readers.numerals import Stored

_EXCEL_ROWS = 2**20


def read_sheet(file: Path, sheet: str | int | None) -> list[Row]:
    """The rows that are not empty, all of one length. A formula gives its saved result."""
    with reading(file, ".xlsx"):
        _check_archive(file)
        with _open(file, results=False) as book:
            title = _choose(file, book, sheet)
            rows = list(_rows(file, book[title]))
        formulas = [
            (line, i) for line, cells in rows for i, cell in enumerate(cells) if cell[:1] == "="
        ]
        if formulas:
            with _open(file, results=True) as book:
                rows = list(_rows(file, book[title]))
                _check_results(file, formulas, book[title], dict(rows))
    width = max((len(row.cells) for row in rows), default=0)
    limits.check_size(str(file), width * len(rows), limits.TABLE_CELLS, "cells")
    return [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]


def _check_archive(file: Path) -> None:
    with open_archive(file, limits.WORKBOOK_BYTES) as archive:
        if "[Content_Types].xml" not in archive.namelist():
            raise InputError(
                f"{file}: a zip archive, but not an .xlsx workbook. Save the table as .xlsx or CSV."
            )
        for member in archive.infolist():
            with archive.open(member) as stream:
                start = stream.read(2**16).replace(b"\0", b"")
            if b"<!ENTITY" in start:
                raise InputError(
                    f"{file}: the workbook declares XML entities, which are not read. Save it "
                    "again from a spreadsheet program."
                )


@contextmanager
def _open(file: Path, *, results: bool) -> Iterator[Any]:
    import openpyxl

    # Given a stream, openpyxl does not insist on the file's extension.
    with file.open("rb") as stream, warnings.catch_warnings():
        # Its warnings are about styles and extensions, which carry no data.
        warnings.simplefilter("ignore")
        book = openpyxl.load_workbook(stream, read_only=True, data_only=results, keep_links=False)
        with closing(book):
            yield book


def _choose(file: Path, book: Any, sheet: str | int | None) -> str:
    titles: list[str] = [page.title for page in book.worksheets]
    if sheet is None:
        visible = [page for page in book.worksheets if page.sheet_state == "visible"]
        filled = [page.title for page in visible if next(_rows(file, page), None)]
        if len(filled) > 1:
            raise InputError(
                f"{file}: several sheets hold data ({listing(filled)}). Name one with the "
                "`sheet` option."
            )
        return (filled or titles)[0]
    if found := matches(str(sheet), titles):
        return titles[found[0]]
    if isinstance(sheet, int) and 1 <= sheet <= len(titles):
        return titles[sheet - 1]
    raise InputError(f"{file}: no sheet is named {sheet!r}. {choices(str(sheet), titles)}")


def _rows(file: Path, page: Any) -> Iterator[Row]:
    # Some programs state a wrong extent, which openpyxl would cut or pad the sheet to.
    page.reset_dimensions()
    count = 0
    for line, values in enumerate(page.iter_rows(values_only=True), 1):
        count += len(values)
        limits.check_size(str(file), count, limits.TABLE_CELLS, "cells or more")
        limits.check_size(str(file), line, _EXCEL_ROWS, "rows or more")
        cells = [_text(value) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(line, cells)


def _text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored(repr(value).removesuffix(".0"))
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if hasattr(value, "ref"):
        # An array formula comes as an object.
        return "="
    return unicodedata.normalize("NFC", str(value)).strip()


def _check_results(
    file: Path, formulas: list[tuple[int, int]], page: Any, rows: dict[int, list[str]]
) -> None:
    """Refuse formulas that were never calculated: a row of them would pass for an empty row."""
    blank = {(line, i) for line, i in formulas if not any(rows.get(line, [])[i : i + 1])}
    if not blank:
        return
    for line, cells in enumerate(page.iter_rows(), 1):
        for i, cell in enumerate(cells):
            # A formula whose result is empty text is typed as text.
            if (line, i) in blank and cell.data_type == "n":
                raise InputError(
                    f"{file}, line {line}, column {i + 1}: the formula has no saved result. Open "
                    "the workbook in a spreadsheet program and save it."
                )
