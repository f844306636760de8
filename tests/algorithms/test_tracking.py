from functools import partial

import by_hand
import numpy as np
import pytest
import torch

import dmdtorch as dmd
from dmdtorch.algorithms import Tracking
from dmdtorch.errors import DmdWarning

solve = partial(dmd.solve, algorithm="tracking")
PRIVATE = np.random.default_rng(0).normal(size=(10, 20, 20))
MEAN = PRIVATE.mean(0)
UNBALANCED = dmd.Network(dmd.graphs.random(10, degree=1.4, directed=True))


def test_steps_by_hand():
    a, b, weights = by_hand.matrix_case()
    x, y = np.full((3, 4), 1 / 4), np.full((4, 5), 1 / 5)
    points, trackers, old_g, old_h, trail = [x, y], [0, 0], None, [0, 0], []
    for k in range(12):
        w = {name: stack[k % 3] for name, stack in weights.items()}
        mixes = [w["team1"], w["team2"]]
        g = [
            -np.einsum("imn,in->im", a, w["cross1"] @ points[1]),
            np.einsum("jmn,jm->jn", b, w["cross2"] @ points[0]),
        ]
        h = [2 * new - old for new, old in zip(g, old_g or g, strict=True)]
        trackers = [mixes[t] @ (trackers[t] + h[t] - old_h[t]) for t in (0, 1)]
        points = [
            np.array([by_hand.project(z) for z in mixes[t] @ points[t] - 0.05 * trackers[t]])
            for t in (0, 1)
        ]
        old_g, old_h = g, h
        trail.append(points)
        if k == 7:
            points = [np.mean([p[t] for p in trail], axis=0) for t in (0, 1)]
    algorithm = Tracking(adapt=False, exchanges=1, epoch=8)
    result = dmd.train(
        dmd.games.matrix(a, b), dmd.Network(**weights), algorithm=algorithm, lr=0.05, steps=12
    )
    np.testing.assert_allclose(result.estimates["x"], points[0], atol=1e-13, rtol=0)
    np.testing.assert_allclose(result.estimates["y"], points[1], atol=1e-13, rtol=0)


@pytest.mark.parametrize("seed", range(10))
def test_interdiction_to_nine_digits_for_every_agent(seed):
    game = dmd.games.interdiction(seed=seed)
    tol = 1e-9 * game.mean_detection.max()
    result = solve(game, dmd.Network.pool(10, seed=seed), tol=tol, steps=30_000, seed=seed)
    payoffs = -game.splits[0].objective.incidence.numpy() * game.mean_detection
    for x, y in zip(result.estimates["x"], result.estimates["y"], strict=True):
        assert by_hand.matrix_gap(payoffs, x, y) <= tol


def test_power_allocation_within_5000_rounds():
    result = solve(dmd.games.power_alloc(), dmd.Network.ring(6), steps=5000)
    expected = [[0.429816117179, 0.304816117179, 0.265367765642]] * 6
    np.testing.assert_allclose(result.estimates["x"], expected, atol=1e-8, rtol=0)


def test_the_jamming_game():
    noise = [2, 6, 5, 8, 3, 9, 5, 6, 7, 3]
    game = dmd.games.power_alloc(noise=noise, gains=1, signal_budget=20, noise_budget=10)
    result = solve(game, dmd.Network.ring(10), tol=1e-10)
    assert 10 * result.value == pytest.approx(2.8596682079, abs=1e-9)
    assert result.y.tolist() == pytest.approx([3.6, 0, 0.6, 0, 2.6, 0, 0.6, 0, 0, 2.6], abs=1e-6)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    ("network", "faults"),
    [(dmd.Network.ring(10), ()), (UNBALANCED, ()), (dmd.Network.ring(10), dmd.faults.Drop(0.3))],
    ids=["ring", "digraph", "drop"],
)
def test_private_matrices_at_any_scale(network, faults, scale):
    assert UNBALANCED.team1.push_sum
    tol = 1e-9 * np.ptp(MEAN)
    result = solve(
        dmd.games.matrix(scale * PRIVATE), network, faults=faults, tol=scale * tol, steps=150_000
    )
    assert by_hand.matrix_gap(MEAN, result.x, result.y) <= tol


@pytest.mark.parametrize(
    ("payoffs", "maximize", "value"),
    [
        ([[113, 65, 112], [141, 93, -56], [120, 73, -76]], True, 502 / 7),
        ([[113, 65, 112], [141, 93, -56], [120, 73, -76]], False, 113),
        ([[1, 2], [3, 1]], False, 5 / 3),
        ([[0]], True, 0),
        ([[0, 0], [0, 0]], True, 0),
        ([[3, 1, 2]], True, 1),
        ([[3], [1], [2]], True, 3),
    ],
)
def test_small_and_degenerate_matrices(payoffs, maximize, value):
    result = solve(dmd.games.matrix(payoffs, maximize=maximize), dmd.Network.ring(4))
    assert result.value == pytest.approx(value, abs=1e-9)


def test_blocks_of_very_different_size():
    def cost(x, y):
        return (x[0] / 1e3 - 0.3) ** 2 + (x[1] * 1e3 - 0.6) ** 2 + y[0] * (x[0] / 1e3 - x[1] * 1e3)

    result = solve(dmd.Game(cost, dmd.Box(0, [1e3, 1e-3]), dmd.Ball([0], 1)), steps=20_000)
    assert result.x.tolist() == pytest.approx([450, 4.5e-4], rel=1e-6)


def test_a_kink_at_the_start_does_not_shrink_the_step():
    game = dmd.Game(
        lambda x, y: x.norm() + (x - 1).square().sum(), dmd.Ball([0, 0], 3), dmd.Simplex(1)
    )
    assert solve(game, steps=1000).x.tolist() == pytest.approx([1 - 8**-0.5] * 2)


def test_entropy_geometry():
    result = solve(dmd.games.matrix([[1, 2], [3, 1]], maximize=False), geometry="entropy")
    assert result.x.tolist() == pytest.approx([2 / 3, 1 / 3])


def test_it_recovers_from_a_step_100_times_too_large():
    game, network = dmd.games.matrix(PRIVATE), dmd.Network.ring(10)
    lr = 100 * dmd.train(game, network, algorithm="tracking", steps=1).settings["lr"]
    assert solve(game, network, lr=lr, steps=150_000).converged
    assert dmd.train(game, network, algorithm=Tracking(adapt=False), lr=lr, steps=20_000).gap > 1e-4


@pytest.mark.parametrize(("part", "agents"), [("optimism", 1), ("tracking", 10), ("restarts", 10)])
def test_each_part_speeds_it_up(part, agents):
    """Optimism matters at long steps, which a lone agent takes and a ring of unlike ones cannot."""
    game, network = dmd.games.matrix(PRIVATE[:agents]), dmd.Network.ring(agents)
    whole = solve(game, network)
    without = dmd.train(
        game,
        network,
        algorithm=Tracking(**{part: False}),
        steps=whole.steps,
        track=0,
        engine="compiled",
    )
    assert without.gap > 100 * whole.gap


def test_a_run_that_falls_short_says_so_and_keeps_its_best_answer():
    with pytest.warns(DmdWarning, match="not converged"):
        result = solve(
            dmd.games.matrix(PRIVATE), steps=300, lr=50.0, algorithm=Tracking(adapt=False)
        )
    best = min(min(row["gap/last"], row["gap/average"]) for row in result.history)
    assert (result.converged, result.steps, result.gap) == (False, 300, best)
    assert by_hand.matrix_gap(MEAN, result.x, result.y) == pytest.approx(best)


def test_float32_reaches_its_own_precision():
    result = solve(dmd.games.power_alloc(), tol=1e-6, dtype=torch.float32, steps=5000)
    assert result.value == pytest.approx(0.575153542469, abs=1e-6)


def test_push_sum_solves_the_unweighted_game_with_mirror_descent_too():
    targets = torch.arange(10.0)[:, None] ** 2 / 81
    game = dmd.Game(lambda x, y, t: (x - t).square().sum(), dmd.Box(-5, 5), dmd.Simplex(1), targets)
    result = dmd.train(game, UNBALANCED, steps=100_000, lr=0.1, track=0)
    assert result.x.item() == pytest.approx(targets.mean().item(), abs=2e-3)


def test_costs_are_counted():
    game, network = dmd.games.matrix(PRIVATE[:, :3, :5]), dmd.Network.ring(10)
    descent = dmd.train(game, network, steps=7).cost
    assert descent == {"gradient_calls": 7, "exchanges": 7, "numbers_sent": 7 * (20 + 10) * (3 + 5)}
    history = dmd.train(game, network, steps=7, lr=0.1, algorithm=Tracking(exchanges=3)).history
    spent = {name: history[-1][f"cost/{name}"] - history[0][f"cost/{name}"] for name in descent}
    numbers = 7 * (20 * (2 * 3 * (3 + 5) + 2 * 2) + 10 * (3 + 5 + 2 * 6))
    assert spent == {"gradient_calls": 7, "exchanges": 7 * 6, "numbers_sent": numbers}


@pytest.mark.parametrize("seed", [4, 6])
def test_a_digraph_that_turns_disagreement_does_not_make_the_steps_unstable(seed):
    payoffs = np.random.default_rng(seed).normal(size=(10, 20, 20))
    network = dmd.Network(dmd.graphs.random(10, degree=1.4, directed=True, seed=seed))
    result = solve(dmd.games.matrix(payoffs), network, tol=1e-9, steps=30_000, seed=seed)
    mean = payoffs.mean(0)
    assert (mean @ result.y.numpy()).max() - (result.x.numpy() @ mean).min() < 1e-9
