"""Checkpoints across numbers of ranks, signals, and torchrun's restarts."""

import signal
import sys
from pathlib import Path

import pytest
import torch.distributed.run
from support import folders, scenarios, tripwire
from support.processes import LOOPBACK, command, free_port

from dmdtorch.algorithms import Tracking

SCRIPT = Path(__file__).parents[2] / "scripts" / "train.py"
# With a fixed step a round calls the objective twice, which the tripwire's counts rest on.
TRACKING = ("algorithm=tracking", "algorithm.adapt=false", "algorithm.exchanges=1")
RUN = (tripwire.GAME, *TRACKING, "network=pool", "faults.drop=0.2", "log.every=50")
HANDED_OVER = [
    (scenarios.every_fault, Tracking(exchanges=2)),
    (scenarios.nonlinear, "mirror_descent"),
    (scenarios.more_ranks_than_agents, "tracking"),
    (scenarios.growing_paths, "mirror_descent"),
]


def play_on(engine, share):
    """Take each run to this share of its 135 rounds, from its checkpoint if it has one."""
    results = []
    for scenario, algorithm in HANDED_OVER:
        folder = Path(scenario.__name__)
        where = {"folder": folder, "resume": folder if folder.exists() else None}
        result = scenarios.play(scenario, algorithm, engine, steps=int(135 * share), **where)
        results.append(scenarios.figures(result))
    return results


def test_a_run_goes_on_with_any_number_of_ranks(launcher, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    play_on("eager", 0.65)
    launcher.values(3, play_on, "distributed", 0.85)
    launcher.values(2, play_on, "distributed", 0.95)
    unbroken = [scenarios.figures(scenarios.play(*run, "eager", steps=135)) for run in HANDED_OVER]
    scenarios.assert_agree(play_on("eager", 1), unbroken)


def torchrun(*arguments):
    sys.argv = ["torchrun"]
    address = ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    options = ["--nproc-per-node=2", "--max-restarts=1", *address]
    torch.distributed.run.main([*options, str(SCRIPT), "engine=distributed", *RUN, *arguments])


def assert_resumes_like_an_unbroken_run(train_command, folder):
    stopped = folders.summary(folder)
    assert stopped["interrupted"]
    steps = f"steps={stopped['steps'] + 20}"
    assert train_command(f"resume={folder}", steps, "engine=eager").returncode == 0
    train_command(*RUN, steps, "engine=eager", "hydra.run.dir=unbroken")
    folders.assert_close(folder, Path("unbroken"))


def test_a_signal_to_one_rank_saves_and_stops_all(launcher, train_command, tmp_path):
    ranks = launcher.ranks(3, command, *RUN, "hydra.run.dir=run", TRIPWIRE="SIGINT self 2 100")
    assert [rank.status for rank in ranks] == [128 + signal.SIGINT] * 3
    assert "resume=run" in ranks[0].out
    assert [rank.err for rank in ranks] == [""] * 3
    assert_resumes_like_an_unbroken_run(train_command, tmp_path / "run")


def test_sigterm_to_torchrun_saves(launcher, train_command, tmp_path):
    arguments = ("steps=1000000", "hydra.run.dir=run")
    launch = launcher.start(torchrun, *arguments, TRIPWIRE="SIGTERM parent 1 100", **LOOPBACK)
    assert launch.wait().out.count("Stopped and saved") == 1
    assert_resumes_like_an_unbroken_run(train_command, tmp_path / "run")


@pytest.mark.parametrize(
    ("victim", "where", "pattern"), [(1, [], "outputs/*/*"), (0, ["hydra.run.dir=run"], "run")]
)
def test_torchrun_restarts_from_the_last_checkpoint(launcher, tmp_path, victim, where, pattern):
    arguments = ("steps=100", "checkpoint.every=25")
    # A restart from round 0 would reach this call again, and use up the one restart allowed.
    trap = f"SIGKILL self {victim} 200"
    launch = launcher.start(torchrun, *arguments, *where, TRIPWIRE=trap, **LOOPBACK).wait()
    assert launch.status == 0, launch.err
    (folder,) = tmp_path.glob(pattern)
    assert len(list(folder.glob("events.*"))) == 2, "each attempt leaves an event file"
    launcher.values(2, command, *RUN, *arguments, "hydra.run.dir=unbroken")
    folders.assert_identical(folder, tmp_path / "unbroken")
