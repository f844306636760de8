"""The command, and every experiment at a reduced size."""

import csv
import json
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import dmdtorch as dmd
from dmdtorch import cli
from dmdtorch.cli.application import CONFIGS
from dmdtorch.games.interdiction import Interdiction
from dmdtorch.studies.connectivity import rewired
from dmdtorch.studies.error_floor import value_error
from dmdtorch.studies.last_iterate import cancelling_game

NAMES = sorted(path.stem for path in (CONFIGS / "experiment").glob("*.yaml"))
STEPS = 100


@pytest.fixture(autouse=True)
def _no_pictures_of_single_runs(monkeypatch):
    monkeypatch.setattr("dmdtorch.run.record.sketch.save", lambda panels, path: None)
    monkeypatch.setattr(Interdiction, "figures", lambda *answer: {})


def reproduce(*arguments):
    """The command's exit status."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", ["dmdtorch-reproduce", *map(str, arguments)])
        try:
            cli.reproduce()
        except SystemExit as stop:
            return stop.code
    return 0


def table(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def plotted(folder, panel, curve, seed=0):
    """A curve's points in data.csv, as y by x."""
    rows = table(folder / "data.csv")
    wanted = [r for r in rows if (r["panel"], r["seed"]) == (panel, str(seed))]
    return {float(r["x"]): float(r["y"]) for r in wanted if curve in r["curve"]}


def logged(folder, metric):
    events = EventAccumulator(str(folder)).Reload()
    return {event.step: event.value for event in events.Scalars(metric)}


def check_files(output):
    claims = table(output / "claims.csv")
    assert sorted({row["study"] for row in claims}) == NAMES
    assert all("nan" not in row["measured"] for row in claims)
    for name in NAMES:
        assert (output / name / "figure.png").read_bytes().startswith(b"\x89PNG")
        assert (output / name / "figure.pdf").read_bytes().startswith(b"%PDF")
        assert np.isfinite([float(row["y"]) for row in table(output / name / "data.csv")]).all()
    verdicts = [row["verdict"] for row in claims if "within its bound" in row["claim"]]
    assert verdicts == ["holds (2/2 seeds)", "holds"]
    # So few rounds are far too few, and the verdict must say so.
    assert next(r for r in claims if "exact" in r["claim"])["verdict"] == "fails (0/2 seeds)"


def check_fig3(output):
    game, network = dmd.games.interdiction(seed=1), dmd.Network.pool(10, seed=1)
    result = dmd.train(game, network, steps=STEPS, power=0.75, seed=1)
    regret = result.average_regret["team1"][1]
    assert plotted(output / "fig3", "a", "3/4", seed=1)[STEPS] == pytest.approx(regret)
    board = logged(output / "fig3/runs/power=0.75/seed1", "average_regret/team1/agent1")
    assert board[STEPS] == pytest.approx(regret)
    gaps = [
        [plotted(output / "fig3", "b", p, s)[STEPS] for p in ("1/2", "2/3", "3/4")] for s in (0, 1)
    ]
    ordered = sum(seed == sorted(seed) for seed in gaps)
    assert f"({ordered}/2 seeds)" in table(output / "claims.csv")[1]["verdict"]


def check_corollary1(output):
    game, network = dmd.games.interdiction(), dmd.Network.pool(10)
    result = dmd.train(game, network, steps=10, schedule="constant", lr=10**-0.5)
    regret = 10 * max(result.average_regret["team1"])
    assert plotted(output / "corollary1", "a", "slope")[10] == pytest.approx(regret)


def check_theorem4(output):
    game, network = cancelling_game(), dmd.Network.pool(6)
    half, full = (dmd.train(game, network, steps=n, power=0.75).estimates for n in (50, 100))
    move = max(float((full[name] - half[name]).norm(dim=1).max()) for name in "xy")
    assert plotted(output / "theorem4", "a", "both")[STEPS] == pytest.approx(move)


def check_tracking(output):
    game, network = dmd.games.interdiction(), dmd.Network.pool(10)
    algorithm = dmd.algorithms.Tracking(optimism=False)
    result = dmd.train(game, network, steps=STEPS, algorithm=algorithm, track=0)
    best = min(min(row["gap/last"], row["gap/average"]) for row in result.history[1:])
    sent = plotted(output / "tracking", "c", "no optimism")
    assert sent[result.cost["numbers_sent"]] == pytest.approx(best)


def check_fading(output):
    game = dmd.games.power_alloc(fading=STEPS, seed=1)
    result = dmd.train(game, dmd.Network.ring(6), steps=STEPS, seed=1)
    regret = max(result.average_regret["team2"])
    assert plotted(output / "fading", "b", "descent", seed=1)[STEPS] == pytest.approx(regret)


def test_the_command_plays_every_study(tmp_path):
    """One test, so that parallel workers do not each play all the studies."""
    small = (f"steps={STEPS}", "seeds=2", "log.reference=false")
    assert reproduce(*small, f"hydra.run.dir={tmp_path}") == 0
    for check in (check_files, check_fig3, check_corollary1, check_theorem4, check_tracking):
        check(tmp_path)
    check_fading(tmp_path)


@pytest.mark.parametrize("name", NAMES)
def test_each_base_run_plays_alone(name, train_command):
    done = train_command(f"experiment={name}", "steps=20", "log.reference=false", "hydra.run.dir=a")
    assert done.returncode == 0, done.stderr
    summary = json.loads(Path("a/summary.json").read_text())
    sizes = {"theorem4": (4, 5), "theorem5": (2, 2), "fig4": (3, 3), "fig5": (3, 3)}
    sizes["theorem3"] = sizes["fading"] = (3, 3)
    assert (len(summary["x"]), len(summary["y"])) == sizes.get(name, (30, 60))
    schedules = {"corollary1": "horizon", "theorem3": "constant", "tracking": "constant"}
    assert summary["settings"]["schedule"] == schedules.get(name, "power")


def test_one_study_matches_independent_figures_and_is_never_overwritten(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    assert reproduce("experiment=fig4", "steps=1000", "study.powers=[0.5]") == 0
    assert "holds                Fig. 4" in capsys.readouterr().out
    (folder,) = tmp_path.glob("outputs/*/*")
    assert sorted(path.name for path in folder.iterdir()) == ["claims.csv", "fig4"]
    assert yaml.safe_load((folder / "fig4/config.yaml").read_text())["steps"] == 1000
    # From a separate NumPy implementation, to three digits.
    assert plotted(folder / "fig4", "a", "1/2")[1000] == pytest.approx(1.16e-2, abs=5e-5)
    assert plotted(folder / "fig4", "b", "1/2")[1000] == pytest.approx(6.11e-2, abs=5e-5)

    before = (folder / "claims.csv").read_bytes()
    assert reproduce("experiment=fig5", f"hydra.run.dir={folder}") == 1
    assert "is not empty" in capsys.readouterr().err
    assert (folder / "claims.csv").read_bytes() == before


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("experiment=fig3 seed=3", "seeds= says how many"),
        ("experiment=fig3 tol=1e-3", "steps= says how many"),
        ("experiment=fig3 seeds=0", "seeds must be a positive whole number"),
        ("experiment=fig4 steps=10", "100 or more"),
        ("experiment=fig3 study.powers=[0.5]", "at least 2 different"),
        ("experiment=fig4 study.powers=0.5", "study.powers must list"),
        ("experiment=fading game.fading=null", "costs that change with time"),
        ("experiments=[fig9]", "fig9"),
        ("experiment=tracking algorithm=mirror_descent", "needs it as its base run"),
    ],
)
def test_refusals(arguments, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert reproduce(*arguments.split()) == 1
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize("connectivity", [0.4, 0.8, 1.2])
def test_rewiring_sets_the_connectivity_of_team_1_alone(connectivity):
    base = dmd.Network.ring(6)
    network = rewired(base, connectivity, step=1 / 3)
    laplacian = 3 * (np.eye(6) - network.team1.matrices[0].toarray())
    assert np.linalg.eigvalsh(laplacian)[1] == pytest.approx(connectivity)
    assert all(a is b for a, b in zip(network.sequences[1:], base.sequences[1:], strict=True))
    assert base.team1 is base.team2


def test_the_value_error_is_the_worst_over_all_pairs():
    payoffs = np.random.default_rng(0).normal(size=(3, 4, 5))
    result = dmd.train(dmd.games.matrix(payoffs), dmd.Network.ring(3), steps=10)
    x, y = (result.estimates[name].numpy() for name in ("x_avg", "y_avg"))
    assert value_error(result, 0.1) == pytest.approx(abs(x @ payoffs.mean(0) @ y.T - 0.1).max())
