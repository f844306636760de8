import by_hand
import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar

import dmdtorch as dmd
from dmdtorch.errors import InputError, NumericalError
from dmdtorch.metrics import equilibrium, evaluate

TARGETS = np.array([0.1, 0.35, 0.9])
COSTS = {
    "smooth": lambda x, y, t: (x - t) ** 4 + x * y - y**2,
    "kinked": lambda x, y, t: abs(x - t) + x * y - abs(y - t),
}


def scalar_game(cost):
    return dmd.Game(cost, dmd.Box(0, 1), dmd.Box(0, 1), torch.tensor(TARGETS), x0=[0.93], y0=[0.02])


def regret_by_hand(cost, steps):
    """From the trail of the hand-written loop; agent i hears rival i."""
    model = dmd.nn.Arena(scalar_game(cost), dmd.Network.of(dmd.graphs.path, 3))
    optimizer, trail = dmd.optim.MirrorDescent(model.parameters(), lr=0.07), []
    for k in range(steps):
        trail.append([p.detach().numpy().copy() for p in model.parameters()])
        optimizer.zero_grad()
        model.mix(k)
        model().backward()
        optimizer.step()
    xs, ys = np.transpose(trail, (1, 2, 0, 3))

    def regret(mean_cost, own):
        best = minimize_scalar(mean_cost, bounds=(0, 1), options={"xatol": 1e-13}).fun
        return mean_cost(own) - min(best, *map(mean_cost, [0, 1, *TARGETS]))

    pairs = list(zip(xs, ys, strict=True))
    return {
        "team1": [regret(lambda p, y=y: cost(p, y, TARGETS).mean(), x) for x, y in pairs],
        "team2": [regret(lambda p, x=x: -cost(x, p, TARGETS).mean(), y) for x, y in pairs],
    }


def train(cost, **settings):
    network = dmd.Network.of(dmd.graphs.path, 3)
    return dmd.train(
        scalar_game(cost), network, steps=300, schedule="constant", lr=0.07, **settings
    )


@pytest.mark.parametrize("engine", ["eager", "compiled"])
@pytest.mark.parametrize("cost", COSTS.values(), ids=COSTS)
def test_regret_of_a_nonlinear_cost_is_the_papers(cost, engine):
    result = train(cost, engine=engine)
    assert result.regret_kind == {"team1": "exact", "team2": "exact"}
    for team, expected in regret_by_hand(cost, 300).items():
        np.testing.assert_allclose(result.average_regret[team], expected, atol=1e-8, rtol=0)


@pytest.mark.parametrize("engine", ["eager", "compiled"])
def test_past_the_cap_a_labelled_upper_bound_takes_over(engine):
    result = train(COSTS["smooth"], regret_history=100, engine=engine)
    assert result.regret_kind == {"team1": "upper bound", "team2": "upper bound"}
    assert result.curve("average_regret/team1/max")[0] == [10, 20, 40, 80]
    for team, exact in regret_by_hand(COSTS["smooth"], 300).items():
        assert np.all(np.array(result.average_regret[team]) >= exact)


def test_a_hinge_that_samples_miss_is_not_taken_for_linear():
    game = dmd.Game(
        lambda x, y: (x[0] - 0.999).relu() + x[1] * y[0], dmd.Simplex(9), dmd.Simplex(2)
    )
    kinds = dmd.train(game, steps=5, regret_history=0).regret_kind
    assert kinds == {"team1": "upper bound", "team2": "exact"}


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
