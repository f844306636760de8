"""Tracking takes its scale from the cost, not from the sets or the units."""

from functools import partial

import by_hand
import numpy as np
import pytest
import torch
from scipy.optimize import linprog
from torch.testing import assert_close

import dmdtorch as dmd

solve = partial(dmd.solve, algorithm="tracking")
RING = dmd.Network.ring(4)


def quadratic(seed, units=(1, 1), half=3.0):
    """A saddle inside x's box, with coordinate j measured in `units[j]`; and where it lies."""
    generator = torch.Generator().manual_seed(seed)
    coupling = torch.randn(4, 5, 4, generator=generator, dtype=torch.float64)
    centre = torch.rand(4, 5, generator=generator, dtype=torch.float64)
    for_x, for_y = (unit * torch.ones(n).double() for unit, n in zip(units, (5, 4), strict=True))

    def cost(x, y, own):
        x, y = x / for_x, y / for_y
        return (x - own["centre"]).square().sum() / 2 + x @ own["coupling"] @ y - y @ y / 20

    sets = dmd.Box(-half * for_x, half * for_x), dmd.Box(-9 * for_y, 9 * for_y)
    mean = coupling.mean(0)
    saddle = torch.linalg.solve(torch.eye(5) + 10 * mean @ mean.T, centre.mean(0))
    return dmd.Game(cost, *sets, {"coupling": coupling, "centre": centre}), saddle * for_x


def rounds_to_reach(game, saddle, unit=1):
    """Rounds until x is right to eight digits. A wide box inflates the gap, so that is no guide."""
    errors = {"error": lambda x, y: float(((x - saddle) / unit).abs().max())}
    result = solve(
        game, RING, tol=0, steps=5000, metrics=errors, callback=lambda row: row["error"] < 1e-8
    )
    assert result.history[-1]["error"] < 1e-8
    return result.steps


@pytest.mark.filterwarnings("ignore:not converged")
@pytest.mark.parametrize("seed", range(5))
def test_units_and_inactive_bounds_change_the_rounds_at_most_threefold(seed):
    plain = rounds_to_reach(*quadratic(seed))
    powers = np.random.default_rng(seed).choice([-4, -2, 0, 2, 4], 9)
    units = torch.tensor(10.0**powers).split([5, 4])
    others = [
        rounds_to_reach(*quadratic(seed, units), units[0]),
        rounds_to_reach(*quadratic(seed, (1e4, 1e-4)), 1e4),
        rounds_to_reach(*quadratic(seed, half=3e6)),
    ]
    assert all(plain / 3 <= rounds <= 3 * plain for rounds in others), (plain, others)


@pytest.mark.parametrize("seed", range(3))
def test_a_linear_programme_as_its_lagrangian(seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(4, 4, 9)) * 10 ** rng.uniform(-2, 2, 9)
    data = {"rows": rows, "sides": rows @ rng.uniform(size=9), "prices": rng.uniform(size=(4, 9))}

    def lagrangian(x, multipliers, own):
        return own["prices"] @ x + multipliers @ (own["rows"] @ x - own["sides"])

    game = dmd.Game(lagrangian, dmd.Orthant(9), dmd.Reals(4), data)
    best = linprog(data["prices"].mean(0), A_eq=rows.mean(0), b_eq=data["sides"].mean(0))
    assert solve(game, RING, tol=1e-8, steps=30_000).value == pytest.approx(best.fun, abs=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_a_forbidden_move_costs_no_digits(seed):
    payoffs = np.random.default_rng(seed).normal(size=(6, 5))
    expected = by_hand.value_by_lp(payoffs[1:])
    payoffs[0] = -1e9
    result = solve(dmd.games.matrix(payoffs), RING, steps=5000)
    assert result.value == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    "payoffs",
    [
        [[-1e9, 0, -4], [-15, 10, -20], [9, -17, 7], [17, -1, -3]],
        [[-1, -15, -14], [-7, -13, -10], [19, -8, -6], [8, -7, -1e9]],
    ],
)
def test_a_forbidden_move_that_is_tried_for_a_while_does_not_freeze_the_others(payoffs):
    result = solve(dmd.games.matrix(payoffs), RING, tol=1e-8, steps=5000)
    assert by_hand.matrix_gap(np.array(payoffs), result.x, result.y) <= 1e-8


def test_an_exponential_in_a_wide_box():
    means = torch.tensor([[0.01, 3.0, 2e4]]).double() * torch.tensor([[0.5], [1], [1], [1.5]])
    game = dmd.Game(
        lambda x, y, mean: (x.exp() - mean * x).sum(),
        dmd.Box([-100] * 3, 100),
        dmd.Simplex(1),
        means,
    )
    result = solve(game, RING, tol=1e-7, steps=3000)
    assert_close(result.x, means.mean(0).log(), atol=1e-7, rtol=0)


def test_a_long_path_needs_few_exchanges():
    payoffs = np.random.default_rng(0).normal(size=(50, 6, 6))
    result = solve(dmd.games.matrix(payoffs), dmd.Network.of(dmd.graphs.path, 50))
    assert by_hand.matrix_gap(payoffs.mean(0), result.x, result.y) <= 1e-9
    assert result.cost["exchanges"] < 500_000


def test_a_directed_ring_whose_links_fail_half_the_time():
    payoffs = np.random.default_rng(0).normal(size=(20, 4, 4))
    network, drop = dmd.Network.ring(20, directed=True), dmd.faults.Drop(0.5, one_way=True)
    result = solve(dmd.games.matrix(payoffs), network, faults=drop, steps=200_000)
    assert by_hand.matrix_gap(payoffs.mean(0), result.x, result.y) <= 1e-9


def squares(unit):
    """Four agents' squared distances from their centres, in `unit`; and the mean centre."""
    centres = 1 + torch.rand(4, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    data = {"centre": centres, "unit": torch.full((4,), unit, dtype=torch.float64)}

    def cost(x, y, own):
        return (x / own["unit"] - own["centre"]).square().sum()

    return dmd.Game(cost, dmd.Reals(3), dmd.Simplex(1), data), unit * centres.mean(0)


@pytest.mark.parametrize(
    ("unit", "start"),
    [(2e10, 0.0), (1e20, 1.0), (1.0, 1e14)],
    ids=["far off", "steps too short to move it", "huge first gradients"],
)
def test_it_settles_in_the_last_digits_from_any_start(unit, start):
    game, answer = squares(unit)
    settings = {"steps": 10_000, "track": 0, "engine": "compiled"}
    result = dmd.train(game, RING, algorithm="tracking", start=([start] * 3, [1.0]), **settings)
    assert_close(result.estimates["x"], answer.expand(4, 3), atol=0, rtol=1e-14)
