"""What runs eagerly runs under `auto`, and a loop that is kept is never stale."""

import warnings

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import dmdtorch as dmd
from dmdtorch.engines import choice
from dmdtorch.engines.native import loop, trace

TABLE = torch.tensor([[0, 3, 0], [1, 0, 2], [0, 0, 250]], dtype=torch.float64)
BOX = dmd.Box([-1.0] * 3, 1)
SHORT = {"steps": 12, "lr": 0.01, "track": 0, "log_every": 12}


@pytest.fixture(autouse=True)
def _short_runs_compile(monkeypatch):
    monkeypatch.setattr(choice, "_COMPILE_SECONDS", 0)


@pytest.fixture
def work(monkeypatch):
    """Counts the traces and the plans that are made."""
    counts = {"trace": 0, "Plan": 0}

    def counting(name, function):
        def counted(*args):
            counts[name] += 1
            return function(*args)

        return counted

    for name in counts:
        monkeypatch.setattr(loop, name, counting(name, getattr(loop, name)))
    return counts


def assert_as_eager(game, engine="compiled", network=None, **settings):
    eager, auto = (
        dmd.train(game, network, engine=e, **SHORT | settings) for e in ("eager", "auto")
    )
    assert auto.engine == engine
    assert_close(auto.estimates, eager.estimates, atol=1e-11, rtol=0)


def rollout(x, y):
    for _ in range(300):
        x = 0.99 * x + y
    return x @ x / 1e4


SPARSE = TABLE.to_sparse()
OBJECTIVES = {
    "complex": lambda x, y: torch.exp(1j * x).real.sum() + x @ y,
    "rollout": rollout,
    "max": lambda x, y: x.max() + x @ y,
    "sparse": lambda x, y: x @ (SPARSE @ y),
}


@pytest.mark.parametrize("name", OBJECTIVES)
def test_these_compile(name):
    assert_as_eager(
        dmd.Game(OBJECTIVES[name], BOX, BOX, agents=2, x0=[0.1, 0.3, 0.2], convex=False)
    )


def test_bytes_as_data_compile():
    data = TABLE.to(torch.uint8)
    assert_as_eager(dmd.Game(lambda x, y, a: (a * x) @ y + x.where(a > 2, 0).sum(), BOX, BOX, data))


def test_a_badly_scaled_matrix_passes_the_self_check():
    game = dmd.games.matrix([[2, 4, -1], [-1, 5, 1], [-1, -3, 1], [-1e6, 20, 20]])
    assert dmd.solve(game, dmd.Network.ring(4), tol=1e-6, algorithm="tracking").engine == "compiled"


def test_rounding_that_tips_a_comparison_is_not_taken_for_a_wrong_trace(monkeypatch):
    monkeypatch.setattr("dmdtorch.engines.compiled._close", lambda *_: False)
    assert_as_eager(dmd.Game(lambda x, y: x @ TABLE @ y, dmd.Simplex(3), dmd.Simplex(3)))


def test_a_round_that_is_too_large_falls_back_with_one_notice(monkeypatch):
    monkeypatch.setattr(trace, "MOST_CALLS", 500)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_as_eager(dmd.Game(rollout, BOX, BOX, convex=False), "eager", steps=6)
    assert ["more than 500 operations" in str(warning.message) for warning in caught] == [True]


def test_a_failure_of_the_compiled_loop_alone_falls_back(monkeypatch):
    call = loop.Loop.__call__

    def failing(self, carried, scanned, *more):
        if scanned[0][0] == 4:
            raise IndexError("an index is out of range")
        return call(self, carried, scanned, *more)

    monkeypatch.setattr(loop.Loop, "__call__", failing)
    with pytest.warns(dmd.errors.DmdWarning, match="rounds 4 to 7 fail only when compiled"):
        assert_as_eager(dmd.games.matrix(TABLE), "eager", log_every=4)


def test_built_in_games_of_one_shape_are_traced_once(work):
    generator = np.random.default_rng(0)
    for scale in (1, 30, 0.01):
        payoffs = scale * generator.normal(size=(3, 3))
        result = dmd.solve(dmd.games.matrix(payoffs), tol=1e-9 * scale, algorithm="tracking")
        assert result.engine == "compiled"
        assert (payoffs @ result.y.numpy()).max() - (
            result.x.numpy() @ payoffs
        ).min() < 2e-9 * scale
    assert work["trace"] <= 1


def test_a_changed_tensor_number_or_function_gets_its_own_rounds(work):
    table, settings = TABLE.clone(), {"weight": 0.5, "shape": torch.square}

    def cost(x, y):
        return x @ (table / table.max()) @ y + settings["weight"] * settings["shape"](x).sum()

    def run():
        assert_as_eager(dmd.Game(cost, BOX, BOX, x0=[0.1, 0.3, 0.2], convex=False))
        return work["Plan"]

    first = run()
    table[0, 0] = 400
    assert run() == first, "other values in a tensor need no new plan"
    settings["weight"] = 0.7
    run()
    settings["shape"] = torch.exp
    run()
    assert work["trace"] == 4


def test_changed_built_in_parts_get_their_own_rounds(monkeypatch):
    assert_as_eager(dmd.games.matrix(TABLE))
    step = dmd.Simplex.step
    with monkeypatch.context() as patch:
        patch.setattr(dmd.Simplex, "step", lambda self, x, g, lr: step(self, x, g, lr / 3))
        assert_as_eager(dmd.games.matrix(TABLE))
    for gains in (8, 3):
        assert_as_eager(dmd.games.power_alloc(gains=gains), network=dmd.Network.ring(6))
    for seed in (1, 2):
        assert_as_eager(dmd.games.matrix(TABLE), network=dmd.Network.pool(4, degree=2), seed=seed)
