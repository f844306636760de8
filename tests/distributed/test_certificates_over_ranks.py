"""The searches behind a certificate come out the same when the agents are spread over ranks."""

import warnings

import pytest
import torch

import dmdtorch as dmd

TARGETS = torch.tensor([[0.1, -0.2], [0.3, 0.4], [0.6, 0.0]], dtype=torch.float64)
SQUARE, ALONE = dmd.Box([-1, -1], 1), dmd.Simplex(1)
GAMES = {
    "kinked": (lambda x, y, t: (x - t).abs().sum(), SQUARE),
    "concave": (lambda x, y, t: x[0] ** 2 - t[0] * x[1] ** 2, SQUARE),
    "running away": (lambda x, y, t: t[0] * (x[0] ** 2 - x[1]), dmd.Reals(2)),
    "far": (lambda x, y, t: (x / 1e12 - t).square().sum(), dmd.Reals(2)),
    "far and kinked": (lambda x, y, t: (x / 1e12 - t).abs().sum(), dmd.Reals(2)),
}


def play_all(engine):
    found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, (objective, x) in GAMES.items():
            game = dmd.Game(objective, x, ALONE, TARGETS, x0=[0.301, 0.001])
            result = dmd.train(game, tol=1e-6, steps=10, lr=1e-4, track=0, engine=engine)
            found[name] = (result.gap_kind, result.shortfall, result.steps), result.gap
    return found


def test_ranks_reach_the_verdicts_of_one_process(launcher):
    alone = play_all("eager")
    assert alone["kinked"][1] < 1e-3
    assert alone["concave"][0][0] == "stationarity"
    assert "x[1]" in alone["running away"][0][1]
    assert "lies beyond" in alone["far"][0][1]
    assert alone["far and kinked"][1] > 1e-6
    for found in launcher.values(2, play_all, "distributed"):
        for name, (verdict, gap) in alone.items():
            assert found[name] == (verdict, pytest.approx(gap, rel=0.25))
