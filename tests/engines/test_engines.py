import subprocess
import sys
import warnings

import by_hand
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import dmdtorch as dmd
from dmdtorch import faults, graphs
from dmdtorch.errors import DmdError, DmdWarning, NumericalError

A, B, WEIGHTS = by_hand.matrix_case()
ENGINES = ["eager", "compiled"]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("geometry", ["entropy", "euclidean"])
def test_the_whole_trajectory_matches_a_plain_loop_over_agents(engine, geometry):
    game, network = dmd.games.matrix(A, B), dmd.Network(**WEIGHTS)
    result = dmd.train(game, network, steps=25, geometry=geometry, engine=engine)
    found = result.estimates | {f"regret{t}": result.average_regret[f"team{t}"] for t in (1, 2)}
    for name, expected in by_hand.play(A, B, WEIGHTS, 25, geometry).items():
        np.testing.assert_allclose(found[name], expected, atol=1e-12, rtol=0)
    assert result.engine == engine


def mixed_sets():
    x = dmd.Product(dmd.Simplex(3), dmd.Box(torch.zeros(2, 2), 1))
    y = dmd.Ball(torch.zeros(2, 2), 1)

    def cost(point, rival, data):
        weights, block = x.split(point)
        return (
            (weights * data[:3]).logsumexp(0)
            + (block * rival).sum()
            + (block - data[3]).square().sum()
        )

    return dmd.Game(cost, x, y, torch.randn(5, 4))


def thickening(k):
    """A function of k whose graphs outgrow the room made for the first ones."""
    return graphs.random(6, degree=2 if k < 70 else 5, seed=k)


CASES = {
    "pool": lambda: (dmd.games.interdiction(), dmd.Network.pool(10), {}),
    "function of k": lambda: (
        dmd.games.power_alloc(),
        dmd.Network(thickening),
        {"faults": faults.Drop(0.2)},
    ),
    "mixed sets": lambda: (mixed_sets(), dmd.Network.of(graphs.star, 5), {}),
    "many agents": lambda: (
        dmd.games.matrix(torch.randn(16, 16)),
        dmd.Network.of(graphs.random, 700, 300),
        {},
    ),
    "all faults": lambda: (
        dmd.games.power_alloc(),
        dmd.Network(
            graphs.Pool([graphs.random(6, degree=2, directed=True, seed=s) for s in range(3)])
        ),
        {
            "faults": faults.combine(
                drop=0.2, one_way=True, sleep=0.1, stale=0.2, noise=0.01, bits=12
            )
        },
    ),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    "algorithm", ["mirror_descent", dmd.algorithms.Tracking(epoch=40)], ids=["descent", "tracking"]
)
def test_compiled_matches_eager(case, algorithm):
    game, network, settings = CASES[case]()
    eager, compiled = (
        dmd.train(game, network, steps=130, algorithm=algorithm, engine=e, **settings)
        for e in ENGINES
    )
    assert_close(compiled.estimates, eager.estimates, atol=1e-10, rtol=0)
    assert_close(compiled.average_regret, eager.average_regret, atol=1e-9, rtol=0)
    assert compiled.cost == eager.cost


@pytest.mark.parametrize("engine", ENGINES)
def test_measuring_changes_nothing(engine):
    game, network = dmd.games.interdiction(), dmd.Network.pool(10)
    runs = [
        dmd.train(game, network, steps=90, engine=engine, log_every=every) for every in (1, 1000)
    ]
    assert_close(runs[0].estimates, runs[1].estimates, atol=0, rtol=0)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("algorithm", "head_start"), [("mirror_descent", 0), ("tracking", 1)])
def test_news_travels_one_link_a_round(engine, algorithm, head_start):
    """Tracking gossips a gradient in the round it is computed, so its news is a link ahead."""
    payoffs = np.random.default_rng(0).normal(size=(8, 3, 3))
    changed = payoffs.copy()
    # The last agent makes up for the first, so that the mean, and team 2's data, can stay.
    changed[0, 0] += 1
    changed[7, 0] -= 1
    rule = dmd.algorithms.Tracking(exchanges=1) if algorithm == "tracking" else algorithm
    network = dmd.Network.of(graphs.path, 8)
    for steps in (1, 2, 3):
        before, after = (
            dmd.train(
                dmd.games.matrix(data, payoffs),
                network,
                steps=steps,
                lr=0.05,
                engine=engine,
                algorithm=rule,
            ).estimates
            for data in (payoffs, changed)
        )
        hops = torch.tensor([0, 1, 2, 3, 3, 2, 1, 0])
        assert torch.equal((before["x"] != after["x"]).any(1), hops < steps + head_start)
        assert not (before["y"] != after["y"]).any(1)[hops >= steps - 1 + 2 * head_start].any()


@pytest.mark.parametrize(("lr", "steps"), [(None, 100), (0.05, 40)])
def test_the_step_rule_travels_no_further_than_the_exchanges_that_it_counts(lr, steps):
    """One agent's steep cost would set everyone's steps at once if anything were global."""
    agents = 6 * steps + 20
    payoffs = np.random.default_rng(0).normal(size=(agents, 3, 3))
    steep = payoffs.copy()
    steep[0] *= 1e3
    settings = {"algorithm": dmd.algorithms.Tracking(exchanges=1), "engine": "eager", "track": 0}
    network = dmd.Network.of(graphs.path, agents)
    before, after = (
        dmd.train(dmd.games.matrix(data), network, steps=steps, lr=lr, **settings)
        for data in (payoffs, steep)
    )
    spent = after.history[-1]["cost/exchanges"] - after.history[0]["cost/exchanges"]
    furthest = (before.estimates["x"] != after.estimates["x"]).any(1).nonzero().max()
    assert steps < furthest <= spent < agents - 1


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("algorithm", ["mirror_descent", "tracking"])
@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
def test_a_number_that_is_not_finite_stops_the_run_and_is_located(engine, algorithm, poison):
    def cost(x, y, bad):
        return x[0] - y[0] * torch.where((y[0] < 0.355) & (bad > 0), poison, 0) - y[0]

    game = dmd.Game(
        lambda x, y: x[0] - y[0],
        dmd.Box(0, 1),
        dmd.Box(0, 1),
        objective2=cost,
        data2=torch.eye(3)[2],
        convex=True,
        agents=3,
    )
    with pytest.raises(NumericalError, match="round 15: the objective of team 2, agent 2"):
        dmd.train(game, steps=100, schedule="constant", lr=0.01, engine=engine, algorithm=algorithm)


def test_auto_compiles_only_long_runs():
    game = dmd.games.matrix(A)
    assert [dmd.train(game, steps=steps).engine for steps in (100, 20_000)] == ENGINES


def test_auto_falls_back_once_without_a_compiler(monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = dmd.solve(dmd.games.power_alloc(), tol=1e-12, algorithm="tracking")
    assert (result.engine, result.converged) == ("eager", True)
    assert ["no C++ compiler" in str(warning.message) for warning in caught] == [True]
    with pytest.raises(DmdError, match=r"no C\+\+ compiler.*engine=eager"):
        dmd.train(dmd.games.power_alloc(), engine="compiled")


def test_a_step_that_tracing_cannot_see_is_caught():
    class ThroughNumPy(dmd.Box):
        def project(self, point):
            return torch.from_numpy(point.numpy().clip(0, 1))

    game = dmd.Game(lambda x, y: (x[0] - 0.2) ** 2 * 0.1, ThroughNumPy(0, 1), dmd.Simplex(1))
    with pytest.warns(DmdWarning, match="does not compute what the Python code does"):
        result = dmd.train(game, steps=4000, track=0)
    assert result.x.item() == pytest.approx(0.2)


def test_it_runs_under_inference_mode_and_restores_the_thread_count():
    threads = torch.get_num_threads()
    with torch.inference_mode():
        result = dmd.train(dmd.games.matrix(A, B), dmd.Network(**WEIGHTS), steps=25)
    np.testing.assert_allclose(
        result.estimates["x"], by_hand.play(A, B, WEIGHTS, 25, "entropy")["x"]
    )
    assert torch.get_num_threads() == threads


def test_importing_and_running_change_no_global_state():
    script = """
import sys, torch
getters = torch.get_default_dtype, torch.get_num_threads, torch.is_grad_enabled
state = lambda: [get() for get in getters] + torch.get_rng_state().tolist()
before = state()
import dmdtorch as dmd
dmd.train(dmd.games.power_alloc(), steps=20, engine="compiled")
heavy = {"hydra", "matplotlib", "networkx", "tensorboard", "torch._dynamo"}
print(before == state(), sorted(heavy & set(sys.modules)))
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout == "True []\n"
