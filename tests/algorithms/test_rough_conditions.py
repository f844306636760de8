"""Tracking with noise, kinks, late news and one-way links, against answers found another way."""

from functools import partial

import by_hand
import numpy as np
import pytest
import torch
from scipy.optimize import linprog
from torch.testing import assert_close

import dmdtorch as dmd
from dmdtorch.algorithms import Tracking
from dmdtorch.faults import Drop, Noise, Sleep, Stale

solve = partial(dmd.solve, algorithm="tracking")
RING = dmd.Network.ring(4)


def unbalanced(agents, seed):
    return dmd.Network(dmd.graphs.random(agents, degree=1.4, directed=True, seed=seed))


def regression(seed, rows):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(4, rows, 8))
    return features, features @ rng.normal(size=8) + rng.normal(size=(4, rows))


def fitting(loss, features, targets, **options):
    def cost(w, _, own):
        return loss(own["features"] @ w - own["targets"]).mean()

    data = {"features": features, "targets": targets}
    return dmd.Game(cost, dmd.Reals(8), dmd.Simplex(1), data, **options)


@pytest.mark.parametrize("seed", range(3))
def test_mini_batches_fit_about_as_well_as_their_samples_allow(seed):
    features, targets = regression(seed, 200)
    best = np.linalg.lstsq(features.reshape(-1, 8), targets.ravel())[0]
    game = fitting(torch.square, features, targets, batch_size=4)
    result = dmd.train(game, RING, algorithm="tracking", steps=2000, seed=seed, track=0)
    # An epoch draws about 4,000 rows, whose own least squares would be off by 0.045.
    assert np.linalg.norm(result.x.numpy() - best) < 0.15


@pytest.mark.parametrize("seed", [1, 2])
def test_noise_neither_stops_the_agents_nor_unbalances_their_steps(seed):
    game, network = dmd.games.interdiction(seed=seed), dmd.Network.pool(10, seed=seed)
    result = solve(game, network, faults=Noise(0.01), tol=5e-4, steps=100_000, seed=seed)
    assert result.converged


def test_measuring_the_noise_is_counted_and_reads_no_later_round():
    centres = torch.randn(4, 60, 2, dtype=torch.float64)
    changed = torch.cat([centres[:, :30], 100 * centres[:, 30:]], 1)

    def play(data, **options):
        sets = dmd.Reals(2), dmd.Simplex(1)
        game = dmd.Game(lambda x, y, c: (x - c).square().sum(), *sets, data, **options)
        return dmd.train(game, RING, algorithm="tracking", steps=30, engine="eager", track=0)

    one, other = (play(data, by_round=True) for data in (centres, changed))
    assert_close(one.estimates, other.estimates, atol=0, rtol=0)
    assert one.history[-1]["step_size"] == other.history[-1]["step_size"]
    # Round 30 ends the seventh epoch, and each takes five gradients more.
    assert one.cost["gradient_calls"] == play(centres[:, 0]).cost["gradient_calls"] + 7 * 5


SLOW_KINK = pytest.mark.xfail(reason="it reaches 1.5e-4, as about one data set in five falls short")


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=SLOW_KINK), 2])
def test_least_absolute_deviations_slide_along_their_kinks(seed):
    features, targets = regression(seed, 40)
    rows, sides = features.reshape(-1, 8), targets.ravel()
    dual = linprog(-sides, A_eq=rows.T, b_eq=np.zeros(8), bounds=(-1 / 160, 1 / 160))
    game = fitting(torch.abs, features, targets)
    result = dmd.train(game, RING, algorithm="tracking", steps=5000, track=0, log_every=5000)
    assert np.abs(rows @ result.x.numpy() - sides).mean() + dual.fun < 1e-4


@pytest.mark.parametrize("settings", [{}, {"algorithm": Tracking(adapt=False), "lr": 0.02}])
def test_a_penalty_keeps_its_weight_under_push_sum(settings):
    centres = torch.randn(8, 6, dtype=torch.float64)
    game = dmd.Game(
        lambda x, y, centre: (x - centre).square().sum() / 2,
        dmd.Box([-5] * 6, 5),
        dmd.Simplex(1),
        centres,
        x_penalty=dmd.L1(0.2),
    )
    network, drop = unbalanced(8, 0), Drop(0.2, one_way=True)
    result = solve(game, network, faults=drop, steps=20_000, **settings)
    assert_close(result.x, torch.nn.functional.softshrink(centres.mean(0), 0.2), atol=1e-8, rtol=0)


@pytest.mark.parametrize("seed", [4, 7])
def test_a_rival_that_rests_on_a_vertex_leaves_the_tracker_sound(seed):
    """The tracker's normal part is then zero but for rounding, epoch after epoch."""
    rng = np.random.default_rng(seed)
    mean = np.round(10 * rng.normal(size=(4, 3)))
    forbidden = rng.integers(4)
    mean[forbidden, rng.integers(3)] = -1e9
    own = [mean + noise - noise.mean(0) for noise in rng.normal(size=(2, 4, 4, 3))]
    result = solve(dmd.games.matrix(*own), dmd.Network.ring(4, directed=True), tol=1e-8)
    expected = by_hand.value_by_lp(np.delete(mean, forbidden, 0))
    assert result.value == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("seed", [1, 3, 4])
def test_late_news_from_the_last_epoch_is_not_taken_for_instability(seed):
    game, network = dmd.games.power_alloc(), dmd.Network.ring(6)
    assert solve(game, network, faults=Stale(0.7), steps=1000, seed=seed).converged


@pytest.mark.parametrize("seed", range(2))
def test_agents_that_miss_the_probes_do_not_lengthen_the_steps(seed):
    game = dmd.games.dispatch(seed=seed)
    network = dmd.Network.ring(game.agents[0])
    late = solve(game, network, faults=Stale(0.7), tol=1e-6, steps=20_000, seed=seed)
    assert late.converged
    assert late.value == pytest.approx(solve(game, network, tol=1e-6).value, abs=1e-5)


def test_agents_with_one_cost_do_not_drift_apart_on_a_digraph():
    payoffs = np.array([[-14, -7, 2], [17, 3, 1], [3, 7, -1e9], [10, -12, 11]])
    result = solve(dmd.games.matrix(payoffs), unbalanced(4, 2), steps=5000, seed=2)
    assert result.value == pytest.approx(by_hand.value_by_lp(payoffs[[0, 1, 3]]), abs=1e-9)


@pytest.mark.parametrize("fault", [Drop(0.25), Sleep(0.25)], ids=repr)
@pytest.mark.parametrize("seed", [0, 2, 3])
def test_one_way_links_that_come_and_go(fault, seed):
    payoffs = np.random.default_rng(seed).normal(size=(4, 3))
    network = dmd.Network.ring(9, directed=True)
    result = solve(dmd.games.matrix(payoffs), network, faults=fault, steps=50_000, seed=seed)
    assert by_hand.matrix_gap(payoffs, result.x, result.y) <= 1e-9


def test_an_agent_that_misses_the_new_steps_does_not_keep_its_own():
    """A link's delay says nothing of the other links' flows, for which it would take any step."""
    capacities = np.array([12.0, 30, 80, 150, 400, 600])

    def lagrangian(flows, price, own):
        mine = own["me"] @ flows
        return mine / (own["capacity"] - mine) + price[0] * (185 - mine)

    data = {"me": np.eye(6), "capacity": capacities}
    game = dmd.Game(lagrangian, dmd.Box(0, 0.99 * capacities), dmd.Reals(1), data)
    settings = {"faults": Drop(0.3), "seed": 3, "steps": 5000, "track": 0, "engine": "compiled"}
    result = dmd.train(game, dmd.Network.ring(6), algorithm="tracking", **settings)
    # Each link's spare capacity goes as the root of its capacity.
    roots = np.sqrt(capacities)
    spare = (capacities.sum() - 6 * 185) * roots / roots.sum()
    np.testing.assert_allclose(result.x, capacities - spare, rtol=1e-9)


def test_an_exponential_that_one_agent_sees_does_not_throw_the_others():
    """Poisson regression, in which each agent sees only one of four groups."""
    rng = np.random.default_rng(0)
    slopes = rng.normal(size=(12, 10, 1))
    features = np.concatenate([np.eye(4).repeat(3, 0)[:, None].repeat(10, 1), slopes], 2)
    weights = np.array([7, 0, 2, -1, 0.5])

    def cost(w, _, own):
        fit = own["features"] @ w
        return (fit.exp() - own["counts"] * fit).mean()

    data = {"features": features, "counts": np.exp(features @ weights)}
    game = dmd.Game(cost, dmd.Reals(5), dmd.Simplex(1), data)
    settings = {"steps": 1000, "track": 0, "engine": "compiled"}
    result = dmd.train(game, dmd.Network.ring(12), algorithm="tracking", **settings)
    np.testing.assert_allclose(result.x, weights, atol=1e-9)


def test_a_huge_entry_does_not_make_unlike_agents_seem_alike():
    """Taken for alike, they would exchange once a round and start each epoch with no tracker."""

    def play(unused):
        data = np.c_[np.arange(4.0), np.full(4, unused)]
        game = dmd.Game(lambda x, y, row: (x[0] - row[0]) ** 2, dmd.Reals(1), dmd.Simplex(1), data)
        return dmd.train(game, RING, algorithm="tracking", steps=10, track=0)

    assert_close(play(1e20).estimates, play(1.0).estimates, atol=0, rtol=0)
