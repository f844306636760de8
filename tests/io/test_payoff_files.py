import numpy as np
import pytest

from dmdtorch.errors import InputError
from dmdtorch.io.readers import limits, read_payoffs, read_weights

MATRIX = [[5, -1, 3], [2, 7, 4]]
ROWS, COLUMNS = ("up", "down"), ("a", "b", "c")
NFG = 'NFG 1 R "A \\"small\\" game" { "Row" "Column" }\n'


@pytest.mark.parametrize(
    ("text", "rows", "columns"),
    [
        ("5,-1,3\n2,7,4", None, None),
        ("My game\n5 -1 3\n2 7 4", None, None),
        (",a,b,c\nup,5,-1,3\ndown,2,7,4", ROWS, COLUMNS),
        ("who,a,b,c\nup,5,-1,3\ndown,2,7,4", ROWS, COLUMNS),
        ("a b c\nup 5 -1 3\ndown 2 7 4", ROWS, COLUMNS),
        ("a,b,c\n5,-1,3\n2,7,4", None, COLUMNS),
        ("up,5,-1,3\ndown,2,7,4", ROWS, None),
        (",0,1,2\n0,5,-1,3\n1,2,7,4", ("0", "1"), ("0", "1", "2")),
        (",a,b,c\n0,5,-1,3\n1,2,7,4", ("0", "1"), COLUMNS),
        ("strategy,10,20,30\n8,5,-1,3\n9,2,7,4", ("8", "9"), ("10", "20", "30")),
    ],
)
def test_labels(write, text, rows, columns):
    payoffs = read_payoffs(write(text))
    assert payoffs.team1.tolist() == MATRIX
    assert (payoffs.row_names, payoffs.column_names, payoffs.team2) == (rows, columns, None)


@pytest.mark.parametrize(
    ("text", "matrix"), [("0", [[0]]), ("1,2", [[1, 2]]), ("1\n2", [[1], [2]]), ("x,2", [[2]])]
)
def test_smallest_games(write, text, matrix):
    assert read_payoffs(write(text)).team1.tolist() == matrix


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",5,6\n1,7,8\n4,3,3", "line 1, column 1: the cell is blank"),
        ("x,2\n3,4", "line 1, column 1: 'x'"),
        ("1,x\n3,4", "line 1, column 2: 'x'"),
        ("up,1,x\ndown,2,3", "line 1, column 3: 'x'"),
        ("0,1\n0.5,1.5\n2.5,3.5", "column numbers or payoffs"),
        ('"a" "b"\n"1" 5 6\n"2" 7 8', "a title, or a header"),
        (",a,b\nup,1,2\nTotal,1,2", "looks like a total"),
    ],
)
def test_doubtful_labels_are_refused(write, text, message):
    with pytest.raises(InputError, match=message):
        read_payoffs(write(text))


def test_workbook(workbook):
    payoffs = read_payoffs(workbook(Game=[[None, *COLUMNS], ["up", 5, -1, 3], ["down", 2, 7, 4]]))
    assert payoffs.team1.tolist() == MATRIX
    assert (payoffs.row_names, payoffs.column_names) == (ROWS, COLUMNS)


def test_nfg_payoff_form_varies_rows_fastest(write):
    path = write(NFG + "{ 2 3 }\n5 -4 2 -1 -1 2 7 -6 6/2 -2 4.0 -3", "game.nfg")
    assert read_payoffs(path).team1.tolist() == MATRIX


def test_nfg_outcome_form(write):
    names = '{ { "up" "down" } { "a" "b" "c" } } "note"\n'
    outcomes = '{ { "win" 1/2, -1/2 } { "" -3 3 } }\n1 2 0 1 2 2'
    payoffs = read_payoffs(write(NFG + names + outcomes, "game.txt"))
    assert payoffs.team1.tolist() == [[0.5, 0, -3], [-3, 0.5, -3]]
    assert (payoffs.row_names, payoffs.column_names) == (ROWS, COLUMNS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NFG + "{ 1 2 } 1 -1 2", "expected 4 payoffs.*found 3"),
        (NFG + "{ 1 2 } 1 -1 2 -2 3", "expected 4 payoffs.*found 5"),
        (NFG + "{ 1 2 } 1 -1 2 2", "not constant-sum"),
        (NFG + "{ 1 1 }\n1 x", "line 3: expected a finite number, found 'x'"),
        (NFG + '{ 1 1 } { { "" 1 -1 } } 2', "outcome number from 0 to 1"),
        (NFG + '{ 1 1 } { { "" 1', "the end of the file"),
        (NFG + "{ 999999 999999 } 1", "too large"),
        ('NFG 1 R "" { "a" "b" "c" } { 1 1 1 } 0 0 0', "3 players"),
    ],
)
def test_bad_nfg(write, text, message):
    with pytest.raises(InputError, match=message):
        read_payoffs(write(text, "game.nfg"))


def test_arrays(tmp_path):
    stack = np.arange(12, dtype=np.float32).reshape(2, 2, 3)
    np.save(tmp_path / "a.npy", np.asfortranarray(MATRIX))
    np.savez(tmp_path / "b.npz", stack)
    np.savez_compressed(tmp_path / "c.npz", team1=stack, team2=MATRIX)
    assert read_payoffs(tmp_path / "a.npy").team1.tolist() == MATRIX
    assert read_payoffs(tmp_path / "b.npz").team1.tolist() == stack.tolist()
    payoffs = read_payoffs(tmp_path / "c.npz")
    assert payoffs.team1.dtype == np.float64
    assert payoffs.team2.tolist() == [MATRIX]


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"team1": np.array([[None]])}, "pickled"),
        ({"team1": [[1j]]}, "complex"),
        ({"team1": [[1, np.nan]]}, r"team1: entry \[0, 1\] is nan"),
        ({"team1": [1]}, r"shape \[1\]"),
        ({"team1": np.zeros((0, 2))}, "empty"),
        ({"team1": MATRIX, "team_2": MATRIX}, "holds 'team1', 'team_2'"),
        ({"team1": MATRIX, "team2": np.transpose(MATRIX)}, "strategies as rows"),
    ],
)
def test_bad_arrays(tmp_path, arrays, message):
    np.savez(tmp_path / "game.npz", **arrays)
    with pytest.raises(InputError, match=message):
        read_payoffs(tmp_path / "game.npz")


@pytest.mark.parametrize(("side", "message"), [(10**6, "too large"), (100, "cut short")])
def test_a_declared_shape_is_checked_before_allocating(tmp_path, side, message):
    with (tmp_path / "game.npy").open("wb") as stream:
        header = {"descr": "<f8", "fortran_order": False, "shape": (side, side)}
        np.lib.format.write_array_header_1_0(stream, header)
    with pytest.raises(InputError, match=message):
        read_payoffs(tmp_path / "game.npy")


def test_an_archive_is_limited_by_what_it_expands_to(tmp_path, monkeypatch):
    np.savez_compressed(tmp_path / "game.npz", team1=np.zeros((100, 100)))
    monkeypatch.setattr(limits, "ARRAY_BYTES", 10_000)
    with pytest.raises(InputError, match="once unpacked"):
        read_payoffs(tmp_path / "game.npz")


WEIGHTS = {
    "team1": np.stack([np.eye(2), 1 - np.eye(2)]),
    "team2": np.eye(3),
    "cross1": np.full((2, 3), 1 / 3),
    "cross2": np.full((1, 3, 2), 1 / 2),
}


def test_fixed_weights_repeat_over_the_period(tmp_path):
    np.savez(tmp_path / "network.npz", **WEIGHTS)
    weights = read_weights(tmp_path / "network.npz")
    assert weights["team1"].tolist() == WEIGHTS["team1"].tolist()
    assert weights["team2"].tolist() == [np.eye(3).tolist()] * 2
    assert weights["cross2"].shape == (2, 3, 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"extra": [1]}, "Save exactly"),
        ({"team2": [1]}, r"team2 has shape \[1\]"),
        ({"cross1": np.ones((3, 2))}, r"cross1 has shape \[3, 2\].*\[2, 2, 3\]"),
        ({"cross1": np.ones((3, 2, 3))}, r"team1 has shape \[2, 2, 2\]"),
    ],
)
def test_bad_weights(tmp_path, change, message):
    np.savez(tmp_path / "network.npz", **(WEIGHTS | change))
    with pytest.raises(InputError, match=message):
        read_weights(tmp_path / "network.npz")
