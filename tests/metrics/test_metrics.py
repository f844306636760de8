from fractions import Fraction

import by_hand
import numpy as np
import pytest
import torch

import dmdtorch as dmd
from dmdtorch.errors import InputError, NumericalError
from dmdtorch.metrics import equilibrium, evaluate


def test_the_certificate_bounds_the_true_gap():
    game = dmd.Game(lambda x, y: x @ x + x @ y - y @ y, dmd.Box(-1, 1), dmd.Box(-1, 1))
    for x, y in np.random.default_rng(0).uniform(-1, 1, (20, 2)):
        value, gap = evaluate(game, [x], [y])
        assert value == pytest.approx(x * x + x * y - y * y)
        assert gap >= 1.25 * (x * x + y * y)
    assert evaluate(game, [0], [0]) == (0, 0)
    with pytest.raises(InputError, match="x is not a point"):
        evaluate(game, [2], [0])


def test_logged_metrics_describe_the_estimates():
    a, b, weights = by_hand.matrix_case()
    result = dmd.train(dmd.games.matrix(a, b), dmd.Network(**weights), steps=37, reference=True)
    x, y, x_avg, y_avg = (result.estimates[name].numpy() for name in ("x", "y", "x_avg", "y_avg"))
    gaps = {
        "last": by_hand.matrix_gap(a.mean(0), x.mean(0), y.mean(0)),
        "average": by_hand.matrix_gap(a.mean(0), x_avg.mean(0), y_avg.mean(0)),
    }
    target = equilibrium(dmd.games.matrix(a)).y.numpy()
    expected = {f"gap/{kind}": gap for kind, gap in gaps.items()} | {
        "round": 37,
        "value/last": x.mean(0) @ a.mean(0) @ y.mean(0),
        "consensus/team1": np.linalg.norm(x - x.mean(0), axis=1).mean(),
        "distance/team2": np.linalg.norm(y - target, axis=1).mean(),
        "step_size": 37**-0.5,
    }
    assert {name: result.history[-1][name] for name in expected} == pytest.approx(expected)
    assert (result.answer, result.gap) == (
        min(gaps, key=gaps.get),
        pytest.approx(min(gaps.values())),
    )


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_the_reference_of_a_matrix_game(scale):
    found = equilibrium(
        dmd.games.matrix(scale * np.array([[113, 65, 112], [141, 93, -56], [120, 73, -76]]))
    )
    assert found.value == pytest.approx(502 / 7 * scale)
    assert found.y.tolist() == pytest.approx([0, 6 / 7, 1 / 7])
    assert found.unique == (True, True)


@pytest.mark.parametrize("forbidden", [1e5, 1e9, 1e10, 1e100])
def test_a_forbidden_move_does_not_swamp_the_others(forbidden):
    found = equilibrium(dmd.games.matrix([[1, 2], [3, 1], [forbidden] * 2], maximize=False))
    assert found.value == pytest.approx(5 / 3, abs=1e-14)
    assert found.x.tolist() == pytest.approx([2 / 3, 1 / 3, 0], abs=1e-14)
    assert found.unique == (True, True)


@pytest.mark.parametrize("seed", range(12))
def test_entries_of_any_size_are_solved_to_the_digits_in_play(seed):
    rng = np.random.default_rng(seed)
    costs = rng.normal(size=(6, 7)) * 10 ** rng.uniform(-6, 6, (6, 1)) * 10 ** rng.uniform(-6, 6, 7)
    found = equilibrium(dmd.games.matrix(costs, maximize=False))
    a, x, y = (np.frompyfunc(Fraction, 1, 1)(np.asarray(v)) for v in (costs, found.x, found.y))
    terms = max((abs(a) @ y)[x > 0].max(), (x @ abs(a))[y > 0].max())
    assert (x @ a).max() - (a @ y).min() <= 1e-12 * terms


def test_the_reference_knows_when_it_is_not_unique():
    assert equilibrium(dmd.games.matrix([[1, -1], [1, -1], [-1, 1]])).unique == (False, True)
    game = dmd.Game(lambda x, y: x @ x + 0 * y[0], dmd.Box(-1, 2), dmd.Box(0, 1))
    assert equilibrium(game).unique == (True, False)


def test_the_reference_of_power_allocation():
    found = equilibrium(dmd.games.power_alloc())
    assert found.x.tolist() == pytest.approx(
        [0.429816117179, 0.304816117179, 0.265367765642], abs=1e-9
    )
    assert found.value == pytest.approx(0.575153542469, abs=1e-11)


def test_the_reference_of_a_game_with_kinks():
    game = dmd.Game(
        lambda x, y: ((x - 0.3).abs() + x * y - 0.5 * (y - 0.1).abs()).sum(),
        dmd.Box(-1, 1),
        dmd.Box(-0.5, 0.5),
    )
    found = equilibrium(game, tol=1e-8)
    assert [*found.x, *found.y, found.value] == pytest.approx([0.3, 0.1, 0.03], abs=1e-6)
    assert abs(found.value - 0.03) <= found.gap < 1e-7


def test_the_reference_with_a_penalty_and_no_bounds():
    game = dmd.Game(
        lambda x, y: (x - 3).square().sum() / 2 + y[0] * (x[0] - 1),
        dmd.Reals(2),
        dmd.Orthant(1),
        x_penalty=dmd.L1([1, 4]),
    )
    found = equilibrium(game)
    assert [*found.x, *found.y, found.value] == pytest.approx([1, 0, 1, 7.5], abs=1e-8)


@pytest.mark.parametrize(
    ("objective", "reason"),
    [
        (lambda x, y: x[1] ** 2 - x[0] ** 2, "not convex in x"),
        (lambda x, y: x[1] ** 2 + x[0].exp(), "no saddle point"),
    ],
)
def test_a_game_without_an_equilibrium_gets_none(objective, reason):
    with pytest.raises(NumericalError, match=reason):
        equilibrium(dmd.Game(objective, dmd.Reals(2), dmd.Simplex(1)), steps=30)


def test_a_failed_reference_is_an_error():
    with pytest.raises(NumericalError, match="reference solve failed"):
        equilibrium(dmd.games.power_alloc(), steps=2)
    with pytest.raises(NumericalError, match="reference solve failed"):
        equilibrium(dmd.Game(lambda x, y: (x - 2).log().sum() * y[0], dmd.Box(0, 1), dmd.Box(0, 1)))


def test_long_float32_runs_keep_their_averages_and_regret():
    game = dmd.games.matrix([[3.0, 1.0], [4.0, 2.0]])
    single, double = (dmd.train(game, steps=2_000_000, dtype=d) for d in ("float32", "float64"))
    assert single.estimates["x_avg"].sum().item() == pytest.approx(1, abs=1e-6)
    torch.testing.assert_close(single.average_regret, double.average_regret, atol=1e-6, rtol=0)


def test_float32_cannot_round_a_gap_away():
    payoffs = 1000 + np.random.default_rng(0).normal(size=(4, 4))
    with pytest.warns(dmd.errors.DmdWarning, match="not converged"):
        result = dmd.solve(dmd.games.matrix(payoffs), dtype="float32", tol=1e-9, steps=2000)
    assert abs(result.value - by_hand.value_by_lp(payoffs)) <= result.gap < 1e-3
