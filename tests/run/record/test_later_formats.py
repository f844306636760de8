"""Folders written in formats 2 to 5 must open in every later release. Never regenerate them."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from support import folders

from dmdtorch.run.record.upgrade import FORMAT

# The commands that made them, with steps=25 and checkpoint.every=15.
RUNS = {
    (2, "gt_extragradient"): "game.agents=3 network=pool network.degree=2 faults=unreliable "
    "faults.stale=0.2 faults.noise=0.01 algorithm=gt_extragradient schedule.lr=[0.1,0.05] "
    "engine=eager",
    (2, "tracking"): "game=interdiction_fig2 game.agents=3 algorithm=tracking algorithm.epoch=10 "
    "faults.drop=0.2 faults.bits=16 engine=eager",
    (3, "tracking"): "game.agents=3 network.directed=true algorithm=tracking algorithm.epoch=10 "
    "faults.drop=0.2 faults.noise=0.01 engine=eager",
    (4, "tracking"): "game.agents=3 network=pool network.degree=2 algorithm=tracking "
    "algorithm.epoch=10 faults.drop=0.2 engine=eager",
}
# This one was made with steps=2.
NEWTON = "game.agents=3 algorithm=newton faults.drop=0.3 tol=1e-9"
# And this one with steps=1.
PRIVATE = (
    "game=dispatch game.private=true game.generators=5 algorithm=newton network.directed=true "
    "faults.drop=0.3 tol=1e-7"
)


def opened(version, name, tmp_path, rounds=25):
    """A copy of the stored folder, and its checkpoint."""
    folder = shutil.copytree(Path(__file__).parent / f"format{version}" / name, tmp_path / "run")
    saved = torch.load(folders.checkpoints(folder)[-1], weights_only=True)
    assert saved["format"] == folders.summary(folder)["format"] == version
    assert saved["round"] == rounds
    return folder, saved


def test_a_baseline_resumes_like_an_unbroken_run(train_command, tmp_path):
    folder, _ = opened(2, "gt_extragradient", tmp_path)
    done = train_command("resume=run", "steps=45")
    assert (done.returncode, done.stderr) == (0, "")
    train_command(*RUNS[2, "gt_extragradient"].split(), "steps=45", "hydra.run.dir=unbroken")
    folders.assert_close(folder, tmp_path / "unbroken")


@pytest.mark.filterwarnings("ignore:not converged")
def test_newton_goes_on_from_its_stored_iterate(train_command, tmp_path):
    folder, saved = opened(4, "newton", tmp_path, rounds=2)
    assert train_command("resume=run", "steps=100").returncode == 0
    train_command(*NEWTON.split(), "hydra.run.dir=unbroken")
    resumed, unbroken = folders.summary(folder), folders.summary(tmp_path / "unbroken")
    assert (resumed["algorithm"], resumed["converged"]) == ("newton", True)
    assert resumed["value"] == pytest.approx(0.575153542469, abs=1e-9)
    assert saved["round"] < resumed["steps"] < saved["round"] + unbroken["steps"]


@pytest.mark.filterwarnings("ignore:not converged")
def test_private_variables_go_on_from_each_agents_stored_row(train_command, tmp_path):
    folder, _ = opened(5, "private", tmp_path, rounds=1)
    assert train_command("resume=run", "steps=100").returncode == 0
    train_command(*PRIVATE.split(), "hydra.run.dir=unbroken")
    resumed, unbroken = folders.summary(folder), folders.summary(tmp_path / "unbroken")
    assert resumed["converged"]
    np.testing.assert_allclose(resumed["x"], unbroken["x"], atol=1e-6)
    assert resumed["average_regret"]["team1"] == pytest.approx(unbroken["average_regret"]["team1"])


# The values are the games' own, and the tolerances the floors that rounding and noise leave.
@pytest.mark.parametrize(
    ("version", "value", "tol"),
    [(2, 9 / 43, 1e-5), (3, 0.575153542469, 1e-3), (4, 0.575153542469, 1e-9)],
)
def test_tracking_opens_whole_and_goes_on_to_the_answer(
    version, value, tol, train_command, tmp_path
):
    """Its rules may have changed since, so it need not match an unbroken run of today."""
    folder, saved = opened(version, "tracking", tmp_path)
    rows, estimates = folders.table(folder / "metrics.csv"), folders.estimates(folder)
    assert train_command("resume=run").returncode == 0
    for name, stored in estimates.items():
        np.testing.assert_array_equal(folders.estimates(folder)[name], stored)
    again = torch.load(folders.checkpoints(folder)[-1], weights_only=True)
    assert (again["format"], again["cost"]) == (FORMAT, saved["cost"])
    for old, new in zip(saved["teams"], again["teams"], strict=True):
        del old["fingerprint"]  # It is no state, and is worked out anew.
        torch.testing.assert_close({name: new[name] for name in old}, old, atol=0, rtol=0)

    done = train_command("resume=run", "steps=3000", f"tol={tol}")
    assert (done.returncode, done.stderr) == (0, "")
    assert folders.summary(folder)["value"] == pytest.approx(value, abs=tol)
    # The last row closed the stored run, and is no part of its history.
    for old, new in zip(rows[:-1], folders.table(folder / "metrics.csv"), strict=False):
        assert {name: new[name] for name in old} == old
