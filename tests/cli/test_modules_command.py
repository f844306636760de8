"""Modules as players, from the command line."""

import shutil
from pathlib import Path

import torch
from support import folders
from torch.testing import assert_close

import dmdtorch as dmd

MINE = """
import torch
from torch import nn

class Model(nn.Linear):
    def __init__(self):
        super().__init__(2, 1)

def loss(first, second, rows):
    return (first(rows + torch.randn(2)) * second(rows)).mean()

def shards():
    return [torch.randn(size, 2) for size in (3, 9, 20)]

def size(first, second):
    return first.weight.norm()

def make():
    import dmdtorch as dmd
    return dmd.ModuleGame(
        Model(), Model(), loss, shards(), optimizer=torch.optim.Adam, metrics={"size": size}
    )
"""
NAMED = [
    *("game.first=mine.py:Model", "game.second=mine.py:Model", "game.loss=mine.py:loss"),
    *("game.data=mine.py:shards", "game.optimizer=torch.optim:Adam"),
    "+game.metrics.size=mine.py:size",
]


def test_named_parts_resume_from_anywhere_and_equal_a_factorys_game(train_command, monkeypatch):
    Path("mine.py").write_text(MINE)
    done = train_command("game.factory=mine.py:make", "steps=5", "hydra.run.dir=whole")
    assert (done.returncode, done.stderr) == (0, "")
    assert train_command(*NAMED, "steps=2", "hydra.run.dir=run").returncode == 0
    monkeypatch.chdir("run")
    assert train_command("resume=.", "steps=5").stderr == ""
    assert_close(torch.load("players.pt"), torch.load("../whole/players.pt"), atol=0, rtol=0)
    summary = folders.summary(Path())
    assert (summary["settings"]["dtype"], summary["settings"]["schedule"]) == (
        "float32",
        "constant",
    )
    assert list(summary["report"]) == ["size"]


def test_a_missing_part_is_named(train_command):
    assert "needs game.second=" in train_command("game.first=mine.py:Model").stderr


def test_a_stored_gan_goes_on_like_an_unbroken_one(train_command):
    """Never regenerate it. It was made with game=gan steps=3, and the sizes and faults below."""
    shutil.copytree(Path(__file__).parents[1] / "run" / "record" / "format5" / "gan", "run")
    assert train_command("resume=run", "steps=5").stderr == ""
    game = dmd.games.gan(16, batch_size=3, agents=2)
    whole = dmd.train(game, dmd.Network.ring(2), steps=5, faults=dmd.faults.Drop(0.3))
    assert_close(torch.load("run/players.pt")["x"], whole.x.state_dict())
