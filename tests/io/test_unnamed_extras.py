"""What stands beside the data with no name that gives it away."""

import pytest

import dmdtorch as dmd
from dmdtorch.errors import DmdWarning, InputError
from dmdtorch.io.readers.hidden_cells import xlsb_has_errors


def test_a_total_in_any_language_is_flagged(write):
    plants = "name,cost,pmax\nA,10,50\nB,21,70\nC,35,80\n"
    assert len(dmd.io.load_dispatch(write(plants + "D,66,90\n"), load=100).names) == 4
    with pytest.warns(DmdWarning, match="line 5 is the sum of the others"):
        dmd.io.load_dispatch(write(plants + "Yhteensä,66,200\n"), load=100)


def test_probabilities_beside_a_bare_table_are_flagged(write):
    with pytest.warns(DmdWarning, match="the last column may be part of a solution"):
        dmd.io.load_matrix(write("3,-1,0.4\n-2,4,0.6\n"))


def test_month_thirteen_after_a_dot_is_refused(write):
    def returns(*dates):
        rows = (f"{date},0.0{n % 3},0.0{n * n % 7}\n" for n, date in enumerate(dates))
        return write("date,a,b\n" + "".join(rows))

    dmd.io.load_portfolio(
        returns("2024.00", "2024.08", "2024.17", "2024.25"), kind="returns", agents=1
    )
    with pytest.raises(InputError, match=r"2024\.13.* has no month"):
        dmd.io.load_portfolio(
            returns("2024.10", "2024.11", "2024.12", "2024.13"), kind="returns", agents=1
        )


def test_errors_are_found_among_the_records_of_a_binary_sheet():
    # Record 145 with 131 bytes that look like error records, and then a number.
    sheet = b"\x91\x01\x83\x01" + b"\x03" * 131 + b"\x05\x10" + b"\x0b" * 16
    assert not xlsb_has_errors(sheet)
    assert xlsb_has_errors(sheet + b"\x03\x09" + bytes(8) + b"\x07")
