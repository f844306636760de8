import zipfile
from functools import partial

import pytest

from dmdtorch.errors import InputError
from dmdtorch.io import readers
from dmdtorch.io.readers import limits, read_table
from dmdtorch.io.readers.cells import parse_number

CLEAN = "name,cost,gain\nZürich,1.5,-2\nBern,1250.25,4\n"
SPELLINGS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decomposed": CLEAN.replace("ü", "u\u0308"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "spaces, decimal commas": CLEAN.replace(",", " ").replace(".", ","),
    "semicolons": "name;cost;gain\nZürich;1,5;-2\nBern;1.250,25;4\n",
    "declared": "sep=;\n" + CLEAN.replace(",", ";"),
    "quoted": 'name,cost,gain\n"Zürich","1,5",-2\n"Bern","1250,25",4',
    "title": "Costs, by city\n\n" + CLEAN,
    "padded title": "Costs,,\n,,\n" + CLEAN,
    "comments": "# made by hand\n" + CLEAN + "# end\n",
    "commented header": "# " + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "stray spaces": CLEAN.replace(",", " , "),
    "margins": "".join(f",{line},\n" for line in CLEAN.splitlines()),
    "upper case": CLEAN.replace("name,cost", "NAME,Cost"),
}
READERS = [
    readers.read_table,
    readers.read_payoffs,
    readers.read_topology,
    readers.read_weights,
    readers.read_returns,
    partial(readers.read_arcs, detection=1),
    partial(readers.read_dataset, label="y", group="g"),
]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_ordinary_spellings_read_alike(write, spelling):
    table = read_table(write(SPELLINGS[spelling]))
    assert table.texts(table.find("name")) == ["Zürich", "Bern"]
    assert table.numbers([table.find("cost"), 2]).tolist() == [[1.5, -2], [1250.25, 4]]


@pytest.mark.parametrize(
    ("cell", "value"),
    {
        **{"1,234.5": 1234.5, "1 234": 1234, "1'234": 1234, "−2": -2, "(5)": -5, "-$4": -4},
        **{"50 %": 0.5, "3/4": 0.75, "1E-3": 0.001, ".5": 0.5},
        **dict.fromkeys(["1/0", "1e999", "nan", "1_000", "1,23", "0,123", ""]),
    }.items(),
)
def test_numerals(cell, value):
    assert parse_number(cell) == value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Title\n\na,b\n1,2\n3,\n", r"line 5, column 2 \('b'\): the cell is blank"),
        ("1,2\n3,oops\n", "line 2, column 2: 'oops'"),
        ("1,,2\n3,,4\n", "line 1, column 2: the cell is blank"),
        ("1\t\t2\n3\t4\t5\n", "line 1, column 2: the cell is blank"),
        ("1 2\n#REF! 4\n5 6\n", "line 2, column 1: '#REF!'"),
        ("1,2\n3,4\n5\n", "line 3: 1 cell, but other rows have 2"),
        ("1,2\n3,4,5\n6,7\n", "line 2: 3 cells"),
        ('1,2\n3,4\n5,"6\n7,8\n', "line 3: a quotation mark"),
        ("1,5;2\n3.5;4\n", "line 2, column 1.*different decimal marks"),
        ("a,b\n", "no rows of data"),
        ("<!DOCTYPE html>\n<p>", "web page"),
    ],
)
def test_errors_name_the_place(write, text, message):
    with pytest.raises(InputError, match=message):
        read_table(write(text)).numbers()


def test_decimal_option_settles_an_ambiguous_number(write):
    path = write("1.234;2\n3;4\n")
    with pytest.raises(InputError, match="`decimal` option"):
        read_table(path).numbers()
    assert read_table(path, decimal="point").numbers()[0, 0] == 1.234
    assert read_table(path, decimal=",").numbers()[0, 0] == 1234
    assert read_table(write("1,5\n2,5\n"), decimal=",").numbers().tolist() == [[1.5], [2.5]]


def test_encoding_option_settles_a_foreign_code_page(write):
    path = write("city,n\nМосква,1\n".encode("cp1251"))
    with pytest.raises(InputError, match=r"line 2.*`encoding` option"):
        read_table(path)
    assert read_table(path, encoding="cp1251").texts(0) == ["Москва"]
    with pytest.raises(InputError, match="unknown encoding"):
        read_table(path, encoding="klingon")


@pytest.mark.parametrize("read", READERS)
def test_every_reader_refuses_what_is_no_data(read, write, tmp_path):
    for path, message in [
        (tmp_path / "absent.csv", "no such file"),
        (tmp_path, "a folder"),
        (write(b"", "empty.csv"), "empty"),
        (write(bytes(range(256)), "junk.csv"), "binary|damaged"),
        (write(b"PK\x03\x04abc", "cut.xlsx"), "damaged"),
    ]:
        with pytest.raises(InputError, match=f"{path.name}.*({message})"):
            read(path)


@pytest.mark.parametrize("limit", ["TEXT_BYTES", "TABLE_CELLS"])
def test_large_text_is_refused(write, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 5)
    with pytest.raises(InputError, match=r"too large.*the limit is 5"):
        read_table(write(CLEAN))


def test_workbook_numbers_ignore_the_decimal_mark_of_its_text(workbook):
    path = workbook(Data=[["Title"], [], [None, "a", "b"], [None, 1.234, "2,5"]])
    table = read_table(path)
    assert table.numbers().tolist() == [[1.234, 2.5]]
    assert table.where(0, 1).endswith("line 4, column 3 ('b')")


def test_a_sheet_must_be_chosen_among_several(workbook):
    path = workbook(First=[[1]], Second=[[2]])
    with pytest.raises(InputError, match=r"'First', 'Second'.*`sheet` option"):
        read_table(path)
    assert read_table(path, sheet="second").numbers().tolist() == [[2]]
    with pytest.raises(InputError, match="Did you mean 'First'"):
        read_table(path, sheet="Frist")


def rewrite(path, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content.replace(old, new))


def test_formulas_need_a_saved_result(workbook):
    path = workbook(Data=[[1], ["=A1+1"]])
    with pytest.raises(InputError, match="line 2, column 1: the formula has no saved result"):
        read_table(path)
    rewrite(path, b"<v></v>", b"<v />")
    rewrite(path, b"<v />", b"<v>2</v>")
    assert read_table(path).numbers().tolist() == [[1], [2]]


def test_workbook_guards(workbook, monkeypatch):
    path = workbook(Data=[[1]])
    rewrite(path, b"<worksheet", b'<!DOCTYPE w [<!ENTITY e "1">]><worksheet')
    with pytest.raises(InputError, match="XML entities"):
        read_table(path)
    path = workbook(Data=[[1]])
    monkeypatch.setattr(limits, "WORKBOOK_BYTES", path.stat().st_size)
    with pytest.raises(InputError, match="once unpacked"):
        read_table(path)
