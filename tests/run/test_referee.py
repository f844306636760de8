"""Runs that cannot meet their tolerance stop early and say why; those that can are left alone."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from torch.nn.functional import softplus

import dmdtorch as dmd
from dmdtorch.errors import DmdWarning
from dmdtorch.problem.placed import PlacedGame
from dmdtorch.run.observer import Observer, next_measurement
from dmdtorch.run.settings import Settings

ALONE = dmd.Simplex(1)
SEPARABLE = torch.tensor([[1.0, 0.2], [0.5, -1.0], [2.0, 1.0]], dtype=torch.float64)


def solve(game, **settings):
    return dmd.solve(game, **{"tol": 1e-8, "steps": 600, "engine": "eager"} | settings)


NO_SADDLE = {
    "demand above capacity": (
        lambda x, y: x @ x + y[0] * (5 - x.sum()) + y[1] * (x[0] - 3),
        dmd.Box([0, 0], 1),
        dmd.Orthant(2),
        "y[0]",
    ),
    "constraints that contradict": (
        lambda x, y: x @ x + y[0] * (1 - x[0]) + y[1] * x[0],
        dmd.Reals(1),
        dmd.Orthant(2),
        "y[1]",
    ),
    "no floor": (lambda x, y: (x[0] - 1) ** 2 - x[1], dmd.Reals(2), ALONE, "x[1]"),
    "a floor never reached": (
        lambda x, y: (x[0] - 1) ** 2 + (-x[1]).exp(),
        dmd.Reals(2),
        ALONE,
        "x[1]",
    ),
    "separable classes": (
        lambda x, y: softplus(-SEPARABLE @ x).mean(),
        dmd.Reals(2),
        ALONE,
        "x[0]",
    ),
    "a logarithm": (lambda x, y: -(1 + x).log().sum(), dmd.Orthant(1), ALONE, "x[0]"),
}


@pytest.mark.parametrize("name", NO_SADDLE)
def test_coordinates_that_run_away_are_named_promptly(name):
    *parts, coordinate = NO_SADDLE[name]
    with pytest.warns(DmdWarning, match="no saddle point"):
        result = solve(dmd.Game(*parts))
    assert result.converged is False
    assert coordinate in result.shortfall
    assert result.steps <= 500


@pytest.mark.parametrize("algorithm", ["mirror_descent", "extragradient", "tracking"])
@pytest.mark.parametrize("name", ["demand above capacity", "no floor"])
def test_a_run_with_no_tolerance_says_so_at_its_end(name, algorithm):
    *parts, coordinate = NO_SADDLE[name]
    settings = {"algorithm": algorithm, "steps": 300, "engine": "eager"}
    with pytest.warns(DmdWarning, match="no saddle point"):
        result = dmd.train(dmd.Game(*parts), dmd.Network.ring(3), **settings)
    assert (result.converged, result.steps) == (None, 300)
    assert coordinate in result.shortfall


def test_a_gradient_that_has_faded_is_not_convergence():
    game = dmd.Game(lambda x, y: (-x).exp().sum(), dmd.Reals(1), ALONE, x0=[40], x_names=["dose"])
    with pytest.warns(DmdWarning, match=r"x\[0\] \(dose\)"):
        result = solve(game)
    assert result.gap < 1e-8
    assert result.converged is False


def follow(game, path, tol, steps=100_000, dtype=torch.float64):
    """The observer of a run whose estimates at round k are path(k), where it stops, and when."""
    placed = PlacedGame(game, (1, 1), (game.x, game.y), torch.empty(0, dtype=dtype))
    observer, k = Observer(placed, Settings(tol=tol, dtype=dtype)), 0
    while True:
        estimates = [[torch.tensor([point], dtype=dtype)] * 2 for point in path(k)]
        observer.history.append(observer.measure(placed, k, estimates))
        if k >= steps or (k and observer.meets(tol, every_agent=False)):
            observer.measure(placed, k, estimates, final=True)
            return observer, k
        k = next_measurement(k, None)


def arrived(k):
    """How far a run has come that travels at one speed, and then closes in."""
    return 0.9 * k / 1000 if k < 1000 else 1 - 0.1 * math.exp((1000 - k) / 50)


FAR_OR_FLAT = {
    "far": (
        dmd.Game(lambda x, y: (x - 1e6).square().sum() / 1e6, dmd.Reals(1), ALONE),
        lambda k: ([1e6 * arrived(k)], [1]),
    ),
    "a price that climbs before anyone answers": (
        dmd.Game(lambda x, y: (1e6 * x + y * (1e5 - x)).sum(), dmd.Orthant(1), dmd.Orthant(1)),
        lambda k: ([1e5 * (k > 1500)], [1e6 * arrived(k)]),
    ),
    "a flat floor": (
        dmd.Game(lambda x, y: (300 - x).relu().square().sum(), dmd.Reals(1), ALONE),
        lambda k: ([300 * arrived(k)], [1]),
    ),
    "a valley": (
        dmd.Game(lambda x, y: (x.sum() - 7) ** 2, dmd.Reals(2), ALONE),
        lambda k: ([3 * arrived(k), 4 * arrived(k)], [1]),
    ),
    "a slight ridge": (
        dmd.Game(lambda x, y: (math.exp(-20) / 40 * x * x + (-x).exp()).sum(), dmd.Reals(1), ALONE),
        lambda k: ([20 * arrived(k)], [1]),
    ),
}


def test_multipliers_that_sway_as_they_grow_are_still_seen_to_run_away():
    def path(k):
        return [0.5 + math.sin(k)], [k * (1 + 0.02 * math.cos(k)), k]

    observer, k = follow(dmd.Game(*NO_SADDLE["constraints that contradict"][:3]), path, tol=1e-8)
    assert "no saddle point" in observer.shortfall
    assert k < 200


@pytest.mark.parametrize("name", FAR_OR_FLAT)
def test_a_saddle_point_that_is_far_or_not_unique_is_waited_for(name):
    observer, _ = follow(*FAR_OR_FLAT[name], tol=1e-4)
    assert (observer.converged(1e-4), observer.gap_kind, observer.shortfall) == (
        True,
        "local",
        None,
    )


def test_a_narrow_valley_without_a_floor_is_not_taken_for_an_answer():
    game = dmd.Game(lambda x, y: (-x[0]).exp() + (x[1] - x[0] - 5) ** 2, dmd.Reals(2), ALONE)
    observer, k = follow(game, lambda k: ([k / 16, k / 16 + 5], [1]), tol=1e-6)
    assert not observer.converged(1e-6)
    assert "run away" in observer.shortfall
    assert k < 1000


def test_an_answer_reached_between_two_distant_measurements_has_not_run_away():
    game = dmd.Game(lambda x, y: (x - 3).square().sum(), dmd.Reals(2), ALONE)
    result = solve(game, algorithm="tracking", log_every=120)
    assert (result.converged, result.steps) == (True, 120)


def test_a_method_that_takes_over_is_not_held_to_the_doubts_about_the_last():
    game = dmd.Game(*NO_SADDLE["no floor"][:3])
    observer, k = follow(game, lambda k: ([1, k], [1]), tol=1e-8)
    best, rows = observer.best, len(observer.history)
    assert observer.meets(1e-8, every_agent=False)
    observer.start_afresh(k)
    assert not observer.meets(1e-8, every_agent=False)
    assert (observer.best.round, len(observer.history)) == (best.round, rows)


def test_a_slow_run_is_not_blamed_on_rounding():
    pennies = dmd.games.matrix([[1, -1], [-1, 1]])

    def path(k):
        off = 1e-4 / (1 + k / 1e5) if k < 5000 else 0
        return [0.5 + off, 0.5 - off], [0.5 + k * off / 1e5, 0.5 - k * off / 1e5]

    observer, k = follow(pennies, path, tol=1e-12)
    assert observer.converged(1e-12)
    assert k >= 5000


def test_a_tolerance_below_rounding_ends_the_run_early_also_after_a_resume(tmp_path):
    payoffs = 1e9 * np.random.default_rng(0).normal(size=(3, 3))
    game = dmd.games.matrix(payoffs)
    settings = {"tol": 1e-11, "steps": 100_000, "reference": False, "engine": "auto"}
    with pytest.warns(DmdWarning, match="Rounding in float64"):
        result = solve(game, folder=tmp_path, **settings)
    assert result.steps < 20_000
    a, x, y = (np.frompyfunc(Fraction, 1, 1)(np.asarray(v)) for v in (payoffs, result.x, result.y))
    exact = (a @ y).max() / y.sum() - (x @ a).min() / x.sum()
    assert exact - 1e-9 <= result.gap < 1e-5
    with pytest.warns(DmdWarning, match="Rounding in float64"):
        assert dmd.solve(game, resume=tmp_path).steps == result.steps
    assert dmd.solve(game, resume=tmp_path, tol=1e-4).converged


def test_a_gap_that_format_1_took_on_trust_is_checked_on_resuming():
    game = dmd.Game(lambda x, y: (x.relu() - (-x).relu()).sum(), dmd.Box(-1, 1), ALONE)
    observer, _ = follow(game, lambda k: ([0], [1]), tol=1e-9, steps=10)
    state = observer.state_dict()
    del state["referee"], state["voided"]
    state["best"]["gap"] = state["latest"]["gap"] = 0.0
    observer.load_state_dict(state, torch.empty(0, dtype=torch.float64))
    assert observer.best.gap == pytest.approx(1)
    assert not observer.meets(1e-9, every_agent=True)


@pytest.mark.parametrize("seed", range(4))
def test_answers_that_go_on_for_ever_are_no_runaway(seed):
    """The cost mixes the rows, so its least value is that mixture of their limits."""
    generator = torch.Generator().manual_seed(seed)
    rows = torch.randn(2, 5, generator=generator, dtype=torch.float64)
    limits, mix = torch.rand(2, 2, generator=generator, dtype=torch.float64)
    game = dmd.Game(lambda x, _: -mix @ rows @ x, dmd.Polytope(rows, limits), dmd.Simplex(1))
    result = dmd.solve(game, steps=30)
    assert result.converged
    assert result.value == pytest.approx(float(-mix @ limits), abs=1e-9)
