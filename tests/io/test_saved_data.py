"""Returns and data sets as data vendors and programs export them."""

import numpy as np
import pandas as pd
import pytest

import dmdtorch as dmd
from dmdtorch.errors import DmdWarning, InputError
from dmdtorch.io.readers import read_dataset, read_returns

DAYS = pd.date_range("2024-03-01", periods=6, name="Date")
PRICES = pd.DataFrame(
    {"OAK": [50.5, 51.25, 50.75, 52.5, 53.25, 52.75], "LOW": [20.1, 20.4, 20.3, 19.9, 20.2, 20.6]},
    DAYS,
)
RETURNS = PRICES.values[1:] / PRICES.values[:-1] - 1
FIELDS = {"Close": PRICES, "High": PRICES + 1, "Low": PRICES - 1, "Volume": 0 * PRICES + 10**6}
QUOTES = pd.concat(FIELDS, axis=1, names=["Price", "Ticker"])
SECONDS = DAYS.as_unit("s").astype("int64")
MONTHLY = ",Oak,Elm\n202311,1.5,-0.5\n202312,-2.5,0.25\n202401,0.75,1.25\n"
MONTHS = [[1.5, -0.5], [-2.5, 0.25], [0.75, 1.25]]
EXPORTS = {
    "seconds": PRICES.set_axis(SECONDS.rename("t"))[::-1],
    "milliseconds": PRICES.set_axis((1000 * SECONDS).rename(None))[::-1],
    "two times": PRICES.assign(unix=SECONDS)[::-1],
    "years": PRICES.set_axis(pd.Index(range(2015, 2021), name="Jahr"))[::-1],
    "fields": QUOTES,
    "by ticker": QUOTES.swaplevel(axis=1),
    "closes": QUOTES[["Close"]],
    "dotted": QUOTES.set_axis([f"{t}.{field}" for field, t in QUOTES], axis=1),
    "long": QUOTES.stack().reset_index("Ticker"),
    "melted": PRICES.reset_index().melt("Date"),
}


@pytest.mark.parametrize("export", EXPORTS)
@pytest.mark.parametrize("form", ["frame", "csv", "parquet", "xlsx"])
def test_exported_prices(tmp_path, export, form):
    source = frame = EXPORTS[export]
    if form != "frame":
        source = tmp_path / f"prices.{form}"
        getattr(frame, f"to_{form.replace('xlsx', 'excel')}")(source)
    found = read_returns(source)
    assert found.names == ("OAK", "LOW")
    np.testing.assert_allclose(found.values, RETURNS)


def test_columns_pick_tickers_among_fields():
    np.testing.assert_allclose(read_returns(QUOTES, columns=["low"]).values, RETURNS[:, 1:])


@pytest.mark.parametrize("flat", [True, False])
def test_one_stocks_fields_are_not_assets(write, flat):
    path = write(QUOTES.xs("OAK", axis=1, level=1, drop_level=flat).to_csv())
    with pytest.raises(InputError, match=r"not 4 assets.*`columns` option to \['Close'\]"):
        read_returns(path)
    np.testing.assert_allclose(read_returns(path, columns=["Close"]).values, RETURNS[:, :1])


@pytest.mark.parametrize("header", ["7203,6758", "0,1", "000001,000002"])
def test_numbers_as_a_header_must_be_declared(write, header):
    path = write(f"{header}\n1.5,-0.5\n-2.5,0.25\n0.75,1.25")
    with pytest.raises(InputError, match="`header` option"):
        read_returns(path)
    assert read_returns(path, header=True).values.tolist() == MONTHS
    assert len(read_returns(path, header=False, kind="returns").values) == 4
    assert read_returns(write(MONTHLY.replace("Oak,Elm", header))).values.tolist() == MONTHS


@pytest.mark.parametrize("code", ["-99.99", "-999", "9999", "-66"])
def test_codes_for_missing_returns(write, code):
    path = write(f"{MONTHLY}202402,0.5,{code}\n")
    with pytest.raises(InputError, match=rf"Elm \(1 written as {code}.*`missing` option"):
        read_returns(path)
    assert read_returns(path, missing="drop").values.tolist() == MONTHS
    assert read_returns(path, missing="keep").values[-1, 1] == float(code)


def test_a_number_like_a_code_among_its_like_is_a_number(write):
    found = read_returns(write("A,B\n999,-99\n990,120\n1004,-80"), kind="returns")
    assert found.values[0].tolist() == [999, -99]


@pytest.mark.parametrize(
    "between", ["\nAnnual\n,Oak,Elm\n", "\n,Oak,Elm\n", "Annual factors\n,Oak,Elm\n"]
)
def test_the_first_of_several_tables(write, between):
    path = write(f"Monthly, in %\n\n{MONTHLY}{between}2022,9,-8\n2023,-7,6\n\nCopyright 2024\n")
    with pytest.warns(DmdWarning, match="first of 2 tables.*`table` option"):
        assert read_returns(path).values.tolist() == MONTHS
    assert read_returns(path, table=2).values.tolist() == [[9, -8], [-7, 6]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{MONTHLY}2023,9,8\n", "monthly or the annual"),
        (f"{MONTHLY}\n2020,9,8\n2021,1,2\n2022,3,4\n2023,5,6\n", "monthly or the annual"),
        (MONTHLY + MONTHLY, "line 5: the header again"),
        (PRICES.T.to_csv(), "dates run along a row"),
    ],
)
def test_tables_that_are_not_one_history(write, text, message):
    with pytest.raises(InputError, match=message):
        read_returns(write(text))


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (PRICES[["OAK"]].assign(h=PRICES.OAK + 1, l=PRICES.OAK - 1, c=PRICES.OAK), "open, high"),
        (PRICES.assign(Total=PRICES.sum(axis=1)), "'Total' is taken as an asset"),
        (PRICES.set_axis(pd.Index(range(45352, 45358), name="When")).reset_index(), "be dates"),
        (
            PRICES.set_axis([*pd.date_range("2019", "2021", freq="YS"), *DAYS[:3]]),
            "one frequency",
        ),
    ],
)
def test_doubtful_histories_are_flagged(frame, message):
    with pytest.warns(DmdWarning, match=message):
        read_returns(frame)


PEOPLE = pd.DataFrame(
    {
        "age": [(7 * i) % 31 + 20 for i in range(24)],
        "sex": ["f", "m"] * 12,
        "town": ["Ulm", "Ulm", "Aue"] * 8,
        "label": [0] * 12 + [1] * 12,
    }
)


@pytest.mark.parametrize("name", ["id", "PassengerId", "row_id", "No.", "rownames", "Unnamed: 0"])
def test_identifiers_are_not_features(name):
    found = read_dataset(PEOPLE.assign(**{name: range(1, 25)}), label="label", group="sex")
    assert found.feature_names == ("age", "town=Aue", "town=Ulm")
    assert f"{name!r} left out" in found.readings[1]


@pytest.mark.parametrize("numbers", [range(24), range(1000, 1240, 10)])
def test_a_column_that_counts_is_flagged_unless_chosen(numbers):
    frame = PEOPLE.assign(n=numbers)
    with pytest.warns(DmdWarning, match="'n' may identify.*`features` option"):
        read_dataset(frame, label="label", group="sex")
    assert read_dataset(frame, label="label", group="sex", features="n").features.shape == (24, 1)


def test_a_measurement_as_the_label():
    with pytest.warns(DmdWarning, match="like a measurement.*`label`"):
        read_dataset(PEOPLE.assign(label=np.arange(24) // 1.5 * 0.37), label="label", group="sex")


def test_every_column_with_holes_is_named_and_rows_can_be_dropped():
    frame = PEOPLE.astype(object)
    frame.loc[[1, 2], "age"], frame.loc[3, "age"], frame.loc[[3, 20], "town"] = None, -999, ""
    with pytest.raises(InputError, match=r"age \(3.*town \(2.*20 complete rows"):
        read_dataset(frame, label="label", group="sex")
    game = dmd.io.load_robust_learning(frame, group="sex", missing="drop", holdout=0)
    assert sorted(game.training.features[:, 0].tolist()) == sorted(PEOPLE.age.drop([1, 2, 3, 20]))
    assert "4 of 24 rows dropped" in game.readings[1]


def test_group_columns_combine():
    found = read_dataset(PEOPLE, label="label", group=["sex", "town"])
    assert found.feature_names == ("age",)
    assert [found.group_names[g] for g in found.groups] == list(PEOPLE.sex + " / " + PEOPLE.town)


@pytest.mark.parametrize("header", [True, False])
def test_columns_by_position(write, header):
    found = read_dataset(write(PEOPLE.to_csv(header=header, index=False)), label=4, group=2)
    assert found.features[:, 0].tolist() == list(PEOPLE.age)
    assert found.labels.tolist() == list(PEOPLE.label)
