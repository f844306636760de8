"""The user's metrics and callback, and warm starts."""

import numpy as np
import pytest
import torch
from support import folders, scenarios

import dmdtorch as dmd
from dmdtorch.errors import InputError

PAYOFFS = scenarios.normal(3, 4, 5)
GAME = dmd.games.matrix(PAYOFFS)


def train(game=GAME, **settings):
    return dmd.train(game, **{"steps": 35, "engine": "eager", "track": 0} | settings)


def test_a_metric_is_taken_at_each_rounds_answer_and_logged_everywhere(tmp_path):
    metrics = {"payoff": lambda x, y: x @ PAYOFFS.mean(0) @ y, "vandal": lambda x, y: x.zero_()[0]}
    result = train(metrics=metrics, folder=tmp_path, reference=False)
    rounds, payoffs = result.curve("payoff")
    assert rounds == [0, 10, 20, 30, 35]
    assert payoffs[1:] == pytest.approx([train(steps=k).value for k in rounds[1:]], abs=1e-14)
    assert [float(row["payoff"]) for row in folders.table(tmp_path / "metrics.csv")] == payoffs
    assert dict(folders.curves(tmp_path)["payoff"]) == pytest.approx(dict(np.c_[rounds, payoffs]))
    assert torch.equal(result.x, train().x)


@pytest.mark.parametrize("steps", [30, 35])
def test_the_callback_sees_each_round_once_and_only_true_stops(steps):
    seen = []
    result = train(steps=steps, callback=lambda row: seen.append(row) or len(seen))
    assert (seen, result.steps) == (result.history, steps)


@pytest.mark.parametrize(("stop", "truth"), [(0, bool), (20, np.bool_), (10, torch.tensor)])
def test_a_stopped_run_does_not_warn_and_resumes_bit_for_bit(stop, truth, tmp_path):
    settings = {"tol": 1e-12, "folder": tmp_path, "reference": False}
    stopped = train(callback=lambda row: truth(row["round"] == stop), **settings)
    assert (stopped.steps, stopped.converged) == (stop, False)
    resumed = dmd.train(GAME, resume=tmp_path, callback=lambda row: row["round"] == 30)
    assert torch.equal(resumed.estimates["x"], train(steps=30).estimates["x"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"metrics": [len]}, "metrics must be a dict"),
        ({"metrics": {"gap/last": max}}, "belongs to the built-in"),
        ({"metrics": {"a": 3}}, "must be a function"),
        ({"metrics": {"a": lambda x, y: x}}, r"returned shape \(4,\)"),
        ({"metrics": {"a": lambda x, y: "3"}}, "must return a number"),
        ({"callback": True}, "callback must be a function"),
        ({"start": "run"}, "use resume="),
        ({"start": ([0.5, 0.5], [1.0])}, r"start's x has shape \(2,\)"),
        ({"start": ([1], [1]), "resume": "run"}, "Give one"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(InputError, match=message):
        train(**settings)


def test_a_warm_start_is_a_game_that_starts_at_the_answer():
    earlier = train(geometry="euclidean")
    warm = train(start=earlier, geometry="euclidean")
    expected = train(dmd.games.matrix(PAYOFFS, x0=earlier.x, y0=earlier.y), geometry="euclidean")
    assert warm.history[0]["gap/last"] == pytest.approx(earlier.gap)
    torch.testing.assert_close(warm.estimates, expected.estimates, rtol=0, atol=1e-14)
    assert GAME.starts[0].tolist() == [0.25] * 4


def test_entropy_can_leave_a_warm_start_on_a_face():
    game = dmd.games.matrix([[0.0], [9.0]], agents=2, maximize=True)
    assert train(game, start=([1.0, 0.0], [1.0])).x[1] > 0.99


def test_a_warm_start_keeps_a_grown_list_of_paths():
    game, network = scenarios.growing_paths()[:2]
    earlier = train(game, network=network, steps=300, geometry="euclidean")
    assert len(earlier.x) > game.x.size
    warm = train(game, network=network, steps=1, geometry="euclidean", start=earlier)
    assert warm.history[0]["gap/last"] == pytest.approx(earlier.gap)
