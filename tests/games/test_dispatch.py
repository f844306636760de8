import numpy as np
import pytest
from scipy.optimize import brentq, linprog

import dmdtorch as dmd
from dmdtorch.errors import InputError
from dmdtorch.games import dispatch


def by_equal_marginal_cost(game):
    """Every generator within its limits produces where its marginal cost is the price."""
    a, b = game.costs["quadratic"].numpy(), game.costs["linear"].numpy()

    def supply(price):
        return ((price - b) / (2 * a)).clip(game.x.low.numpy(), game.x.high.numpy())

    price = brentq(lambda price: supply(price).sum() - game.load, -1e3, 1e3, xtol=1e-13)
    return supply(price), price, (a * supply(price) + b) @ supply(price)


def test_solving_finds_the_cheapest_outputs_and_the_price():
    game = dispatch()
    power, price, cost = by_equal_marginal_cost(game)
    result = dmd.solve(game, tol=1e-7)
    assert result.converged
    np.testing.assert_allclose(result.x, power, atol=1e-5)
    assert result.value == pytest.approx(cost, abs=1e-6)
    assert result.report == pytest.approx({"cost": cost, "price": price, "unmet_load": 0}, abs=1e-4)


@pytest.mark.parametrize("agents", [1, 4, (9, 20)])
def test_any_number_of_agents_shares_the_same_generators(agents):
    game = dispatch(generators=9, agents=agents, seed=3, constant=2)
    power, price, cost = by_equal_marginal_cost(game)
    assert dmd.metrics.evaluate(game, power, [price]) == pytest.approx((cost + 18, 0), abs=1e-8)


def test_linear_costs_follow_the_merit_order():
    linear, high = [30, -5, 20], [4, 3, 5]
    best = linprog(linear, A_eq=np.ones((1, 3)), b_eq=[6], bounds=[(0, most) for most in high])
    game = dispatch(linear=linear, high=high, load=6)
    assert dmd.metrics.evaluate(game, best.x, best.eqlin.marginals) == pytest.approx((best.fun, 0))


def test_an_agent_holds_only_its_own_generators_costs():
    data = dispatch().data
    for name in ("quadratic", "linear"):
        assert data[name].count_nonzero() == data[name].diagonal().count_nonzero() == 6


def test_the_figure_shows_each_output_under_its_name():
    game = dispatch([1, 2], load=3, high=[np.inf, 2], names=["$coal^$", "gas"])
    (figure,) = game.figures(game.x.start(), game.y.start()).values()
    figure.draw_without_rendering()
    assert [label.get_text() for label in figure.axes[0].get_xticklabels()] == ["$coal^$", "gas"]
    assert [bar.get_height() for bar in figure.axes[0].patches] == game.x.start().tolist()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"quadratic": [1, 2]}, "load is missing"),
        ({"quadratic": [1, 2], "high": 4, "load": 9}, "load of 9 cannot be met.*from 0 to 8"),
        ({"quadratic": [1, -2], "load": 1}, "generator 2 is negative"),
        ({"quadratic": [1, 2], "linear": [1, 2, 3], "load": 1}, "quadratic has shape"),
        ({"quadratic": [1, 2], "low": [0, 5], "high": 4, "load": 6}, "low is above high"),
        ({"names": ["a"]}, "names has 1 entries"),
    ],
)
def test_bad_plants_are_refused(given, message):
    with pytest.raises(InputError, match=message):
        dispatch(**given)
