"""Newton's method with private variables, against HiGHS and closed forms."""

import csv

import pytest
import torch
from support import fleets
from torch.testing import assert_close

import dmdtorch as dmd
from dmdtorch import faults
from dmdtorch.algorithms.newton.pairs import PairSums
from dmdtorch.errors import DmdWarning, InputError


@pytest.mark.parametrize(
    ("make", "agents"),
    [
        (fleets.charging, 400),
        (fleets.plants, 40),
        (fleets.recourse, 30),
        (fleets.own_equations, 6),
        (fleets.polytopes, 4),
        (fleets.sparse_corrections, 20),
        (fleets.round_sets, 5),
        (fleets.recourse, 1),
    ],
)
def test_it_reaches_the_value_in_a_few_steps(make, agents):
    game, right = make(agents)
    game.convex = True
    result = dmd.solve(game, tol=1e-9 * abs(right))
    assert (result.algorithm, result.algorithm_reason) == ("newton", None)
    assert result.steps < 30
    assert result.value == pytest.approx(right, rel=2e-9)
    if game.x_penalty:
        shared = result.x[0, 0]
        assert torch.equal(result.x[:, 1] == 0, (game.data - shared).abs() < 1)


def test_only_the_shared_unknowns_are_summed(monkeypatch):
    sizes = []
    for name in ("mean", "largest"):
        plain = getattr(PairSums, name)
        monkeypatch.setattr(
            PairSums, name, lambda *a, f=plain: sizes.append(a[1][0].numel()) or f(*a)
        )

    def sent_by_each(agents):
        game = dmd.games.dispatch(generators=30 * agents, agents=agents, private=True)
        return dmd.train(game, algorithm="newton", steps=1).cost["numbers_sent"] / agents

    assert sent_by_each(500) < 1.02 * sent_by_each(50)
    # Each agent has 30 outputs. The largest sum holds two numbers.
    assert max(sizes) == 2


def test_faults_cost_messages_and_change_no_step():
    game, ring = fleets.quadratic(5, convex=True), dmd.Network.ring(5)
    clean = dmd.solve(game, ring)
    rough = dmd.solve(game, ring, faults=faults.combine(drop=0.3, sleep=0.2, stale=0.2))
    assert torch.equal(rough.x, clean.x)
    assert rough.cost["exchanges"] > 1.3 * clean.cost["exchanges"]


@pytest.mark.parametrize("algorithm", ["newton", "tracking"])
def test_a_resumed_run_is_the_unbroken_one(algorithm, tmp_path):
    game, ring = fleets.quadratic(4, convex=True), dmd.Network.ring(4, directed=True)
    settings = {"algorithm": algorithm, "engine": "eager", "faults": faults.Drop(0.2)}
    steps = 4 if algorithm == "newton" else 24
    whole = dmd.train(game, ring, steps=steps, **settings)
    dmd.train(game, ring, steps=steps // 2, folder=tmp_path, **settings)
    resumed = dmd.train(game, ring, steps=steps, resume=tmp_path, **settings)
    assert_close(resumed.estimates, whole.estimates, atol=0, rtol=0)
    assert resumed.cost == whole.cost
    assert_close(resumed.average_regret, whole.average_regret)
    game.y = dmd.Product(dmd.Box(-1, 1), dmd.Box(-1, 0.5))
    with pytest.raises(InputError, match="cannot resume"):
        dmd.train(game, ring, steps=steps, resume=tmp_path, **settings)


def test_a_warm_start_takes_the_rows_of_an_answer():
    game = fleets.quadratic(4, convex=True)
    answer = dmd.solve(game)
    assert dmd.train(game, start=answer, steps=1, lr=1e-9).gap < 1e-8


def test_a_private_dispatch_has_the_answer_of_the_shared_one(tmp_path):
    shared = dmd.solve(dmd.games.dispatch(generators=7, agents=3))
    game = dmd.games.dispatch(generators=7, agents=3, private=True)
    result = dmd.solve(game, folder=tmp_path)
    assert (shared.x.shape, result.x.shape) == ((7,), (3, 3))
    assert_close(game.outputs(result.x), shared.x)
    assert result.value == pytest.approx(shared.value)
    assert result.report == pytest.approx(shared.report, abs=1e-6)
    with (tmp_path / "strategies.csv").open() as stream:
        written = {row["name"]: float(row["value"]) for row in csv.DictReader(stream)}
    assert [written[name] for name in shared.game.x_names] == pytest.approx(shared.x.tolist())


def test_a_large_fleet_is_told_of_private_outputs():
    with pytest.warns(DmdWarning, match="private=True"):
        assert dmd.games.dispatch(generators=300).x.shape == (300,)


def test_a_load_that_cannot_be_met_does_not_converge():
    outputs = dmd.Private([dmd.Box(0, 1), dmd.Box(0, 2)])
    game = dmd.Game(lambda p, price: p @ p + price @ (2 - p), outputs, dmd.Reals(1))
    with pytest.warns(DmdWarning, match=r"run away: y\[0\]"):
        assert not dmd.solve(game, steps=2000).converged


def over_ranks(engine, folder):
    """Only agent 0 of the plants has a fixed output, and the second rank has no lone agent."""
    game, ring = fleets.quadratic(5, convex=True), dmd.Network.ring(5, directed=True)
    plants, lone = fleets.plants(3)[0], fleets.quadratic(1, convex=True)
    plants.convex, plants.x_penalty = True, dmd.L1(0.5)
    dmd.train(plants, algorithm="newton", steps=2, engine=engine, folder=folder, reference=False)
    runs = [
        dmd.train(plants, steps=30, tol=1e-6, engine=engine, resume=folder),
        dmd.train(game, ring, algorithm="tracking", lr=0.1, steps=30, engine=engine, track=4),
        dmd.train(game, ring, algorithm="gt_gda", steps=9, engine=engine, faults=faults.Drop(0.3)),
        dmd.train(lone, algorithm="optimistic", steps=3, engine=engine),
    ]
    return [(r.x, r.y, r.value, r.gap, r.steps, r.cost, r.average_regret) for r in runs]


def test_ranks_match_one_process(launcher, tmp_path):
    alone = over_ranks("eager", tmp_path / "alone")
    for found in launcher.values(2, over_ranks, "distributed", tmp_path / "ranks"):
        assert_close(found, alone, rtol=1e-9, atol=1e-9)
