"""Folders written in formats 2 and 3 must open in every later release. Never regenerate them."""

import shutil
from pathlib import Path

import pytest
import torch
from support import folders

# The commands that made them, with steps=25 and checkpoint.every=15.
RUNS = {
    (2, "gt_extragradient"): "game.agents=3 network=pool network.degree=2 faults=unreliable "
    "faults.stale=0.2 faults.noise=0.01 algorithm=gt_extragradient schedule.lr=[0.1,0.05] "
    "engine=eager",
    (2, "tracking"): "game=interdiction_fig2 game.agents=3 algorithm=tracking algorithm.epoch=10 "
    "faults.drop=0.2 faults.bits=16 engine=eager",
    (3, "tracking"): "game.agents=3 network.directed=true algorithm=tracking algorithm.epoch=10 "
    "faults.drop=0.2 faults.noise=0.01 engine=eager",
}


@pytest.mark.parametrize(("version", "name"), RUNS)
def test_it_resumes_like_an_unbroken_run(version, name, train_command, tmp_path):
    folder = shutil.copytree(Path(__file__).parent / f"format{version}" / name, tmp_path / "run")
    saved = torch.load(folders.checkpoints(folder)[-1], weights_only=True)
    assert saved["format"] == folders.summary(folder)["format"] == version
    assert saved["round"] == 25
    done = train_command("resume=run", "steps=45")
    assert (done.returncode, done.stderr) == (0, "")
    train_command(*RUNS[version, name].split(), "steps=45", "hydra.run.dir=unbroken")
    folders.assert_close(folder, tmp_path / "unbroken")
