"""Each format gives the same table, and one that is not read is named."""

import bz2
import gzip
import io
import lzma
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch
from scipy import sparse

from dmdtorch.errors import DmdWarning, InputError
from dmdtorch.io.readers import limits, read_payoffs, read_table

MATRIX = [[5, -1, 3], [2, 7, 4]]
FRAME = pd.DataFrame(MATRIX, ["up", "down"], ["a", "b", "c"])
TEXT = FRAME.to_csv().encode()


def save_ods(path):
    cell = '<table:table-cell office:value-type="float" office:value="{}"/>'
    rows = "".join(
        f"<table:table-row>{''.join(map(cell.format, row))}</table:table-row>" for row in MATRIX
    )
    space = 'xmlns:{0}="urn:oasis:names:tc:opendocument:xmlns:{0}:1.0"'.format
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", f"<manifest:manifest {space('manifest')}/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {space('office')} {space('table')}><office:body>"
            f'<office:spreadsheet><table:table table:name="Game">{rows}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )


def save_strict(path):
    FRAME.to_excel(usual := io.BytesIO())
    with zipfile.ZipFile(usual) as before, zipfile.ZipFile(path, "w") as after:
        for name in before.namelist():
            text = before.read(name).decode()
            for part in ("spreadsheetml", "officeDocument"):
                text = text.replace(
                    f"schemas.openxmlformats.org/{part}/2006", f"purl.oclc.org/ooxml/{part}"
                )
            after.writestr(name, text)


SAVERS = {
    "a.csv.gz": lambda path: path.write_bytes(gzip.compress(TEXT)),
    "a.csv.bz2": lambda path: path.write_bytes(bz2.compress(TEXT)),
    "fast.csv.bz2": lambda path: path.write_bytes(bz2.compress(TEXT, 1)),
    "a.csv.xz": lambda path: path.write_bytes(lzma.compress(TEXT)),
    "a.xls": lambda path: path.write_bytes(Path(__file__).with_name("payoffs.xls").read_bytes()),
    "a.ods": save_ods,
    "strict.xlsx": save_strict,
    "a.parquet": FRAME.to_parquet,
    "a.jsonl": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "a.mat": lambda path: scipy.io.savemat(path, {"A": MATRIX, "note": "mine", "n": 2}),
    "old.mat": lambda path: scipy.io.savemat(path, {"A": np.array(MATRIX, float)}, format="4"),
    "dense.mtx": lambda path: scipy.io.mmwrite(path, np.array(MATRIX)),
    "sparse.mtx": lambda path: scipy.io.mmwrite(path, sparse.coo_array(MATRIX)),
}


@pytest.mark.parametrize("name", SAVERS)
def test_formats(tmp_path, name):
    SAVERS[name](path := tmp_path / name)
    assert read_payoffs(path).team1.tolist() == MATRIX
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 5])
    with pytest.raises(InputError, match=name):
        read_payoffs(path)


@pytest.mark.parametrize(
    ("frame", "rows"),
    [
        (FRAME, ("up", "down")),
        (FRAME.reset_index(), ("up", "down")),
        (FRAME.set_axis([10, 20]).astype("Float64"), ("10", "20")),
        (FRAME.reset_index(drop=True), None),
        (pd.DataFrame(MATRIX), None),
    ],
)
def test_frames(frame, rows):
    found = read_payoffs(frame)
    assert (found.team1.tolist(), found.row_names) == (MATRIX, rows)


def test_numbers_keep_every_digit(write):
    values = np.random.default_rng(0).normal(size=(40, 5)) * 10.0 ** np.arange(-20, 30, 10)
    for source in (frame := pd.DataFrame(values).add_prefix("c"), write(frame.to_csv(index=False))):
        assert np.array_equal(read_table(source).numbers(), values)


def test_the_table_option_picks_an_array(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"A": MATRIX, "B": np.ones((2, 2, 2))})
    with pytest.raises(InputError, match=r"'A', 'B'.*`table` option"):
        read_payoffs(path)
    assert read_payoffs(path, table="A").team1.tolist() == MATRIX
    with pytest.warns(DmdWarning, match="first axis"):
        read_payoffs(path, table="B")


def torch_file():
    torch.save(torch.zeros(2), stream := io.BytesIO())
    return stream.getvalue()


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (pickle.dumps(MATRIX), "pickle"),
        (pickle.dumps(MATRIX, 0), "pickle"),
        (gzip.compress(pickle.dumps(MATRIX)), "pickle"),
        (torch_file(), "pickle"),
        (b"MATLAB 7.3 MAT-file", "-v7"),
        (b"\x89HDF\r\n", "HDF5"),
        (gzip.compress(b"X\n\0\0\0\3"), "an R"),
        (b"% flowers\n@RELATION iris\n", "ARFF"),
        (b"*Vertices 3\n", "Pajek"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_format_that_is_not_read_is_named(write, content, name):
    with pytest.raises(InputError, match=name) as caught:
        read_payoffs(write(content, "data.bin"))
    assert "`encoding`" not in str(caught.value)


def test_limits_count_what_a_file_expands_to(write, workbook, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "TEXT_BYTES", 2000)
    monkeypatch.setattr(limits, "TABLE_CELLS", 100)
    pd.DataFrame({"a": np.zeros(101)}).to_parquet(tmp_path / "long.parquet")
    for path in (
        write(gzip.compress(b"1" * 2001), "a.gz"),
        write("1 " * 101, "a.txt"),
        write("%%MatrixMarket matrix coordinate real general\n99999 99999 1\n1 1 1", "a.mtx"),
        workbook(Data=[[1], *[[]] * 10, [None] * 10 + [1]]),
        tmp_path / "long.parquet",
    ):
        with pytest.raises(InputError, match="too large"):
            read_payoffs(path)


def test_a_row_of_error_values_is_not_an_empty_row(workbook):
    with pytest.raises(InputError, match="line 2, column 1: '#DIV/0!'"):
        read_payoffs(workbook(Data=[[1, 2], ["#DIV/0!", "#N/A"], [3, 4]]))


def test_the_parsers_wait_for_a_file():
    script = "import sys, dmdtorch; dmdtorch.io.load_matrix(None); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"pandas", "pyarrow", "python_calamine", "scipy.io"} & set(loaded)
