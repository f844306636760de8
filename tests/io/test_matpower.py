"""MATPOWER's cases, as text and as .mat files."""

import gzip

import numpy as np
import pytest
import scipy.io

import dmdtorch as dmd
from dmdtorch.errors import DmdWarning, InputError
from dmdtorch.io.readers import limits, read_generators

CASE = """function mpc = valley
%VALLEY  Four buses; it's made up. mpc.gen = [];
mpc.version = '2';
mpc.baseMVA = 100;
%% bus  type  Pd  Qd  Gs
mpc.bus = [
    1  3  40    5  0;
    2  1  5e1   5  0;  % the town's [main] bus
    7  2  -10   0  0;
    9  4  1000  0  0;
];
mpc.gen = [
    1  0  0  Inf  -Inf  1  100   1  60   10;
    7  0  0  9    -9    1  100   1  100  0;
    2  0  0  9    -9    1  100  -1  100  20;
    9  0  0  9    -9    1  100   1  100  0;
];
mpc.branch = [1 2 0.01 0.1 0 0; 2 7 0.01 0.1 0 0];
mpc.gencost = [
    2  900  0  3  0.5  10  7;
    2  0    0  2  40   3   0;
    2  0    0  3  0    1   500;
    2  0    0  1  500  0   0;
];
mpc.bus_name = {'Mill; 100%'; 'St John''s ]'; 'c'; 'd'};
"""
# Quadratic, linear, constant, low and high. One generator is off, and one is on an isolated bus.
TERMS = [[0.5, 10, 7, 10, 60], [0, 40, 3, 0, 100]]
ARRAYS = {
    "bus": [[1, 3, 40], [2, 1, 40]],
    "gen": [[1, 0, 0, 0, 0, 1, np.nan, 1, 100, 0]],
    "gencost": [[2, 0, 0, 3, 0.5, 10, 7]],
}


def terms(path, **options):
    fleet = read_generators(path, **options)
    return np.c_[fleet.quadratic, fleet.linear, fleet.constant, fleet.low, fleet.high].tolist()


def test_a_case_is_dispatched_for_its_buses_demand(write):
    game = dmd.io.load_dispatch(path := write(CASE, "valley.m"))
    # The first generator's marginal cost, p + 10, meets the second's 40 at p = 30.
    result = dmd.solve(game)
    assert result.x.tolist() == pytest.approx([30, 50], abs=1e-5)
    assert result.value == pytest.approx(450 + 300 + 7 + 2000 + 3)
    assert "line limits are not modelled" in game.readings[1]
    assert (game.load, dmd.io.load_dispatch(path, load=25).load) == (80, 25)


def test_private_outputs(write):
    path = write(
        CASE.replace("100   1  100  0;\n    2", "100   0  100  0;\n    2").replace("-1 ", "1 ")
    )
    game = dmd.io.load_dispatch(path, load=115, private=True)
    result = dmd.solve(game)
    assert (game.names, result.x.shape) == (("generator 1", "generator 3"), (2, 1))
    assert game.outputs(result.x).tolist() == pytest.approx([15, 100], abs=1e-5)
    assert dmd.io.load_dispatch(generators=3, private=True).team_sharing[0] is not None


def test_a_large_case_is_private_by_default(write):
    def case(count):
        gen, costs = "1 0 0 0 0 1 100 1 20 0;" * count, "2 0 0 3 1 0 0;" * count
        return write(f"mpc.gen = [{gen}];\nmpc.gencost = [{costs}];", "case.m")

    assert isinstance(dmd.io.load_dispatch(case(100), load=1).x, dmd.Box)
    assert isinstance(dmd.io.load_dispatch(case(101), load=1, agents=2, private=False).x, dmd.Box)
    game = dmd.io.load_dispatch(case(101), load=202)
    assert "`private`" in game.readings[-1]
    assert dmd.solve(game).value == pytest.approx(101 * 2**2)


@pytest.mark.parametrize(
    "text",
    [
        CASE.replace("mpc", "grid"),
        CASE.replace("mpc.", "").replace("n mpc", "n [baseMVA, bus, gen, branch, areas, gencost]"),
        CASE.partition("\n")[2],
        CASE.replace("0;\n", "0\n").replace("  100  ", ", 100, "),
        CASE.replace("Inf  -Inf", "Inf ... reactive, unlimited\n -Inf"),
        CASE.replace("0.5", "1/2").replace("60", "6d1").replace("-Inf", "-sqrt(3)"),
        CASE + "%{\nmpc.gen(1, 9) = 0;\n%{\n%}\nmpc.gencost = [];\n%}\n",
        CASE + "gen = 3;\nmpc.branch(:, 3) = mpc.branch(:, 3) / mpc.bus(1, 2);\nend",
        CASE.replace("500  0   0;", "500  0   0;" + "2 0 0 3 9 9 9;" * 4),
        CASE.replace("\n", "\r\n").encode("utf-16"),
        gzip.compress(CASE.encode()),
    ],
    ids=range(11),
)
def test_other_ways_to_write_a_case(write, text):
    assert terms(write(text, "case.txt")) == TERMS


@pytest.mark.parametrize("variables", [{"mpc": ARRAYS}, {"results": ARRAYS | {"f": 3}}, ARRAYS])
@pytest.mark.parametrize("packed", [True, False])
def test_mat_files(tmp_path, variables, packed):
    scipy.io.savemat(path := tmp_path / "case.mat", variables, do_compression=packed)
    assert (terms(path), read_generators(path).load) == ([[0.5, 10, 7, 0, 100]], 80)


def test_a_mat_file_is_chosen_from_and_limited(tmp_path, monkeypatch):
    large = ARRAYS | {"bus": np.zeros((9999, 3))}
    scipy.io.savemat(path := tmp_path / "a.mat", {"a": ARRAYS, "b": large}, do_compression=True)
    with pytest.raises(InputError, match="`table` option must be one of the cases 'a', 'b'"):
        terms(path)
    assert read_generators(path, table="b").load == 0
    monkeypatch.setattr(limits, "ARRAY_BYTES", 10_000)
    with pytest.raises(InputError, match="once unpacked"):
        terms(path, table="a")


@pytest.mark.parametrize(("low", "high"), [(0, 120), (15, 70), (40, 55), (30, 30)])
def test_a_piecewise_linear_cost_is_the_greatest_of_its_lines(write, low, high):
    gen = f"mpc.gen = [1 0 0 0 0 1 100 1 {high} {low}];"
    path = write(f"{gen}\nmpc.gencost = [1 0 0 4 10 150 30 350 60 950 100 2550];", "case.m")
    for load in (low, 0.3 * low + 0.7 * high):
        cost = max(10 * load + 50, 20 * load - 250, 40 * load - 1450)
        assert dmd.solve(dmd.io.load_dispatch(path, load=load)).value == pytest.approx(cost)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (CASE.replace("0.1 0 0]", "0.1 0 25]"), "branch"),
        (CASE.replace("40    5  0", "40    5  2"), "Gs"),
        (CASE + "mpc.dcline = [1 7 1 10 8];", "dcline"),
        (CASE + "mpc.reserves.req = 25;", "reserves"),
    ],
    ids=lambda value: value[-8:],
)
def test_what_is_not_modelled_is_flagged(write, text, name):
    with pytest.warns(DmdWarning, match=f"'{name}'.* not modelled.*`ignore`"):
        terms(path := write(text, "case.m"))
    assert terms(path, ignore=[name]) == terms(path, ignore=True) == TERMS


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("mpc.bus_name", "mpc.gen(:, 9) = 2 * mpc.gen(:, 9);\nx", "line 25: .* computes gen,"),
        ("mpc.bus_name", "mpc = scale_load(2, mpc);\nx", "line 25: .* never run"),
        ("mpc.bus_name", "if big, mpc.gencost = [2 0 0 1 0]; end\nx", "computes gencost"),
        ("mpc.bus_name", "eval('mpc.gen(1, 8) = 0');\nx", "never run"),
        ("0   0;\n];", "0   0;\n] * 2;", "line 19: .* computes gencost"),
        ("60   10", "60 - 10", "line 12: .* computes gen,"),
        ("60   10", "top  10", "gen, row 1, column 9 is not a number"),
        ("100  0;\n    2", "100;\n    2", "line 14: 9 entries"),
        ("60   10", "6    10", "Pmin, 10, is above"),
        ("    2  0    0  1  500  0   0;\n", "", "gen has 4 rows and gencost 3"),
        ("0  3  0.5", "0  4  0.5", "row 1 is not model 1 or 2 with its 4"),
        ("100   1  ", "100   0  ", "every generator is switched off"),
        ("mpc.gencost", "costs", "no gencost"),
        ("'d'};", "'d'", "line 25: a bracket is never closed"),
    ],
)
def test_bad_cases(write, old, new, message):
    with pytest.raises(InputError, match=message):
        terms(write(CASE.replace(old, new), "case.m"))


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        ("2 0 0 4 1 0 0 0", "degree 3"),
        ("1 0 0 3 0 0 10 90 20 100", "piecewise-linear cost is not convex"),
        ("1 0 0 2 5 0 5 90", "rising output"),
    ],
)
def test_costs_that_are_refused_by_name(write, cost, message):
    with pytest.raises(InputError, match=message):
        terms(write(f"mpc.gen = [1 0 0 0 0 1 100 1 20 0];\nmpc.gencost = [{cost}];", "case.m"))


def test_a_demand_that_the_file_computes_needs_a_load(write):
    path = write(CASE + "mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;", "case.m")
    with pytest.raises(InputError, match=r"line 26: .* computes bus.*`load`"):
        dmd.io.load_dispatch(path)
    assert dmd.io.load_dispatch(path, load=20).load == 20
