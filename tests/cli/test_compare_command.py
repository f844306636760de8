import pytest
from support import folders

import dmdtorch as dmd
from dmdtorch import cli


@pytest.fixture
def compare_command(train_command, monkeypatch):
    monkeypatch.setattr(cli, "train", cli.compare)
    monkeypatch.setattr("dmdtorch.run.record.plots.save", lambda *figure, dpi: None)
    return train_command


def test_each_seed_gets_its_own_game_and_a_resume_adds_seeds(compare_command, tmp_path):
    run = ("game=interdiction", "game.paths=4", "game.arcs=8", "steps=20", "seeds=1")
    done = compare_command(*run, "methods={slow:{power:0.75,lr:[0.1,2]}}", "hydra.run.dir=found")
    assert "best of 2 step sizes" in done.stdout, done.stderr
    assert compare_command("resume=found", "seeds=2").returncode == 0
    game, network = dmd.games.interdiction(4, 8, seed=1), dmd.Network.pool(10, seed=1)
    expected = dmd.train(game, network, steps=20, power=0.75, lr=2, seed=1)
    assert folders.summary(tmp_path / "found/runs/slow/lr=2/seed1")["gap"] == expected.gap
    assert "paper " in compare_command("resume=found", "methods={paper:{}}").stdout
    assert "game.paths was 4" in compare_command("resume=found", "game.paths=5").stderr


def test_by_default_all_algorithms_that_fit_every_game_are_compared(compare_command, tmp_path):
    compare_command("game=matrix", "steps=5", "seeds=1", "hydra.run.dir=found")
    choices = (cli.application.CONFIGS / "algorithm").glob("*.yaml")
    rows = folders.table(tmp_path / "found/table.csv")
    assert {row["method"] for row in rows} == {file.stem for file in choices} - {"newton"}


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("methods=[adam]", "algorithm must be one of"),
        ("seed=3", "seeds=[3,7]"),
        ("algorithm=tracking", "methods="),
        ("+schedule.lr=3", "lr="),
        ("resume=absent", "cannot resume"),
    ],
)
def test_refusals(compare_command, tmp_path, argument, message):
    done = compare_command(argument)
    assert (done.returncode, message in done.stderr) == (1, True), done.stderr
    assert not list(tmp_path.rglob("*.yaml"))
