import json
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_the_loop_is_as_far_from_the_equilibrium_as_an_independent_run():
    model = runpy.run_path(EXAMPLES / "training_loop.py")["main"]()
    best = torch.tensor([0.429816117179, 0.304816117179, 0.265367765642])
    assert (model.x - best).norm(dim=1).mean().item() == pytest.approx(1.16e-2, abs=5e-5)


def test_the_matched_filter_script_prints_its_closed_form(capsys):
    runpy.run_path(str(EXAMPLES / "matched_filter.py"), run_name="__main__")
    value = (np.linalg.norm(np.hanning(8)) - 0.5) ** 2 / 0.5
    assert capsys.readouterr().out.count(f"{value:.7f}"[:-1]) == 2


def test_the_matched_filter_as_a_custom_game(train_command):
    run = train_command(
        "game=custom",
        f"game.factory={EXAMPLES / 'matched_filter.py'}:make",
        "+game.options.distortion=0.3",
        *["algorithm=tracking", "tol=1e-9", "hydra.run.dir=run"],
    )
    assert run.returncode == 0, run.stderr
    summary = json.loads(Path("run/summary.json").read_text())
    worst = np.hanning(8) * (1 - 0.3 / np.linalg.norm(np.hanning(8)))
    assert summary["y"] == pytest.approx(worst, abs=1e-6)
    assert summary["x"] == pytest.approx(worst / 0.5, abs=1e-6)
    assert summary["value"] == pytest.approx(worst @ worst / 0.5, abs=1e-9)


def test_the_vehicles_charge_at_the_least_cost(tmp_path):
    example = runpy.run_path(EXAMPLES / "charging.py")
    result = example["main"](9, tmp_path / "charging.png")
    game, tariff = result.game, example["TARIFF"].numpy()
    feeder = np.tile(np.eye(14), 9), np.full(14, 9 * 2.0)
    needs = np.eye(9).repeat(14, 1), game.needs.numpy()
    best = linprog(
        np.tile(tariff, 9), *feeder, *needs, np.c_[np.zeros(126), game.powers.numpy().repeat(14)]
    )
    assert 9 * result.value == pytest.approx(best.fun)
    assert result.y.tolist() == pytest.approx(-best.ineqlin.marginals, abs=1e-7)
    assert (tmp_path / "charging.png").stat().st_size > 10_000


def test_the_neural_cost_finds_the_saddle_of_the_sampled_costs():
    path = EXAMPLES / "neural_cost.py"
    assert len(path.read_text().splitlines()) < 20
    result = runpy.run_path(str(path), run_name="__main__")["result"]
    # (x − 0.4) + y = 0 and x − y = 0, in each coordinate.
    assert [*result.x.tolist(), *result.y.tolist()] == pytest.approx([0.2] * 4, abs=0.02)
    assert (result.gap_kind, result.converged) == ("certificate", True)


def test_the_new_geometry_gives_the_least_worst_error():
    result = runpy.run_path(EXAMPLES / "new_geometry.py")["main"]()
    table = result.game.splits[0].data.mean(0).numpy()
    # The variables are the coefficients' positive and negative parts, and the worst error.
    fits, targets = np.hstack([table[:, :-1], -table[:, :-1]]), table[:, -1]
    rows = np.block([[fits, -np.ones((5, 1))], [-fits, -np.ones((5, 1))], [np.ones(16), 0]])
    best = linprog(np.eye(17)[-1], rows, np.r_[targets, -targets, 0.5])
    assert best.fun > 0.01
    assert result.value == pytest.approx(best.fun, abs=1e-8)


def test_kuhn_poker_has_kuhns_value_and_strategies(tmp_path):
    example = runpy.run_path(EXAMPLES / "kuhn_poker.py")
    result = example["main"](tmp_path / "kuhn.png")
    assert result.value == pytest.approx(-1 / 18, abs=1e-9)
    bets, calls = example["boldness"](0, result.x).values()
    assert [*bets[1:], *calls[:2]] == pytest.approx([0, 3 * bets[0], 0, bets[0] + 1 / 3], abs=1e-7)
    bets, calls = example["boldness"](1, result.y).values()
    assert [*bets, *calls] == pytest.approx([1 / 3, 0, 1, 0, 1 / 3, 1], abs=1e-7)
    assert (tmp_path / "kuhn.png").stat().st_size > 10_000
