"""Returns and data sets as data vendors and programs export them."""

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import dump_svmlight_file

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


@pytest.mark.parametrize(
    ("factors", "dates"),
    [
        ([1, 1, 100, 1, 1, 1], "2024-03-03.*2024-03-04"),
        ([1, 1, 1, 1, 1, 0.001], "2024-03-06"),
        ([2, 2, 2, 1, 1, 1], "2024-03-04"),
        ([1.5, 1, 1, 1, 1, 1], "2024-03-02"),
        ([1, 1, 1, 1, 8, 8], "2024-03-05"),
    ],
)
def test_splits_and_slips_of_the_unit_are_flagged_with_their_date(factors, dates):
    frame = PRICES.assign(OAK=PRICES.OAK * factors)[::-1]
    with pytest.warns(DmdWarning, match=f"'OAK' from .* on {dates}.*`jumps`"):
        dmd.io.load_portfolio(frame)
    assert len(read_returns(frame, jumps="keep").values) == 5
    steady = np.diff(factors) == 0
    np.testing.assert_allclose(read_returns(frame, jumps="drop").values, RETURNS[steady])


def test_a_crash_and_a_wild_asset_are_no_jumps():
    frame = PRICES.assign(OAK=PRICES.OAK * [1, 1, 1, 0.75, 0.75, 0.75], LOW=[9, 20, 14, 31, 12, 17])
    assert len(read_returns(frame, kind="prices").values) == 5


@pytest.mark.parametrize(
    "dates",
    [
        "date 202411 202412 202413",
        "date 20241130 20241231 20241331",
        "date 2024M11 2024M12 2024M13",
        "date 2024Q3 2024Q4 2024Q5",
        "date 2024-11 2024-12 2024-13",
        "month 11/2024 12/2024 13/2024",
        "year,month 2024,11 2024,12 2024,13",
    ],
)
def test_month_13(write, dates):
    rows = zip(dates.split(), ["A", 1.5, -0.5, 0.25], strict=True)
    with pytest.raises(InputError, match=r"line 4.* is not a (date|month)"):
        read_returns(write("\n".join(f"{date},{value}" for date, value in rows)))


def test_one_column_of_decimal_commas_is_flagged(write):
    with pytest.warns(DmdWarning, match="two columns.*`decimal`"):
        read_returns(path := write("Oak\n1,5\n-2,25\n0,75"), kind="returns")
    assert read_returns(path, decimal="comma").values.tolist() == [[1.5], [-2.25], [0.75]]


@pytest.mark.parametrize("zero_based", [True, False])
@pytest.mark.parametrize("queries", [None, [7, 7, 9, 9]])
def test_libsvm(tmp_path, zero_based, queries):
    features, labels = [[1.5, 0, -2], [0, 0, 0], [0, 0, 1e-7], [3, 0, 4]], [1, -1, -1, 1]
    options = {"zero_based": zero_based, "query_id": queries, "comment": "made: 1:2"}
    dump_svmlight_file(features, labels, str(path := tmp_path / "a"), **options)
    found = read_dataset(path, label="label", group="group")
    assert (found.features.tolist(), found.labels.tolist()) == (features, [1, 0, 0, 1])
    assert found.groups.tolist() == ([0, 0, 1, 1] if queries else [1, 0, 0, 1])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 1:2 99999999999:1", "too large: 99,999,999,999 features"),
        ("1 2:2 2:3", "line 3: a feature is listed twice"),
        ("1 1:2 3", "line 3: not a label followed by"),
        ("1,2 1:2", "line 3: several labels"),
        ("1 1:x", "line 3, attribute 'feature 1': 'x'"),
    ],
)
def test_bad_libsvm(write, line, message):
    with pytest.raises(InputError, match=message):
        dmd.io.load_robust_learning(write(f"+1 1:3 2:1\n-1 1:2\n{line}"))
