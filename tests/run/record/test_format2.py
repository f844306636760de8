"""Folders written in format 2 must open in every later release. Never regenerate them."""

import shutil
from pathlib import Path

import pytest
import torch
from support import folders

FIXTURES = Path(__file__).parent / "format2"
# The commands that made them, with steps=25 and checkpoint.every=15.
RUNS = {
    "gt_extragradient": "game.agents=3 network=pool network.degree=2 faults=unreliable "
    "faults.stale=0.2 faults.noise=0.01 algorithm=gt_extragradient schedule.lr=[0.1,0.05] "
    "engine=eager",
    "tracking": "game=interdiction_fig2 game.agents=3 algorithm=tracking algorithm.epoch=10 "
    "faults.drop=0.2 faults.bits=16 engine=eager",
}


@pytest.mark.parametrize("name", RUNS)
def test_it_resumes_like_an_unbroken_run(name, train_command, tmp_path):
    folder = shutil.copytree(FIXTURES / name, tmp_path / "run")
    saved = torch.load(folders.checkpoints(folder)[-1], weights_only=True)
    assert (saved["format"], saved["round"], folders.summary(folder)["format"]) == (2, 25, 2)
    done = train_command("resume=run", "steps=45")
    assert (done.returncode, done.stderr) == (0, "")
    train_command(*RUNS[name].split(), "steps=45", "hydra.run.dir=unbroken")
    folders.assert_close(folder, tmp_path / "unbroken")
