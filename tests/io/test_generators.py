import io
import math

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import dmdtorch as dmd
from dmdtorch.errors import DmdWarning, InputError

ROWS = "\nCoal;1;0;0,5;inf;north\nGas;2;0;0;0,75;south"


def test_a_table_of_generators(write):
    game = dmd.io.load_dispatch(write("Unit;c2;c1;Pmin (MW);Pmax (MW);Bus" + ROWS), load=3)
    assert game.x_names == ("Coal", "Gas")
    assert "'Bus' left out" in game.readings[1]
    assert (game.x.low.tolist(), game.x.high.tolist()) == ([0.5, 0], [math.inf, 0.75])
    assert (game.costs["quadratic"].tolist(), game.load) == ([1, 2], 3)


def test_coefficients_named_by_letters_must_be_assigned(write):
    path = write("name;a;b;min;max;bus" + ROWS)
    with pytest.raises(InputError, match="`columns` option"):
        dmd.io.load_dispatch(path, load=3)
    game = dmd.io.load_dispatch(path, load=3, columns={"quadratic": "b", "linear": "a"})
    assert (game.costs["linear"].tolist(), game.x.low.tolist()) == ([1, 2], [0.5, 0])


def test_a_blank_limit_is_not_filled_in(write):
    with pytest.raises(InputError, match=r"line 3, column 2 \('max'\): the cell is blank"):
        dmd.io.load_dispatch(write("cost,max\n1,2\n3,\n"), load=1)


def terms(source, load=50, **options):
    """Each generator's quadratic, linear, constant, low and high."""
    game = dmd.io.load_dispatch(source, load=load, **options)
    parts = [*(game.costs[k] for k in ("quadratic", "linear", "constant")), game.x.low, game.x.high]
    return [list(row) for row in zip(*(part.tolist() for part in parts), strict=True)]


PLANTS = "\nAsh,0.5,12,5,70\nBirch,0.25,18,0,90\n"
TERMS = [[0.5, 12, 0, 5, 70], [0.25, 18, 0, 0, 90]]
USUAL = "name,c2,c1,Pmin,Pmax"


@pytest.mark.parametrize(
    "header",
    [
        "Unit name,Quad cost,Lin. cost,PgMin,PgMax",
        "name,cp2_eur_per_mw2,cp1_eur_per_mw,min_p_mw,max_p_mw",
        "GEN UID,cost_quadratic,VariableCost,MinimumPower,MaximumPower",
        "plant,c2,Marginal cost [€/MWh],Min. output (MW),Installed capacity MW",
        "name,Cost (quadratic),Cost (linear),Capacity (min),Capacity (max)",
        f"{USUAL}\n,$/MW²h,$/MWh,MW,MW",
        f"{USUAL}\n-,[EUR/MW2],[EUR/MWh],[MW],[MW]",
    ],
)
def test_other_names_and_a_row_of_units(write, header):
    assert terms(write(header + PLANTS)) == TERMS


@pytest.mark.parametrize(
    ("name", "on", "off"),
    [
        ("GEN_STATUS", "1.0", "0.0"),
        ("in_service", "True", "False"),
        ("Online", "yes", "no"),
        ("Status", "In service", "Out of service"),
    ],
)
def test_a_generator_that_is_off_keeps_its_place_and_costs_nothing(write, name, on, off):
    path = write(f"{name},c1,c0,Pmin,Pmax\n{off},1,500,10,\n{on},20,7,0,90")
    assert terms(path) == [[0, 0, 0, 0, 0], [0, 20, 7, 0, 90]]
    assert [row[2:] for row in terms(path, high=80, constant=[3, 4])] == [[0, 0, 0], [4, 0, 80]]


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        ("Pobergrenze", "30", "40"),
        ("Ceiling", "30 MW", "40 MW"),
        ("outage", "no", "yes"),
        ("state", "new", "retired"),
        ("status", "existing", "planned"),
        ("committable", "False", "True"),
        ("controllable", "False", "True"),
        ("ramp_limit_up", "", "0.2"),
        ("c3", "0.001", "0.002"),
        ("Number", "2", "2"),
        ("", "3", "4"),
    ],
)
def test_an_unused_column_that_could_matter_is_flagged(write, name, first, second):
    path = write(f"{USUAL},{name}\nAsh,0.5,12,5,70,{first}\nBirch,0.25,18,0,90,{second}")
    with pytest.warns(DmdWarning, match=f"'{name or 'column 6'}' could.*`columns`.*`ignore`"):
        assert terms(path) == TERMS
    for ignore in ([name or 6], True):
        assert terms(path, ignore=ignore) == TERMS


def test_harmless_and_idle_columns_are_quiet():
    extras = {"bus": [4, 9], "Qmax": 30, "min_q_mvar": -5, "vm_pu": 1.02, "Pg": [20, 30]}
    extras |= {"fuel": ["coal", "gas"], "committable": False, "scaling": 1.0, "ramp_30": 0}
    frame = pd.read_csv(io.StringIO(USUAL + PLANTS)).assign(**extras, name=[None, "Birch"])
    assert terms(frame) == TERMS
    assert dmd.io.load_dispatch(frame, load=9).x_names == ("generator 1", "Birch")


def test_pypsas_attributes_give_the_optimum_of_pypsas_own_programme():
    frame = pd.DataFrame(
        {
            "p_nom": [80, 60, 30, 0, 0],
            "p_nom_extendable": [False, False, False, True, True],
            "p_nom_min": [0, 0, 0, 20, 0],
            "p_nom_max": [math.inf, math.inf, math.inf, math.inf, 50],
            "p_min_pu": [0, 0.5, 0, 0.25, 0],
            "p_max_pu": [0.25, 1, 1, 1, 0.5],
            "sign": [1, 1, -1, 1, 0.5],
            "marginal_cost": [0, 70, -55, 50, 10],
            "efficiency": 0.4,
        }
    )
    # The variables are the outputs, then the ratings.
    eye, ratings = np.eye(5), [(80, 80), (60, 60), (30, 30), (20, None), (0, 50)]
    rows = np.block([[eye, -np.diag(frame.p_max_pu)], [-eye, np.diag(frame.p_min_pu)]])
    for load in (10, 100):
        costs, balance = np.r_[frame.marginal_cost, [0] * 5], [np.r_[frame["sign"], [0] * 5]]
        best = linprog(costs, rows, [0] * 10, balance, [load], [(None, None)] * 5 + ratings)
        assert dmd.solve(dmd.io.load_dispatch(frame, load=load)).value == pytest.approx(best.fun)
    with pytest.warns(DmdWarning, match="'capital_cost' could"):
        terms(frame.assign(capital_cost=9))
    assert terms(frame[:3].assign(capital_cost=9)) == terms(frame)[:3]


def test_pypsas_time_series_beside_the_table_are_flagged(write):
    path = write("name,p_nom,marginal_cost\nsun,80,0\ngas,90,40", "generators.csv")
    write(",sun\n0,12", "generators-p.csv")
    quiet = terms(path)
    write(",sun\n0,0.1", "generators-p_max_pu.csv")
    with pytest.warns(DmdWarning, match="'generators-p_max_pu'.*`ignore`"):
        terms(path)
    assert terms(path, ignore=True) == quiet


@pytest.mark.parametrize(
    "rows",
    [
        f"{PLANTS}TOTAL:,,,5,160",
        f"\nGrand total,0.75,30,5,160{PLANTS}",
        "\nAsh,0.5,12,5,70\nSubtotal,,,5,70\nBirch,0.25,18,0,90\nSubtotal,,,0,90\nSum,,,5,160",
    ],
)
def test_totals_are_not_generators(write, rows):
    assert terms(write(USUAL + rows)) == TERMS


@pytest.mark.parametrize("name", ["All units", "Total capacity", ""])
def test_a_sum_under_another_name_is_left_out_aloud(write, name):
    with pytest.warns(DmdWarning, match="line 4 is left out as the sum"):
        assert terms(write(f"{USUAL}{PLANTS}{name},,,5,160")) == TERMS


def test_a_generator_may_resemble_a_total(write):
    assert len(terms(write(f"{USUAL}{PLANTS}Total Antwerp,1,2,0,40\nCedar,1,2,0,200"))) == 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("c1,Pmax\n10,30\n20,40\n30,70", "line 4 is the sum of the others"),
        ("name,c1 ($/kWh),Pmax (MW)\nAsh,1,70", "different units"),
        ("name,c1,Pmin,Pmax\n,$/MWh,kW,MW\nAsh,1,0,70", "different units"),
        ("name,c1,Pmin (%),Pmax\nAsh,1,40,70", "in percent"),
        (f"{USUAL}{PLANTS}# Cedar,1,2,0,40", "line 4 looks like a row.*`comments`"),
        (f"{USUAL}{PLANTS}#Cedar,1,2,0,40", "line 4 starts with '#Cedar'.*`comments`"),
        (f"{USUAL}{PLANTS}#3,1,2,0,40".replace(",", " "), "line 4 looks like a row"),
    ],
)
def test_doubtful_tables_are_flagged(write, text, message):
    with pytest.warns(DmdWarning, match=message):
        terms(write(text))


@pytest.mark.parametrize("separator", ", ")
def test_the_comments_option_settles_a_marked_row(write, separator):
    path = write(f"{USUAL}{PLANTS}#3,1,2,0,40".replace(",", separator))
    assert terms(path, comments=True) == TERMS
    assert terms(path, comments=False) == [*TERMS, [1, 2, 0, 0, 40]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{USUAL}{PLANTS}Average,0.375,15,2.5,80", "line 4: looks like a total or an average"),
        (f"{USUAL}{PLANTS}Cedar,1,2,50,40", "line 4: the least output, 50, is above"),
        ("p_nom,marginal_cost,sign\n60,1,0", "a sign is 1"),
        ('{"_module": "pandapower.auxiliary", "_class": "pandapowerNet"}', "to_mpc"),
    ],
)
def test_bad_tables(write, text, message):
    with pytest.raises(InputError, match=message):
        terms(write(text))
