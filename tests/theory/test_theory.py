"""The constants and bounds, against values worked out by hand or by brute force."""

import dataclasses
import itertools
import math

import numpy as np
import pytest
import torch

import dmdtorch as dmd
from dmdtorch import theory
from dmdtorch.errors import InputError

# Two agents with η = 1/2 have θ = 31/32.
THETA, GAMMA = 31 / 32, (32 / 31) ** 2
FIRST = theory.Constants(theory.Mixing(2, 0.5, 1), 1.0, 3.0, 5.0, 1.0, 7.0, 0.5)
SECOND = theory.Constants(theory.Mixing(2, 0.5, 1), 2.0, 4.0, 6.0, 0.25, 9.0, 1.5)


def link(i, j):
    """Of three agents, i and j average."""
    weights = np.eye(3)
    weights[np.ix_([i, j], [i, j])] = 0.5
    return weights


def test_each_team_has_its_own_mixing_constants():
    ring, path = theory.mixing(dmd.Network(dmd.graphs.ring(6), [link(0, 1), link(1, 2)]))
    assert (ring.agents, ring.window, path.agents, path.window) == (6, 1, 3, 2)
    assert (ring.eta, ring.theta, ring.gamma) == pytest.approx((1 / 3, 431 / 432, (432 / 431) ** 2))
    assert (path.eta, path.theta, path.gamma) == pytest.approx(
        (1 / 2, (71 / 72) ** 0.5, (72 / 71) ** 2)
    )


def test_the_window_counts_stretches_that_wrap_round_the_period():
    period = [link(0, 1), link(1, 2), link(0, 1), link(0, 1)]
    assert theory.mixing(dmd.Network(period))[0].window == 4


def test_a_pool_of_connected_graphs_has_a_window_of_one():
    assert [team.window for team in theory.mixing(dmd.Network.pool(7))] == [1, 1]


@pytest.mark.parametrize(
    ("graphs", "cause"),
    [
        (dmd.graphs.Pool([link(0, 1), link(1, 2)]), "there is no B"),
        (lambda k: link(k % 2, 2), "function of the round"),
        (dmd.graphs.random(6, degree=2, directed=True), "push-sum"),
        (np.array([[0, 0.5, 0.5], [0.5, 0.5, 0], [0.5, 0, 0.5]]), "no weight"),
    ],
)
def test_networks_outside_lemma_3_are_refused(graphs, cause):
    with pytest.raises(InputError, match=cause):
        theory.mixing(dmd.Network(graphs))


def test_constants_of_a_matrix_game():
    first = [[[1, -4], [2, 0]], [[1, 4], [-2, 0]]]
    second = [[[1, 0], [0, 3]], [[1, 0], [0, -3]]]
    game, network = dmd.games.matrix(first, second, x0=[0.2, 0.8]), dmd.Network.ring(2)

    def numbers(**options):
        teams = theory.constants(game, network, **options)
        return np.array([dataclasses.astuple(team)[1:] for team in teams])

    entropy = [(1, 4, 4, 1, math.inf, math.log(5)), (1, 3, 3, 1, math.inf, math.log(2))]
    assert numbers() == pytest.approx(np.array(entropy))
    # The longest column bounds the gradient in x, and the longest row that in y.
    euclidean = [(1, 4, 17**0.5, 0.68**0.5, 1, 0.64), (1, 3, 3, 0.5**0.5, 1, 0.25)]
    assert numbers(geometry="euclidean") == pytest.approx(np.array(euclidean))


def test_constants_on_a_box_and_a_ball():
    sets = dmd.Box([0, 0], [3, 4]), dmd.Ball([1, 0], 2)
    game = dmd.Game(lambda x, y: x @ y, *sets, x0=[1, 1], y0=[2, 0])
    box, ball = theory.constants(game, dmd.Network.ring(3), lipschitz=5)
    assert dataclasses.astuple(box)[1:] == pytest.approx((1, 5, 5, 2**0.5, 12.5, 6.5))
    assert dataclasses.astuple(ball)[1:] == pytest.approx((1, 5, 5, 2, 8, 4.5))


def test_a_nonlinear_game_needs_its_lipschitz_constant():
    with pytest.raises(InputError, match="Pass lipschitz="):
        theory.constants(dmd.games.power_alloc(), dmd.Network.ring(6))


def test_consensus_bound_is_the_lemmas_sum():
    steps = 1 / np.sqrt(np.arange(1, 31))
    expected = [
        2 * GAMMA * THETA ** (t - 1) * 0.25
        + 2 / 2 * 4 * steps[t - 1]
        + 1 / 2 * 2 * 4 * GAMMA * sum(THETA ** (t - 1 - s) * steps[s - 1] for s in range(1, t))
        for t in range(1, 31)
    ]
    assert theory.consensus_bound(SECOND, steps) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(("steps", "last_term"), [([0.5, 0.25], 7 / 0.25), ([0.375] * 2, 4 / 3)])
def test_regret_bound_by_hand(steps, last_term):
    drift, memory = 64 * GAMMA + 2, 2 * GAMMA * (1 / THETA + 1)
    own = 4 * 3 * (3 * drift * 0.75 + memory)
    rival = 4 * 5 * (4 / 2 * drift * 0.75 + memory / 4)
    expected = own + rival + 9 * 0.75 + last_term
    assert theory.regret_bound((FIRST, SECOND), steps) == pytest.approx(expected, rel=1e-12)


def test_value_error_bound_by_hand():
    drifts = (2 * 6 * GAMMA * 32 + 12) * (1 + 1 / 2)
    memory = sum(2 * GAMMA * THETA ** (s - 1) * (1 + 0.25) for s in range(10))
    expected = (0.5 + 1.5) / (10 * 0.1) + 36 * 0.1 * 1.5 + 24 * drifts * 0.1 + 24 * memory / 10
    assert theory.value_error_bound((FIRST, SECOND), 0.1, 10) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("steps", [[], [0.1, 0.2], [0.1, 0], 0.1, [math.nan]])
def test_steps_outside_the_theory_are_refused(steps):
    with pytest.raises(InputError, match="step_sizes"):
        theory.regret_bound((FIRST, SECOND), steps)


@pytest.mark.parametrize("geometry", ["entropy", "euclidean"])
def test_a_run_stays_within_theorems_1_and_3(geometry):
    payoffs = torch.randn(3, 4, 5, dtype=torch.float64)
    game, network = dmd.games.matrix(payoffs), dmd.Network.ring(3)
    teams = theory.constants(game, network, geometry=geometry)
    result = dmd.train(game, network, steps=100, schedule="constant", lr=0.01, geometry=geometry)
    for name, order in (("team1", teams), ("team2", teams[::-1])):
        assert 0 < 100 * max(result.average_regret[name]) < theory.regret_bound(order, [0.01] * 100)
    for x, y in itertools.product(result.estimates["x_avg"], result.estimates["y_avg"]):
        assert dmd.metrics.evaluate(game, x, y)[1] < theory.value_error_bound(teams, 0.01, 100)


@pytest.mark.parametrize(
    ("x", "across", "from_start"),
    [
        (dmd.CappedSimplex(4, cap=0.5), 1 / 2, 1 / 8),
        (dmd.Spectrahedron(2, trace=2), 4, 1),
        (dmd.Product(dmd.Box(0, 2), dmd.Ball([0, 0], 3)), 2 + 18, 1 / 2 + 9 / 2),
    ],
)
def test_divergences_of_the_other_bounded_sets(x, across, from_start):
    game = dmd.Game(lambda x, y: x.sum() * y.sum(), x, dmd.Box(0, 1), agents=3)
    team = theory.constants(game, dmd.Network.ring(3), lipschitz=1)[0]
    assert (team.divergence, team.start_divergence) == pytest.approx((across, from_start))


@pytest.mark.parametrize(
    ("y", "penalty", "cause"),
    [
        (dmd.Orthant(1), None, "set of y.* is unbounded"),
        (dmd.Box(0, 1), dmd.L1(), "y has a penalty"),
    ],
)
def test_games_that_the_paper_does_not_cover_are_refused(y, penalty, cause):
    game = dmd.Game(lambda x, y: x @ y, dmd.Box(0, 1), y, agents=3, y_penalty=penalty)
    with pytest.raises(InputError, match=cause):
        theory.constants(game, dmd.Network.ring(3), lipschitz=1)
