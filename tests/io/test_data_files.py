import datetime

import numpy as np
import pytest

from dmdtorch.errors import InputError
from dmdtorch.io.readers import read_dataset, read_returns

PRICES = ["100,50", "110,45", "99,54"]
RETURNS = [[0.1, -0.1], [-0.1, 0.2]]
PEOPLE = "Age,City,Site,Sick\n31,Rome,10,yes\n45,Bern,2,no\n28,Rome,2.0,no\n"


@pytest.mark.parametrize("step", [1, -1], ids=["oldest first", "newest first"])
@pytest.mark.parametrize(
    "dates",
    [
        ["2023-12-29", "2024-01-02", "2024-01-03"],
        ["29.12.2023", "02.01.2024", "03.01.2024"],
        ["12/29/23", "1/2/24", "1/3/24"],
        ["01/02/2024", "01/03/2024", "01/04/2024"],
        ["Dec 29 2023", "Jan 2 2024", "Jan 3 2024"],
        ["Dec-23", "Jan-24", "Feb-24"],
        ["202312", "202401", "202402"],
        ["12/2023", "1/2024", "2/2024"],
        ["2023/12", "2024/01", "2024/02"],
        ["2023Q4", "2024Q1", "2024Q2"],
        ["1/2/2024 11:00 AM", "1/2/2024 12:00 PM", "1/2/2024 1:00 PM"],
        ["45289", "45293", "45294"],
    ],
    ids=lambda dates: dates[0],
)
def test_prices_are_put_in_order_of_time(write, dates, step):
    rows = [f"{date},{prices}" for date, prices in zip(dates, PRICES, strict=True)]
    returns = read_returns(write("\n".join(["Date,A,B", *rows[::step]])))
    np.testing.assert_allclose(returns.values, RETURNS)
    assert returns.names == ("A", "B")


def test_workbook_dates(workbook):
    rows = [[datetime.date(2024, 1, day), price] for day, price in [(3, 99), (2, 110), (1, 100)]]
    returns = read_returns(workbook(Prices=[["When", "A"], *rows]))
    np.testing.assert_allclose(returns.values, [[0.1], [-0.1]])


def test_returns_without_a_header(write):
    path = write("1.5,-2\n-0.5,3\n")
    returns = read_returns(path)
    assert (returns.values.tolist(), returns.names) == ([[1.5, -2], [-0.5, 3]], None)
    assert read_returns(path, columns=["2"]).values.tolist() == [[-2], [3]]


def test_an_unclear_kind_must_be_given(write):
    path = write("A\n1\n2\n1\n")
    with pytest.raises(InputError, match="`kind` option"):
        read_returns(path)
    assert read_returns(path, kind="prices").values.tolist() == [[1], [-0.5]]
    assert read_returns(path, kind="returns").values.tolist() == [[1], [2], [1]]


def test_blanks_name_every_column_and_can_be_left_out(write):
    path = write("day,A,B,C\n1,,100,20\n2,,110,NA\n3,30,99,20\n")
    message = r"A \(2, first on line 2\), C \(1, first on line 3\).*`columns` option"
    with pytest.raises(InputError, match=message):
        read_returns(path)
    np.testing.assert_allclose(read_returns(path, columns=["b"]).values, [[0.1], [-0.1]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,A\n2024-01-01,5\n2024-01-01,6\n2024-01-02,7", "line 3.*also the date of line 2"),
        ("date,A\n2024-01-01,5\n2024-01-02,6\nTotal,11", "line 4.*'Total' is not a date"),
        ("date,A\n01/03/2024,5\n02/02/2024,6\n03/01/2024,7", "which part is the day"),
        ("A\n5\n0\n7", "line 3.*not a positive price"),
        ("A\n5\n6", "too few periods"),
        ("A,note\n5,x\n6,y\n7,z", r"column 2 \('note'\).*`columns` option"),
    ],
)
def test_bad_prices(write, text, message):
    with pytest.raises(InputError, match=message):
        read_returns(write(text), kind="prices")


def test_dataset(write):
    data = read_dataset(write(PEOPLE), label="sick", group="SITE")
    assert data.feature_names == ("Age", "City=Bern", "City=Rome")
    assert data.features.tolist() == [[31, 0, 1], [45, 1, 0], [28, 0, 1]]
    assert (data.class_names, data.labels.tolist()) == (("no", "yes"), [1, 0, 0])
    assert (data.group_names, data.groups.tolist()) == (("2", "10"), [1, 0, 0])


def test_features_can_be_chosen_and_a_row_index_is_not_one(write):
    path = write(",a,b,y\n0,1,2,0\n1,3,4,1\n")
    assert read_dataset(path, label="y", group="y").features.tolist() == [[1, 2], [3, 4]]
    assert read_dataset(path, label="y", group="y", features=["b"]).features.tolist() == [[2], [4]]
    with pytest.raises(InputError, match="lists the label"):
        read_dataset(path, label="y", group="y", features=["y"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PEOPLE.replace("45", "old"), r"line 3, column 1 \('Age'\): 'old'"),
        (PEOPLE.replace("45", ""), "line 3, column 1.*blank"),
        (PEOPLE.replace("Bern", ""), "line 3, column 2.*blank"),
        (PEOPLE.replace("yes", "No"), "almost the same"),
        (PEOPLE.replace("yes", "no"), "at least two classes"),
        (PEOPLE.replace("Sick", "Sickly"), "Did you mean 'Sickly'"),
        (PEOPLE.replace("City", "Site"), "columns 2 and 3 are both named"),
        ("id,site,sick\n" + "".join(f"n{i},1,{i % 2}\n" for i in range(20)), "`features` option"),
    ],
)
def test_bad_datasets(write, text, message):
    with pytest.raises(InputError, match=message):
        read_dataset(write(text), label="sick", group="site")
