"""Each baseline three ways: its steps by hand, that it converges, and that it resumes."""

import by_hand
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import dmdtorch as dmd
from dmdtorch.algorithms import Extragradient
from dmdtorch.errors import InputError

A, B, WEIGHTS = by_hand.matrix_case()
NAMES = ["extragradient", "optimistic", "gt_gda", "gt_extragradient"]
LR = (0.1, 0.25)


def played_by_hand(name, geometry, steps, local_steps=1):
    points = [np.full((3, 4), 1 / 4), np.full((4, 5), 1 / 5)]
    old, trackers = None, [0, 0]

    def gradients(w, x, y):
        return [
            np.array([-a @ heard for a, heard in zip(A, w["cross1"] @ y, strict=True)]),
            np.array([heard @ b for b, heard in zip(B, w["cross2"] @ x, strict=True)]),
        ]

    def stepped(mixed, directions):
        return [
            np.array([by_hand.step(v, g, lr, geometry) for v, g in zip(*team, strict=True)])
            for *team, lr in zip(mixed, directions, LR, strict=True)
        ]

    for k in range(steps):
        w = {key: stack[k % 3] for key, stack in WEIGHTS.items()}
        mixes = [w["team1"], w["team2"]]
        mixed = [m @ p for m, p in zip(mixes, points, strict=True)]
        mixed = points if k % local_steps else mixed
        g = gradients(w, *points)
        trackers = [mixes[t] @ (trackers[t] + g[t] - (old[t] if old else 0)) for t in (0, 1)]
        if name == "extragradient":
            along = gradients(w, *stepped(mixed, g))
        elif name == "optimistic":
            along = [2 * now - before for now, before in zip(g, old or g, strict=True)]
        elif name == "gt_gda":
            along = trackers
        else:
            ahead = gradients(w, *stepped(mixed, trackers))
            along = [trackers[t] + ahead[t] - g[t] for t in (0, 1)]
        points, old = stepped(mixed, along), g
    return points


def assert_plays(algorithm, geometry, expected, engine="eager"):
    game, network = dmd.games.matrix(A, B), dmd.Network(**WEIGHTS)
    settings = {"geometry": geometry, "lr": LR, "steps": 10, "engine": engine, "track": 0}
    result = dmd.train(game, network, algorithm=algorithm, **settings)
    for name, points in zip("xy", expected, strict=True):
        np.testing.assert_allclose(result.estimates[name], points, atol=1e-13, rtol=0)
    return result


@pytest.mark.parametrize("geometry", ["entropy", "euclidean"])
@pytest.mark.parametrize("name", NAMES)
def test_steps_by_hand(name, geometry):
    assert_plays(name, geometry, played_by_hand(name, geometry, 10))


@pytest.mark.parametrize("engine", ["eager", "compiled"])
def test_local_steps_skip_gossip_and_its_cost(engine):
    expected = played_by_hand("extragradient", "euclidean", 10, local_steps=4)
    history = assert_plays(Extragradient(local_steps=4), "euclidean", expected, engine).history
    # Rounds 0, 4 and 8 gossip, and in round 8 the weights are those of no link at all.
    spent = [
        history[-1][name] - history[0][name] for name in ("cost/exchanges", "cost/gradient_calls")
    ]
    assert spent == [2, 20]


@pytest.mark.parametrize("name", NAMES)
def test_it_converges_at_its_default_step(name):
    """The tracked methods reach the saddle of unlike agents; the others miss it by O(step)."""
    coupling, centres = torch.randn(5, 3, 3).double(), torch.randn(5, 3).double()

    def cost(x, y, own):
        return (x - own["centre"]).square().sum() / 2 + x @ own["coupling"] @ y - y @ y / 2

    game = dmd.Game(cost, dmd.Reals(3), dmd.Reals(3), {"coupling": coupling, "centre": centres})
    mean = coupling.mean(0)
    saddle = torch.linalg.solve(torch.eye(3) + mean @ mean.T, centres.mean(0))
    settings = {"algorithm": name, "steps": 10_000, "track": 0, "log_every": 10_000}
    result = dmd.train(game, dmd.Network.ring(5), **settings)
    if name.startswith("gt_"):
        assert_close(result.x, saddle, atol=1e-10, rtol=0)
    else:
        finer = dmd.train(game, dmd.Network.ring(5), lr=result.settings["lr"] / 4, **settings)
        assert 3.5 * (finer.x - saddle).norm() < (result.x - saddle).norm() < saddle.norm() / 10


@pytest.mark.parametrize("name", NAMES)
def test_it_resumes_under_faults(name, tmp_path):
    game, network = dmd.games.matrix(A, B), dmd.Network(**WEIGHTS)
    faults = dmd.faults.combine(drop=0.2, one_way=True, sleep=0.1, stale=0.2, noise=0.01)
    settings = {"algorithm": name, "faults": faults, "lr": LR, "track": 0, "reference": False}
    dmd.train(game, network, steps=7, folder=tmp_path, **settings)
    resumed = dmd.train(game, network, steps=14, resume=tmp_path)
    unbroken = dmd.train(game, network, steps=14, **settings)
    assert_close(resumed.estimates, unbroken.estimates, atol=0, rtol=0)
    assert resumed.cost == unbroken.cost


def test_mirror_descent_takes_a_step_for_each_team():
    game = dmd.Game(lambda x, y: x[0] + y[0], dmd.Box(-9, 9), dmd.Box(-9, 9))
    result = dmd.train(game, steps=3, lr=LR, schedule="constant")
    assert [result.estimates[name].item() for name in "xy"] == pytest.approx([-0.3, 0.75])


@pytest.mark.parametrize("lr", [(0.1,), (0.1, -1), (1, 2, 3), "fast"])
def test_bad_steps_are_refused(lr):
    with pytest.raises(InputError, match="lr must be"):
        dmd.train(dmd.games.matrix(A), lr=lr)
