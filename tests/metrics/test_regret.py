"""Regret, against the definition worked out from the trail of a hand-written loop."""

import functools

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar

import dmdtorch as dmd

TARGETS = np.array([0.1, 0.35, 0.9])
COSTS = {
    "smooth": lambda x, y, t: (x - t) ** 4 + x * y - y**2,
    "kinked": lambda x, y, t: abs(x - t) + x * y - abs(y - t),
}


def scalar_game(cost):
    return dmd.Game(cost, dmd.Box(0, 1), dmd.Box(0, 1), torch.tensor(TARGETS), x0=[0.93], y0=[0.02])


@functools.cache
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
        scalar_game(cost), network, steps=120, schedule="constant", lr=0.07, **settings
    )


@pytest.mark.parametrize(("name", "engine"), [("smooth", "eager"), ("kinked", "compiled")])
def test_regret_of_a_nonlinear_cost_is_the_papers(name, engine):
    cost = COSTS[name]
    result = train(cost, engine=engine)
    assert result.regret_kind == {"team1": "exact", "team2": "exact"}
    for team, expected in regret_by_hand(cost, 120).items():
        np.testing.assert_allclose(result.average_regret[team], expected, atol=1e-8, rtol=0)


@pytest.mark.parametrize("engine", ["eager", "compiled"])
def test_past_the_cap_a_labelled_upper_bound_takes_over(engine):
    result = train(COSTS["smooth"], regret_history=100, engine=engine)
    assert result.regret_kind == {"team1": "upper bound", "team2": "upper bound"}
    assert result.curve("average_regret/team1/max")[0] == [10, 20, 40, 80]
    for team, exact in regret_by_hand(COSTS["smooth"], 120).items():
        assert np.all(np.array(result.average_regret[team]) >= exact)


def test_a_hinge_that_samples_miss_is_not_taken_for_linear():
    game = dmd.Game(
        lambda x, y: (x[0] - 0.999).relu() + x[1] * y[0], dmd.Simplex(9), dmd.Simplex(2)
    )
    kinds = dmd.train(game, steps=5, regret_history=0).regret_kind
    assert kinds == {"team1": "upper bound", "team2": "exact"}


def line_game(cost, x, **options):
    return dmd.Game(
        lambda x, y, t: cost(x[0], t), x, dmd.Simplex(1), torch.tensor(TARGETS), **options
    )


def trail_of(game, steps):
    """Each agent's estimate of a scalar x in every round."""
    model = dmd.nn.Arena(game, dmd.Network.ring(3))
    optimizer, trail = dmd.optim.MirrorDescent(model.parameters(), lr=0.1), []
    for k in range(steps):
        trail.append(model.x.detach().flatten().numpy().copy())
        optimizer.zero_grad()
        model.mix(k)
        model().backward()
        optimizer.step()
    return np.array(trail)


def first_team(game, **settings):
    result = dmd.train(game, dmd.Network.ring(3), steps=20, schedule="constant", lr=0.1, **settings)
    return np.array(result.average_regret["team1"]), result.regret_kind["team1"]


@pytest.mark.parametrize(
    ("cost", "x", "weight", "best"),
    [
        (lambda x, t: (x - t) ** 2, dmd.Box(-1, 1), 0.2, 0.35),
        (lambda x, t: (x - t) ** 2, dmd.Reals(1), 0.2, 0.35),
        (lambda x, t: (x - 100 * t) ** 2 / 50, dmd.Reals(1), 0.2, 40),
        (lambda x, t: abs(x - t), dmd.Box(-1, 1), 0.5, 0.1),
        (lambda x, t: x * t, dmd.Box(-1, 1), 0.2, -1),
        (lambda x, t: x * t, dmd.Box(-1, 1), 0.6, 0),
    ],
)
def test_regret_counts_the_penalty_and_needs_no_bound(cost, x, weight, best):
    game = line_game(cost, x, x_penalty=dmd.L1(weight), x0=[0.8], convex=True)

    def full(points):
        return cost(np.asarray(points)[..., None], TARGETS).mean(-1) + weight * np.abs(points)

    found, kind = first_team(game)
    assert kind == "exact"
    np.testing.assert_allclose(found, full(trail_of(game, 20)).mean(0) - full(best), atol=1e-6)


def test_a_linear_cost_with_no_bound_is_compared_near_the_mean_action():
    game = line_game(lambda x, t: x * t, dmd.Reals(1), x0=[5])
    found, kind = first_team(game)
    assert kind == "local"
    np.testing.assert_allclose(found, TARGETS.mean() * trail_of(game, 20).mean(0))
