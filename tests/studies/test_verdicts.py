"""From curves to verdicts."""

import csv

import numpy as np
import pytest

from dmdtorch.studies import report
from dmdtorch.studies.curves import Curve, ascending
from dmdtorch.studies.findings import Claim

ROUNDS = np.geomspace(10, 10_000, 61)


def claim(*passed):
    return Claim("Fig. 0", "it works", "a test", "some numbers", np.array(passed))


@pytest.mark.parametrize(
    ("passed", "verdict"),
    [
        ([True], "holds"),
        ([False], "fails"),
        ([True] * 5, "holds (5/5 seeds)"),
        ([True] * 4 + [False], "mixed (4/5 seeds)"),
        ([False] * 5, "fails (0/5 seeds)"),
    ],
)
def test_a_claim_holds_only_on_every_seed(passed, verdict):
    assert claim(*passed).verdict == verdict
    assert report.table([claim(*passed)]).startswith(verdict)


def test_failures_are_counted_and_their_seeds_named(tmp_path):
    claims = [claim(True), claim(False, True, False), claim(False), claim(False, False)]
    assert "hold: 1; on some seeds only: 1; that fail: 2." in report.tally(claims)
    report.save_claims({"study": claims}, tmp_path)
    rows = csv.DictReader((tmp_path / "claims.csv").read_text().splitlines())
    assert [row["failing_seeds"] for row in rows] == ["", "0 2", "0", "0 1"]


def test_the_slope_is_fitted_to_the_last_decade_of_each_seed():
    kinked = np.minimum(ROUNDS, 500**0.75 * ROUNDS**0.25)
    slopes = Curve.of(ROUNDS, [3 * ROUNDS**-0.5, kinked, 5000 - ROUNDS]).slope()
    assert slopes == pytest.approx([-0.5, 0.25, np.nan], nan_ok=True)


@pytest.mark.parametrize(
    ("values", "falls", "vanishes"),
    [
        (ROUNDS**-0.5, True, True),
        (abs(np.sin(ROUNDS)) / ROUNDS, True, True),
        (np.maximum(ROUNDS**-8, 1e-16), True, True),
        (ROUNDS**-0.15, True, False),
        (ROUNDS**-0.05, False, False),
        (0.001 + ROUNDS**-2, False, False),
        (abs(np.sin(ROUNDS)), False, False),
        (ROUNDS * np.nan, False, False),
    ],
    ids=["decay", "swings", "rounding", "slow", "too slow", "floor", "circles", "nan"],
)
def test_trends(values, falls, vanishes):
    curve = Curve.of(ROUNDS, values)
    assert (curve.falls().tolist(), curve.vanishes().tolist()) == ([falls], [vanishes])


def test_an_order_is_strict_and_judged_seed_by_seed():
    values = np.array([[1, 1, 1, 1], [2, 1, 3, np.nan], [3, 2, 2, 3]])
    assert ascending(values).tolist() == [True, False, False, False]


def test_a_curve_is_never_read_ahead_of_its_budget():
    curve = Curve.of([10, 20, 30], [[3, 2, 1], [6, 5, 4], [9, 8, 7]])
    assert curve.at(np.array([29, 30, 9])).tolist() == [2, 4, np.inf]
    assert curve.reaches(5).tolist() == [10, 20, np.inf]
