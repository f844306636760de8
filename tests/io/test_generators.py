import math

import pytest

import dmdtorch as dmd
from dmdtorch.errors import InputError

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
