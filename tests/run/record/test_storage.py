"""Damaged checkpoints, full disks, and folders that are someone else's."""

import errno
import os
import resource
import time

import numpy as np
import pytest
import torch
from support import folders, tripwire
from support.processes import command

import dmdtorch as dmd
from dmdtorch.errors import DmdWarning, InputError, StorageError
from dmdtorch.run.record.checkpoints import Checkpoints
from dmdtorch.run.record.folder import RunFolder


def train(steps=None, **settings):
    return dmd.train(tripwire.make(), steps=steps, engine="eager", reference=False, **settings)


@pytest.fixture
def run(tmp_path):
    train(30, checkpoint_every=10, folder=tmp_path / "run")
    return tmp_path / "run"


def test_the_newest_two_checkpoints_are_kept_and_hold_no_code(run):
    loaded = [torch.load(file, weights_only=True) for file in folders.checkpoints(run)]
    assert [(saved["format"], saved["round"]) for saved in loaded] == [(5, 20), (5, 30)]


def test_numpy_numbers_are_saved_as_plain_ones(tmp_path):
    Checkpoints(tmp_path).save({"round": 0, "teams": [], "actions": [np.arange(2), [np.int64(3)]]})
    assert Checkpoints(tmp_path).load()["actions"] == [[0, 1], [3]]


def flip_a_bit_of_an_estimate(file):
    data = bytearray(file.read_bytes())
    data[data.index(torch.load(file)["teams"][1]["estimate"].numpy().tobytes())] ^= 1
    file.write_bytes(data)


DAMAGE = {
    "empty": lambda file: file.write_bytes(b""),
    "cut short": lambda file: file.write_bytes(file.read_bytes()[:-100]),
    "one bit": flip_a_bit_of_an_estimate,
    "something else": lambda file: torch.save(torch.zeros(3), file),
    "code": lambda file: torch.save({"format": 1, "teams": os.getcwd}, file),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_checkpoint_falls_back_to_the_one_before(run, tmp_path, damage):
    DAMAGE[damage](folders.checkpoints(run)[-1])
    with pytest.warns(DmdWarning, match="round-000000030.pt is damaged.*round-000000020.pt"):
        train(25, resume=run)
    assert (run / "checkpoints" / "round-000000030.damaged").exists()
    train(25, folder=tmp_path / "unbroken")
    folders.assert_identical(run, tmp_path / "unbroken")


def test_no_flipped_bit_goes_unnoticed(tmp_path):
    """Every byte of a small file, since an archive's checksums do not cover its headers."""
    Checkpoints(tmp_path).save({"round": 0, "teams": torch.arange(5.0)})
    (file,) = tmp_path.iterdir()
    sound = file.read_bytes()
    for position in range(len(sound)):
        file.write_bytes(sound[:position] + bytes([sound[position] ^ 16]) + sound[position + 1 :])
        try:
            assert Checkpoints(tmp_path).load()["teams"].tolist() == [0, 1, 2, 3, 4]
        except StorageError:
            continue


def test_with_no_sound_checkpoint_nothing_is_touched(run):
    for file in folders.checkpoints(run):
        DAMAGE["cut short"](file)
    before = folders.contents(run)
    with pytest.raises(StorageError, match=r"every checkpoint .* is damaged"):
        train(resume=run)
    assert folders.contents(run) == before


def test_a_later_format_asks_for_an_upgrade(run):
    torch.save({"format": 6}, folders.checkpoints(run)[-1])
    with pytest.raises(StorageError, match=r"format 6.*Upgrade"):
        train(resume=run)


def with_file_limit(size, *arguments):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))
    command(*arguments)


def test_a_write_that_fails_halfway_spares_the_last_checkpoint(launcher, train_command, tmp_path):
    run = (tripwire.GAME, "engine=eager", "checkpoint.every=10")
    train_command(*run, "steps=30", "hydra.run.dir=run")
    limit = folders.checkpoints(tmp_path / "run")[-1].stat().st_size + 1500
    child = launcher.start(with_file_limit, limit, "resume=run", "steps=200").wait()
    assert child.status == 1
    assert child.err.startswith("error: cannot write")
    assert "File too large" in child.err
    assert child.err.count("\n") == 1
    assert not list(tmp_path.rglob("*.partial"))
    assert train_command("resume=run").stderr == ""
    train_command(*run, "steps=200", "hydra.run.dir=unbroken")
    folders.assert_identical(tmp_path / "run", tmp_path / "unbroken")


def test_a_full_disk_changes_no_file(run, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = folders.contents(run)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(StorageError, match=r"cannot write .*No space left"):
        train(60, resume=run)
    assert folders.contents(run) == before


def test_a_folder_that_cannot_be_made_is_named(train_command, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(StorageError, match=r"cannot write .*file.run"):
        train(10, folder=tmp_path / "file" / "run")
    done = train_command("hydra.run.dir=file/run")
    assert (done.returncode, done.stderr) == (1, "error: cannot use file/run: Not a directory.\n")


def test_a_new_run_spares_an_old_one(run, train_command):
    before = folders.contents(run)
    with pytest.raises(InputError, match="already holds a run"):
        train(10, folder=run)
    assert "already holds a run" in train_command("hydra.run.dir=run").stderr
    assert folders.contents(run) == before


@pytest.mark.parametrize("name", ["config.yaml", "strategies.csv", "events.out.tfevents.1.other"])
def test_a_new_run_spares_other_files_of_the_same_name(train_command, tmp_path, name):
    (tmp_path / name).write_text("mine")
    assert f"{name} would be overwritten" in train_command("hydra.run.dir=.").stderr
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [(name, "mine")]


def test_one_writer_at_a_time(run):
    with RunFolder(run, run) as folder:
        folder.open()
        with pytest.raises(InputError, match="another run is writing"):
            train(resume=run)


@pytest.mark.parametrize("mistake", ["steps=-1", "game.gains=-1"])
def test_a_refused_run_leaves_no_folder(train_command, tmp_path, mistake):
    assert train_command(mistake, "hydra.run.dir=run").returncode == 1
    assert not list(tmp_path.iterdir())


def test_two_runs_in_one_second_get_a_folder_each(train_command, tmp_path, monkeypatch):
    monkeypatch.setattr(time, "localtime", lambda *_: time.gmtime(0))
    for steps in (10, 20):
        train_command(tripwire.GAME, f"steps={steps}")
    runs = tmp_path.glob("outputs/1970-01-01/00-00-00-*")
    assert sorted(folders.summary(run)["steps"] for run in runs) == [10, 20]


def test_a_failing_job_is_reported_at_once_and_the_others_finish(train_command, tmp_path):
    done = train_command("-m", "steps=10", "game.gains=8,-1,4", "hydra.sweep.dir=sweep")
    first, last = done.stderr.splitlines()
    assert done.returncode == 1
    assert first.startswith("error: job 1 (steps=10 game.gains=-1): ")
    assert last == "error: 1 of the sweep's jobs failed: job 1 (steps=10 game.gains=-1)"
    assert sorted(file.parent.name for file in tmp_path.glob("sweep/*/summary.json")) == ["0", "2"]


@pytest.fixture
def no_checksums():
    torch.serialization.set_crc32_options(False)
    yield
    torch.serialization.set_crc32_options(True)


@pytest.mark.usefixtures("no_checksums")
def test_a_program_without_checksums_still_saves_checked_checkpoints(run):
    assert not torch.serialization.get_crc32_options()
    older, newer = folders.checkpoints(run)
    # As release 0.1 wrote it in such a program.
    torch.save(torch.load(older), older)
    flip_a_bit_of_an_estimate(newer)
    with pytest.warns(DmdWarning, match="round-000000030.pt is damaged"):
        assert train(resume=run).steps == 30


def test_tensors_of_any_device_are_saved_on_the_cpu(tmp_path):
    class OnGpu(torch.Tensor):
        """Like a GPU's tensor, it loads nowhere else unless it was moved first."""

        def cpu(self):
            return self.as_subclass(torch.Tensor)

    sums = torch.ones(2).as_subclass(OnGpu)
    Checkpoints(tmp_path).save({"round": 0, "teams": [], "regret": [{"sums": (sums,)}]})
    assert Checkpoints(tmp_path).load()["regret"][0]["sums"][0].tolist() == [1, 1]
