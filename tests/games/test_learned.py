import json
from pathlib import Path

import numpy as np
import pytest
import torch

import dmdtorch as dmd
from dmdtorch.errors import InputError

VALUE = 0.575153542469
ROUGH = {"samples": 50, "fit_steps": 2, "width": 2}


def rate(x, y):
    noise = np.arange(1, 7) + np.repeat(y, 2)
    return np.log1p(8 * np.tile(x, 2) / noise).mean()


def linear_gain(function, point):
    slope = np.array([function(point + h) - function(point - h) for h in 1e-6 * np.eye(3)]) / 2e-6
    return slope.max() - slope @ point


def test_the_default_fit_lands_within_two_percent():
    game = dmd.games.learned()
    result = dmd.train(game, dmd.Network.ring(6), track=0)
    x, y = result.x.numpy(), result.y.numpy()
    gap = linear_gain(lambda a: rate(a, y), x) + linear_gain(lambda b: -rate(x, b), y)
    assert result.report["true_value"] == pytest.approx(rate(x, y), abs=1e-12)
    assert result.report["true_gap"] == pytest.approx(gap, abs=1e-8)
    assert [result.value, rate(x, y)] == pytest.approx([VALUE, VALUE], rel=0.02)
    assert gap < 0.02 * VALUE
    assert result.report["fit_error"] == pytest.approx(0.01, rel=0.15)


@pytest.mark.parametrize("agents", [None, (1, 4), (11, 5)])
def test_any_teams_share_the_mean_of_the_fits(agents):
    game = dmd.games.learned(agents=agents, **ROUGH)
    result = dmd.train(game, steps=1, track=0)
    fits = torch.stack([net(result.x, result.y) for net in game.nets])
    assert game.agents == (agents or (6, 6))
    assert result.value == pytest.approx(fits.mean().item(), abs=1e-12)


def test_the_seed_alone_decides_the_fit():
    state = torch.get_rng_state()
    first, other = (dmd.games.learned(seed=seed, **ROUGH).fit_error for seed in (1, 2))
    assert torch.equal(state, torch.get_rng_state())
    torch.manual_seed(5)
    assert dmd.games.learned(seed=1, **ROUGH).fit_error == first != other


def test_a_compiled_run_resumed_equals_an_eager_one(train_command):
    options = ["game=learned", "game.truth.channels=2", "regret.track=0", "log.reference=false"]
    options += [f"game.{name}={value}" for name, value in ROUGH.items()]
    for more in (["steps=10", "engine=compiled", "hydra.run.dir=run"], ["resume=run", "steps=20"]):
        run = train_command(*options, "engine=compiled", *more)
        assert run.returncode == 0, run.stderr
    game = dmd.games.learned(dmd.games.power_alloc(2), **ROUGH)
    eager = dmd.train(game, dmd.Network.ring(2), steps=20, engine="eager", track=0)
    summary = json.loads(Path("run/summary.json").read_text())
    assert summary["x"] == pytest.approx(eager.x.tolist(), abs=1e-12)
    assert summary["report"] == pytest.approx(eager.report)


@pytest.mark.parametrize(
    "setting",
    [
        {"samples": 1},
        {"samples": 1e13},
        {"noise": -1},
        {"fit_steps": 0},
        {"agents": 0},
        {"truth": 3},
    ],
)
def test_bad_settings_are_named(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        dmd.games.learned(**setting)
