"""SIGKILL at any moment loses nothing but the rounds since the last checkpoint."""

import itertools
import os
import random
import shutil
import signal
import sys

import pytest
from support import folders, tripwire
from support.processes import command

import dmdtorch as dmd

RUNS = {
    "eager": ("network=pool", "faults=unreliable", "faults.noise=0.1", "faults.stale=0.2"),
    "compiled": ("algorithm=tracking", "algorithm.epoch=20", "faults.drop=0.3"),
}
FILE_EVENTS = ("open", "os.rename", "os.remove", "os.mkdir")


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def resume_in_python(engine):
    network = dmd.Network.pool(6) if engine == "eager" else dmd.Network.ring(6)
    dmd.train(dmd.games.power_alloc(), network, resume="run")


def doomed(operation, delay, start, *arguments):
    """Call `start` until `delay` CPU seconds after it begins that file operation in run/.

    Unlike time on the clock, neither count depends on how busy the machine is.
    """
    folder, operations = os.path.abspath("run"), itertools.count()
    signal.signal(signal.SIGPROF, die)

    def watch(event, details):
        if event in FILE_EVENTS and folder in str(details[0]) and next(operations) == operation:
            signal.setitimer(signal.ITIMER_PROF, delay) if delay else die()

    sys.addaudithook(watch)
    start(*arguments)


@pytest.mark.parametrize("engine", RUNS)
def test_twenty_kills_change_no_bit(engine, launcher, train_command, tmp_path):
    run = (*RUNS[engine], f"engine={engine}", "steps=500", "log.reference=false")
    assert train_command(*run, "hydra.run.dir=unbroken").returncode == 0
    run += ("checkpoint.every=7",)
    folder, chance, reached = tmp_path / "run", random.Random(0), set()
    for kill in range(20):
        started = (folder / "config.yaml").exists()
        arguments = (command, "resume=run") if started else (command, *run, "hydra.run.dir=run")
        # Python writes the same files, and starts in half the time.
        if kill % 4 and folders.checkpoints(folder):
            arguments = (resume_in_python, engine)
        # The first few strike during start-up, the others among logs, checkpoints and rounds.
        operation = chance.randrange(4 * kill, 4 * kill + 8)
        delay = chance.choice([0, chance.uniform(1e-4, 5e-3)])
        child = launcher.start(doomed, operation, delay, *arguments).wait()
        assert child.status == -signal.SIGKILL, child.err
        reached.update(folders.checkpoints(folder)[-1:])
    assert len(reached) > 5
    assert train_command("resume=run", "checkpoint.every=500").returncode == 0
    folders.assert_identical(folder, tmp_path / "unbroken")
    assert not list(folder.rglob("*.partial"))


def killed_before_naming(name, *arguments):
    def watch(event, details):
        if event == "os.rename" and str(details[1]).endswith(name):
            die()

    sys.addaudithook(watch)
    command(*arguments)


@pytest.mark.parametrize("name", ["round-000000000.pt", "round-000000025.pt", "summary.json"])
def test_a_kill_just_before_a_file_appears(name, launcher, train_command, tmp_path):
    run = (tripwire.GAME, "steps=25", "engine=eager")
    train_command(*run, "hydra.run.dir=unbroken")
    child = launcher.start(killed_before_naming, name, *run, "hydra.run.dir=run").wait()
    assert child.status == -signal.SIGKILL
    assert not (tmp_path / "run" / "summary.json").exists()
    assert train_command("resume=run").returncode == 0
    folders.assert_identical(tmp_path / "run", tmp_path / "unbroken")


def test_a_killed_extension_leaves_no_stale_summary(launcher, train_command, tmp_path):
    train_command(tripwire.GAME, "steps=25", "engine=eager", "hydra.run.dir=run")
    shutil.copytree(tmp_path / "run", tmp_path / "unbroken")
    train_command("resume=unbroken", "steps=90")
    launcher.start(command, "resume=run", "steps=90", TRIPWIRE="SIGKILL self 0 80").wait()
    assert not (tmp_path / "run" / "summary.json").exists()
    train_command("resume=run")
    folders.assert_identical(tmp_path / "run", tmp_path / "unbroken")
