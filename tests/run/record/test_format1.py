"""Folders written in format 1 must open in every later release. Never regenerate them."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from support import folders

FIXTURES = Path(__file__).parent / "format1"
# The commands that made them, with steps=25 and checkpoint.every=15.
RUNS = {
    "mirror_descent": "game.agents=3 network=pool network.degree=2 faults=unreliable "
    "faults.stale=0.2 faults.noise=0.01 engine=eager",
    "tracking": "game=interdiction_fig2 game.agents=3 algorithm=tracking algorithm.epoch=10 "
    "faults.drop=0.2 engine=eager",
}


def opened(name, tmp_path):
    folder = shutil.copytree(FIXTURES / name, tmp_path / "run")
    saved = torch.load(folders.checkpoints(folder)[-1], weights_only=True)
    assert (saved["format"], saved["round"], folders.summary(folder)["format"]) == (1, 25, 1)
    return folder


def test_mirror_descent_resumes_like_an_unbroken_run(train_command, tmp_path):
    folder = opened("mirror_descent", tmp_path)
    done = train_command("resume=run", "steps=60")
    assert (done.returncode, done.stderr) == (0, "")
    train_command(*RUNS["mirror_descent"].split(), "steps=60", "hydra.run.dir=unbroken")
    folders.assert_close(folder, tmp_path / "unbroken")
    assert [row["step"] for row in folders.table(folder / "metrics.csv")] == [
        str(step) for step in range(0, 61, 10)
    ]


def test_tracking_opens_whole_and_converges(train_command, tmp_path):
    folder, stored = opened("tracking", tmp_path), FIXTURES / "tracking"
    assert train_command("resume=run").returncode == 0
    for name, rows in np.load(stored / "estimates.npz").items():
        np.testing.assert_array_equal(np.load(folder / "estimates.npz")[name], rows)
    done = train_command("resume=run", "steps=5000", "tol=1e-9", "engine=auto")
    assert (done.returncode, done.stderr) == (0, "")
    assert folders.summary(folder)["value"] == pytest.approx(9 / 43, abs=1e-9)
    rows = folders.table(folder / "metrics.csv")[:3]
    assert [row["gap/last"] for row in rows] == [
        row["gap/last"] for row in folders.table(stored / "metrics.csv")[:3]
    ]
