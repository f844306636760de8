"""What a resumed run may change, and what it may not."""

import shutil

import networkx as nx
import numpy as np
import pytest
import torch
from support import folders, scenarios, tripwire

import dmdtorch as dmd
from dmdtorch.algorithms import Tracking
from dmdtorch.errors import DmdWarning, InputError

DATA = scenarios.normal(4, 3, 2)


def hinge(x, y, data):
    """An objective that most of its data does not move at most points."""
    return (x @ data[:, 0] - 50).relu() + x @ data[:, 1] * y.sum()


def game(objective=hinge, x=None, y=None, data=DATA, **options):
    sets = x or dmd.Simplex(3), y or dmd.Box([-1.0, 0.0], [1.0, 1.0])
    return dmd.Game(objective, *sets, data, **{"convex": True} | options)


def edited(*index):
    data = DATA.clone()
    data[index] += 1e-7
    return data


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    dmd.train(game(), dmd.Network.ring(4), steps=20, folder=folder, reference=False)
    return folder


CONTRADICTIONS = {
    "seed was 0 in that run and is 1": {"seed": 1},
    "lr was 1.0 in that run and is 0.5": {"lr": 0.5},
    "power was 0.5": {"power": 0.7},
    "schedule was power": {"schedule": "horizon"},
    "dtype was float64": {"dtype": torch.float32},
    "algorithm was Descent() in that run and is Tracking(": {"algorithm": "tracking"},
    "faults was [] in that run and is [Drop(chance=0.1": {"faults": dmd.faults.Drop(0.1)},
    "geometry was entropy": {"geometry": "euclidean"},
    "track was unset": {"track": 1},
    "20 rounds are done, more than steps=19": {"steps": 19},
    "the data of team 1's agent 2": {"game": game(data=edited(2, 1, 1))},
    "the data of team 1's agent 3": {"game": game(data=edited(3, 0, 0))},
    "the objective of team 1's agent 0": {"game": game(lambda *point: 1.001 * hinge(*point))},
    "the set of x": {"game": game(x=dmd.Simplex(3, total=2.0))},
    "the set of y": {"game": game(y=dmd.Box([-1.0, 0.0], [1.0, 2.0]))},
    "the shape of y was [2]": {"game": game(y=dmd.Simplex(5))},
    "maximize was False": {"game": game(maximize=True)},
    "convex was True": {"game": game(convex=False)},
    "agents was [4, 4]": {"game": game(data=DATA[:3]), "network": dmd.Network.ring(3)},
    "the network's team1": {"network": dmd.Network(dmd.graphs.ring(4), push_sum=True)},
    "the network's team2": {"network": dmd.Network(dmd.graphs.ring(4), dmd.graphs.star(4))},
    "the network's cross1": {"network": dmd.Network(dmd.graphs.ring(4), cross1=np.eye(4)[::-1])},
}


@pytest.mark.parametrize("message", CONTRADICTIONS)
def test_a_contradiction_is_named_and_changes_nothing(finished, message):
    before = folders.contents(finished)
    inputs = {"game": game(), "network": dmd.Network.ring(4)} | CONTRADICTIONS[message]
    with pytest.raises(InputError, match="cannot resume") as refusal:
        dmd.train(**inputs, resume=finished)
    assert message in str(refusal.value)
    assert folders.contents(finished) == before


def test_the_command_names_contradictions(train_command, tmp_path):
    np.savez(tmp_path / "game.npz", team1=DATA.numpy())
    train_command("game=matrix", "game.file=game.npz", "steps=10", "hydra.run.dir=run")
    before = folders.contents(tmp_path / "run")
    np.savez(tmp_path / "game.npz", team1=edited(1, 0, 0).numpy())
    for override, message in {
        "game=power_alloc": "game was matrix",
        "network.reach=2": "network.reach was 1",
        "algorithm=tracking": "algorithm was mirror_descent",
        "schedule.lr=3": "lr was 1.0",
        "faults.drop=0.1": "faults.drop was 0",
        "seed=1": "seed was 0",
        "steps=20": "the data of team 1's agent 1",
    }.items():
        done = train_command("resume=run", override)
        assert (done.returncode, message in done.stderr) == (1, True), done.stderr
    assert folders.contents(tmp_path / "run") == before


@pytest.mark.parametrize("algorithm", ["mirror_descent", Tracking(epoch=9)], ids=["md", "tracking"])
@pytest.mark.parametrize(
    "scenario", ["function_of_k", "every_fault", "nonlinear", "minibatches", "growing_paths"]
)
def test_python_resumes_bit_for_bit_with_no_other_setting(scenario, algorithm, tmp_path):
    scenario = getattr(scenarios, scenario)
    unbroken = scenarios.play(scenario, algorithm, "eager", folder=tmp_path / "unbroken")
    scenarios.play(scenario, algorithm, "eager", steps=unbroken.steps - 12, folder=tmp_path / "run")
    resumed = dmd.train(*scenario()[:2], steps=unbroken.steps, resume=tmp_path / "run")
    torch.testing.assert_close(*map(scenarios.figures, (resumed, unbroken)), rtol=0, atol=0)
    assert folders.summary(tmp_path / "run") == folders.summary(tmp_path / "unbroken")


def test_engines_take_over_from_each_other(train_command, tmp_path):
    train_command("steps=33", "engine=eager", "hydra.run.dir=run")
    for steps, engine in ((77, "compiled"), (100, "eager")):
        train_command("resume=run", f"steps={steps}", f"engine={engine}")
        assert folders.summary(tmp_path / "run")["engine"] == engine
    train_command("steps=100", "engine=eager", "hydra.run.dir=unbroken")
    folders.assert_close(tmp_path / "run", tmp_path / "unbroken")


def test_tol_is_kept_unless_it_is_given(tmp_path):
    rough = dmd.solve(tripwire.make(), tol=0.1, engine="eager", folder=tmp_path / "run")
    assert dmd.solve(tripwire.make(), resume=tmp_path / "run").steps == rough.steps
    finer = dmd.solve(tripwire.make(), tol=0.01, resume=tmp_path / "run")
    assert finer.steps > rough.steps
    dmd.solve(tripwire.make(), tol=0.01, engine="eager", folder=tmp_path / "unbroken")
    folders.assert_identical(tmp_path / "run", tmp_path / "unbroken")
    with pytest.warns(DmdWarning, match="not converged"):
        dmd.solve(tripwire.make(), tol=0, steps=finer.steps, resume=tmp_path / "run")


def test_the_horizon_schedule_keeps_its_step_when_steps_are_raised(tmp_path):
    dmd.train(game(), steps=16, schedule="horizon", folder=tmp_path)
    assert set(dmd.train(game(), steps=40, resume=tmp_path).curve("step_size")[1]) == {0.25}


def test_a_scheduler_of_ones_own_must_be_passed_again(tmp_path):
    def decay(rate):
        return lambda optimizer: torch.optim.lr_scheduler.ExponentialLR(optimizer, rate)

    dmd.train(game(), steps=15, schedule=decay(0.9), folder=tmp_path)
    with pytest.raises(InputError, match="Pass it again"):
        dmd.train(game(), resume=tmp_path)
    with pytest.raises(InputError, match="the schedule gave"):
        dmd.train(game(), schedule=decay(0.8), resume=tmp_path)
    resumed = dmd.train(game(), steps=30, schedule=decay(0.9), resume=tmp_path)
    assert torch.equal(resumed.x, dmd.train(game(), steps=30, schedule=decay(0.9)).x)


def test_a_moved_run_resumes_from_anywhere(train_command, tmp_path, monkeypatch):
    np.savez(tmp_path / "game.npz", team1=DATA.numpy())
    nx.write_graphml(nx.path_graph(4), tmp_path / "links.graphml")
    run = ("game=matrix", "game.file=game.npz", "network.file=links.graphml", "engine=eager")
    train_command(*run, "steps=15", "hydra.run.dir=run")
    train_command(*run, "steps=45", "hydra.run.dir=unbroken")
    (tmp_path / "elsewhere").mkdir()
    moved = shutil.move(tmp_path / "run", tmp_path / "elsewhere" / "my run")
    monkeypatch.chdir(tmp_path / "elsewhere")
    assert train_command("resume=my run", "steps=30").returncode == 0
    shutil.move(tmp_path / "game.npz", "renamed.npz")
    assert "game.npz" in train_command("resume=my run", "steps=45").stderr
    assert train_command("resume=my run", "steps=45", "game.file=renamed.npz").returncode == 0
    folders.assert_identical(moved, tmp_path / "unbroken")
    assert sorted(path.name for path in moved.parent.iterdir()) == ["my run", "renamed.npz"]


def test_resuming_into_another_folder_only_reads_the_first(finished, tmp_path):
    before, network = folders.contents(finished), dmd.Network.ring(4)
    with pytest.raises(InputError, match="seed was 0"):
        dmd.train(game(), network, seed=1, resume=finished, folder=tmp_path / "copy")
    dmd.train(game(), network, steps=40, resume=finished, folder=tmp_path / "copy")
    dmd.train(game(), network, steps=40, reference=False, folder=tmp_path / "unbroken")
    folders.assert_identical(tmp_path / "copy", tmp_path / "unbroken")
    assert folders.contents(finished) == before


def test_what_cannot_be_resumed_says_why(finished, train_command, tmp_path):
    (tmp_path / "empty").mkdir()
    shutil.copytree(finished, tmp_path / "broken")
    (tmp_path / "broken" / "config.yaml").write_text("origin: {choices: {}}")
    for folder, reason in {
        "absent": "there is no such folder",
        "empty": "it holds no checkpoint",
        "broken": "its config.yaml is damaged",
        finished: "A run started from Python",
    }.items():
        assert reason in train_command(f"resume={folder}").stderr
    # Without a checkpoint the settings are in the config, which Python does not read.
    shutil.copy(tmp_path / "broken" / "config.yaml", tmp_path / "empty")
    with pytest.raises(InputError, match="it holds no checkpoint"):
        dmd.train(game(), resume=tmp_path / "empty")
