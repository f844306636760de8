"""Ctrl-C and SIGTERM save, and stop."""

import signal
import threading

import pytest
from support import folders, tripwire
from support.processes import command

import dmdtorch as dmd
from dmdtorch.run.record import sketch
from dmdtorch.run.signals import StopRequest

RUN = (tripwire.GAME, "steps=200", "engine=eager")


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_the_command_saves_and_resumes_bit_for_bit(name, launcher, train_command, tmp_path):
    child = launcher.start(command, *RUN, "hydra.run.dir=run", TRIPWIRE=f"{name} self 0 100").wait()
    assert (child.status, child.err) == (128 + signal.Signals[name], "")
    assert "resume=run" in child.out
    stopped = folders.summary(tmp_path / "run")
    assert stopped["interrupted"]
    assert 0 < stopped["steps"] < 200
    train_command("resume=run")
    train_command(*RUN, "hydra.run.dir=unbroken")
    folders.assert_identical(tmp_path / "run", tmp_path / "unbroken")


def test_python_gets_a_keyboard_interrupt_with_the_result(tmp_path, monkeypatch):
    monkeypatch.setenv("TRIPWIRE", "SIGINT self 0 100")
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    with pytest.raises(KeyboardInterrupt) as stop:
        dmd.train(tripwire.make(), steps=200, engine="eager", folder=tmp_path)
    assert stop.value.result.steps == folders.summary(tmp_path)["steps"] < 200
    assert [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)] == handlers


def test_a_signal_while_results_are_written_still_ends_a_sweep(
    train_command, tmp_path, monkeypatch
):
    monkeypatch.setattr(sketch, "save", lambda *_: signal.raise_signal(signal.SIGINT))
    done = train_command("--multirun", "steps=10", "seed=0,1", "hydra.sweep.dir=sweep")
    assert done.returncode == 130
    assert not folders.summary(tmp_path / "sweep" / "0")["interrupted"]
    assert not (tmp_path / "sweep" / "1").exists()


def test_the_third_ctrl_c_does_not_wait():
    with StopRequest(active=True) as request:
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)
        assert request.number == signal.SIGINT
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)


def test_a_run_in_a_thread_leaves_signals_alone(tmp_path):
    settings = {"steps": 10, "folder": tmp_path}
    thread = threading.Thread(target=dmd.train, args=[tripwire.make()], kwargs=settings)
    thread.start()
    thread.join()
    assert folders.summary(tmp_path)["steps"] == 10
