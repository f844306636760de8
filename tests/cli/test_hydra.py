"""What Hydra promises of any application: launchers, sweepers and working directories."""

from pathlib import Path

import pytest
from joblib.externals.loky import get_reusable_executor
from support import folders
from support.processes import Launcher, command

QUICK = ("game=matrix", "steps=10", "log.reference=false")


def sweep_and_stop_workers(*arguments):
    try:
        command(*arguments)
    finally:
        get_reusable_executor(reuse=True).shutdown()


def test_a_failed_job_of_another_process_fails_the_sweep(tmp_path):
    sweep = ("-m", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "hydra.sweep.dir=sweep")
    with Launcher(tmp_path) as launcher:
        done = launcher.start(sweep_and_stop_workers, *sweep, *QUICK, "schedule.lr=1,-1,2").wait()
    assert done.status == 1
    assert "schedule.lr=-1): lr must be" in done.err
    assert "Traceback" not in done.err
    assert sorted(file.parent.name for file in tmp_path.glob("sweep/*/summary.json")) == ["0", "2"]


@pytest.fixture
def returned(monkeypatch):
    """What each job hands to the sweeper."""
    values = []
    monkeypatch.setattr(
        "hydra._internal.callbacks.Callbacks.on_job_end",
        lambda self, config, job_return: values.append(job_return.return_value),
    )
    return values


def test_a_job_returns_its_gap_or_the_named_metrics(train_command, returned):
    run = ("steps=10", "log.reference=false", "regret.track=0")
    train_command(*run, "hydra.run.dir=a")
    train_command(*run, "hydra.run.dir=b", "optimized_metric=[value,cost/numbers_sent]")
    summary = folders.summary(Path("a"))
    assert returned == [summary["gap"], [summary["value"], summary["cost"]["numbers_sent"]]]
    done = train_command(*run, "optimized_metric=loss")
    assert (done.returncode, "gap/last" in done.stderr) == (1, True)


def test_relative_paths_hold_when_the_job_changes_directory(train_command):
    Path("payoffs.csv").write_text("4\n")
    Path("moved_game.py").write_text(
        "import dmdtorch as dmd\ndef make():\n    return dmd.games.matrix([[5]])"
    )
    games = {
        "a": ("game=matrix", "game.file=payoffs.csv"),
        "b": ("game.factory=moved_game.py:make",),
        "c": ("game.factory=moved_game:make",),
    }
    for name, game in games.items():
        done = train_command(*game, "steps=1", "hydra.job.chdir=true", f"hydra.run.dir={name}")
        assert done.stdout.endswith(f"--logdir {name}\n"), done.stderr
    train_command("resume=a", "steps=2", "hydra.job.chdir=true", "hydra.run.dir=d")
    train_command("resume=b", "steps=3", "hydra.job.chdir=true")
    found = [folders.summary(Path(name)) for name in "abcd"]
    assert [(run["value"], run["steps"]) for run in found] == [(4, 1), (5, 3), (5, 1), (4, 2)]
