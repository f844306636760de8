"""Cells of workbooks that look blank or 0, and are errors or formulas with no result."""

import struct
import zipfile
from pathlib import Path

import pytest

from dmdtorch.errors import DmdWarning, InputError
from dmdtorch.io.readers import read_table


def with_results(path, *results, calculation=b'fullCalcOnLoad="1"'):
    """Give openpyxl's formulas saved results, as XlsxWriter does."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            content = content.replace(b"<v></v>", b"<v />")
            for result in results:
                content = content.replace(b"<v />", b"<v>%d</v>" % result, 1)
            archive.writestr(name, content.replace(b'fullCalcOnLoad="1"', calculation))
    return path


def test_a_zero_that_stands_in_for_a_result(workbook):
    rows = [[3, "=-A1"], ["=A1-3", 4]]
    for request in (b'fullCalcOnLoad="1"', b'calcMode="manual" calcOnSave="0"'):
        with pytest.raises(InputError, match="line 1, column 2: the formula was never calculated"):
            read_table(with_results(workbook(Data=rows), 0, 0, calculation=request))
    with pytest.warns(DmdWarning, match="line 2, column 1: the formula was never calculated"):
        read_table(with_results(workbook(Data=rows), -3, 0))
    calculated = with_results(workbook(Data=rows), -3, 0, calculation=b"")
    assert read_table(calculated).numbers().tolist() == [[3, -3], [0, 4]]


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        (
            'office:value-type="string" office:string-value="" calc:value-type="error">'
            "<text:p>#REF!</text:p>",
            "line 3, column 1: '#REF!'",
        ),
        (">", "line 3, column 1: the formula has no saved result"),
    ],
)
def test_ods(tmp_path, cell, message):
    twice = 'table:table-cell table:number-columns-repeated="2"'
    numbers = f'<{twice} office:value-type="float" office:value="7"/>'
    numbers = f'<table:table-row table:number-rows-repeated="2">{numbers}</table:table-row>'
    failed = f'<table:table-row><{twice} table:formula="of:=X" {cell}</table:table-cell>'
    sheets = {"Good": numbers, "Bad": f"{numbers}{failed}</table:table-row>"}
    tables = "".join(f'<table:table table:name="{k}">{v}</table:table>' for k, v in sheets.items())
    spaces = " ".join(f'xmlns:{name}="urn:{name}"' for name in ("office", "table", "text", "calc"))
    with zipfile.ZipFile(path := tmp_path / "a.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", f"<office:body {spaces}>{tables}</office:body>")
    assert read_table(path, sheet="Good").numbers().tolist() == [[7, 7], [7, 7]]
    with pytest.raises(InputError, match=message):
        read_table(path, sheet="Bad").numbers()


def formula(result):
    return struct.pack("<5H", 6, 25, 3, 1, 15) + result + bytes(6) + b"\3\0\x1e\1\0"


@pytest.mark.parametrize(
    ("record", "message"),
    [
        (struct.pack("<5H2B", 0x205, 8, 3, 1, 15, 7, 1), "line 4, column 2.*'#DIV/0!'"),
        (formula(b"\2\0\x17\0\0\0\xff\xff"), "line 4, column 2.*'#REF!'"),
        (formula(b"\3\0\0\0\0\0\xff\xff"), "line 4, column 2: the formula has no saved result"),
    ],
    ids=["error", "failed formula", "no result"],
)
def test_xls(write, record, message):
    # The record goes before the end of the sheet, and pushes out some of the padding after it.
    book = Path(__file__).with_name("payoffs.xls").read_bytes()
    end = book.rindex(b"\x0a\0\0\0" + bytes(64))
    path = write(book[:end] + record + b"\x0a\0\0\0" + book[end + 4 + len(record) :], "a.xls")
    with pytest.raises(InputError, match=message):
        read_table(path, header=True).numbers([1])
