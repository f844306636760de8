import csv
import json
from pathlib import Path

import by_hand
import networkx as nx
import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import dmdtorch as dmd
from dmdtorch.cli.application import CONFIGS

FACTORY = """
import torch, dmdtorch as dmd

def make(target=0.25):
    return dmd.Game(lambda x, y: ((x - target) ** 2 - y**2).sum(), dmd.Box(0, 1), dmd.Box(-1, 1))

def broken():
    return 1 / 0

def nothing():
    return 3

def cliff():
    return dmd.Game(lambda x, y: x[0] + 0 * (x[0] - 0.4).sqrt(), dmd.Box(0, 1), dmd.Box(0, 1))
"""


@pytest.fixture
def summary(train_command):
    def run(*arguments):
        done = train_command(*arguments, "hydra.run.dir=run")
        assert done.returncode == 0, done.stderr
        return json.loads(Path("run/summary.json").read_text()) | {"printed": done.stdout}

    return run


def test_a_bare_call_solves_power_allocation_and_fills_its_folder(summary):
    found = summary()
    assert found["x"] == pytest.approx([0.429816, 0.304816, 0.265368], abs=1e-2)
    assert found["y"] == pytest.approx([1, 0, 0], abs=1e-2)
    assert (found["format"], found["steps"], found["converged"]) == (5, 10_000, None)
    assert [len(regrets) for regrets in found["average_regret"].values()] == [6, 6]
    assert found["printed"].endswith("tensorboard --logdir run\n")
    with open("run/metrics.csv") as stream:
        rows = list(csv.DictReader(stream))
    assert float(rows[-1]["gap/last"]) == found["gap"]
    events = EventAccumulator("run").Reload()
    assert [event.step for event in events.Scalars("gap/last")] == [
        int(row["step"]) for row in rows
    ]
    assert events.Scalars("distance/team1")[-1].value == pytest.approx(3.68e-3, rel=5e-3)
    assert events.Scalars("strategy_x/0")[-1].value == pytest.approx(found["x"][0])
    assert "_hparams_/session_start_info" in events.Tags()["tensors"]
    assert Path("run/convergence.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("geometry", ["entropy", "euclidean"])
def test_a_game_and_a_network_from_npz_files(summary, geometry):
    a, b, weights = by_hand.matrix_case()
    np.savez("game.npz", team1=a, team2=b)
    np.savez("network.npz", **weights)
    found = summary(
        "game=matrix",
        "game.file=game.npz",
        "network=file",
        "network.file=network.npz",
        "steps=25",
        f"geometry={geometry}",
    )
    expected = by_hand.play(a, b, weights, 25, geometry)
    for name, rows in np.load("run/estimates.npz").items():
        np.testing.assert_allclose(rows, expected[name], atol=1e-12, rtol=0)
    np.testing.assert_allclose(found["average_regret"]["team2"], expected["regret2"])


@pytest.mark.parametrize(
    "choice",
    [
        f"{group}={file.stem}"
        for group in ("network", "schedule", "faults")
        for file in sorted((CONFIGS / group).glob("*.yaml"))
        if file.stem != "file"
    ],
)
def test_every_choice_closes_in_on_the_equilibrium(summary, choice):
    found = summary(choice, "steps=150", "regret.track=0", "log.reference=false", "schedule.lr=0.9")
    assert abs(found["value"] - 0.575153542469) <= found["gap"] < 0.05


@pytest.mark.parametrize(("game", "value"), [("matrix", 0), ("interdiction_fig2", 9 / 43)])
def test_tracking_needs_only_a_tolerance(summary, game, value):
    found = summary(f"game={game}", "algorithm=tracking", "tol=1e-9")
    assert found["converged"]
    assert found["value"] == pytest.approx(value, abs=1e-9)


def test_each_team_can_have_its_own_step(summary):
    found = summary("algorithm=extragradient", "schedule.lr=[0.1,0.5]", "steps=9", "regret.track=0")
    settings = {"algorithm": "extragradient", "lr": (0.1, 0.5), "steps": 9, "track": 0}
    expected = dmd.train(dmd.games.power_alloc(), dmd.Network.ring(6), **settings)
    assert (found["x"], found["y"]) == (expected.x.tolist(), expected.y.tolist())


def test_falling_short_of_tol_is_said_plainly(train_command):
    done = train_command("tol=1e-9", "steps=20", "hydra.run.dir=run")
    assert "NOT converged" in done.stdout
    assert "warning: not converged" in done.stderr
    assert json.loads(Path("run/summary.json").read_text())["converged"] is False


def test_names_are_kept_and_the_team_follows_the_graph(summary):
    Path("table.csv").write_text(
        ";Rock;Paper;Scissors\nRock;0;-1,5;1,5\nPaper;1,5;0;-1,5\nScissors;-1,5;1,5;0\n", "utf-16"
    )
    nx.write_graphml(nx.petersen_graph(), "links.graphml")
    found = summary("game=matrix", "game.file=table.csv", "network.file=links.graphml", "steps=5")
    assert "Rock 0.3333, Paper 0.3333, Scissors 0.3333" in found["printed"]
    assert np.load("run/estimates.npz")["y"].shape == (10, 3)


@pytest.mark.parametrize("name", ["données (1).csv", "it's, final.csv", "a,b.csv"])
def test_file_names_need_no_quotes_for_hydra(summary, name):
    Path(name).write_text("4\n")
    assert summary("game=matrix", f"game.file={name}", "steps=1")["value"] == 4


def test_interdiction_on_an_edge_table(summary):
    Path("arcs.csv").write_text("from,to,p\ns,$a^{$,0.9\ns,t,0.5\ns,b,0.3\n$a^{$,t,0.4\nb,t,0.6\n")
    found = summary(
        "game=interdiction",
        "game.file=arcs.csv",
        "game.source=s",
        "game.target=t",
        "game.detection=p",
        "algorithm=tracking",
        "tol=1e-9",
    )
    assert found["value"] == pytest.approx(9 / 43, abs=1e-9)
    assert sorted(found["x_names"]) == ["s→$a^{$→t", "s→b→t", "s→t"]
    assert Path("run/network.png").exists()


@pytest.mark.parametrize("factory", ["my_own_game.py:make", "my_own_game:make"])
def test_a_custom_game(summary, factory):
    Path("my_own_game.py").write_text(FACTORY)
    found = summary(
        "game=custom", f"game.factory={factory}", "+game.options.target=0.7", "steps=100"
    )
    assert found["x"] == pytest.approx([0.7])


def test_what_was_read_is_said_before_the_rounds_and_kept(summary, train_command):
    Path("noted.py").write_text(
        FACTORY + "def noted(game):\n    game = globals()[game]()\n"
        "    game.readings = ('a.csv: 2 rows\\x1b[2J',)\n    return game"
    )
    found = summary("game.factory=noted.py:noted", "+game.options.game=make", "steps=1")
    assert found["printed"].startswith("read     a.csv: 2 rows [2J\n")
    assert found["readings"] == ["a.csv: 2 rows\x1b[2J"]
    failed = train_command("game.factory=noted.py:noted", "+game.options.game=cliff")
    assert (failed.returncode, "a.csv" in failed.stdout) == (1, True)


def test_a_users_own_configs(summary):
    for group, text in {
        "game": "_target_: dmdtorch.games.matrix\npayoffs: [[1, 2], [3, 1]]\nmaximize: false\n",
        "schedule": "lr: 0.5\nkind:\n  _target_: torch.optim.lr_scheduler.StepLR\n"
        "  _partial_: true\n  step_size: 300\n",
    }.items():
        Path("mine", group).mkdir(parents=True)
        Path("mine", group, "own.yaml").write_text(text)
    found = summary("--config-dir", "mine", "game=own", "schedule=own", "steps=400")
    assert found["value"] == pytest.approx(5 / 3, abs=0.02)
    assert EventAccumulator("run").Reload().Scalars("step_size")[-1].value == pytest.approx(0.05)


def test_help_lists_the_choices(train_command):
    text = train_command("--help").stdout
    assert all(
        word in text for word in ("power_alloc", "tracking", "exponential", "compiled", "horizon")
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("steps=0", "steps must be a positive"),
        ("schedule.lr=-1", "lr must be a positive"),
        ("faults.drop=1.5", "faults.drop must be a chance"),
        ("game=chess", "power_alloc"),
        ("stepz=3", "no setting stepz"),
        ("lr=0.1", "Did you mean schedule.lr?"),
        ("+lr=0.1", "Did you mean schedule.lr?"),
        ("game.agents=0", "agents must be a positive"),
        ("game=matrix game.agents=1e12", "GB of memory"),
        ("game=matrix game.file=absent.csv", "absent.csv"),
        ("game=matrix game.file=unequal.npz", "mean objectives differ"),
        ("game=matrix game.maximize=maybe", "true or false"),
        ("game=interdiction game.file=unequal.npz", "source"),
        ("network=file", "network.file"),
        ("network=ring network.directed=true network.weights=metropolis", "undirected"),
        ("game=custom", "game.factory"),
        ("game.factory=mine.py:absent", "no function named 'absent'"),
        ("game.factory=mine.py:broken", "mine.py, line 8"),
        ("game.factory=mine.py:nothing", "returned int"),
        ("game.factory=mine.py:make geometry=entropy", "needs a simplex"),
        ("game.factory=mine.py:cliff", "round 1: the objective of team 1, agent 0"),
    ],
)
def test_bad_input_gets_a_short_error_and_no_result(train_command, arguments, message):
    np.savez("unequal.npz", team1=np.zeros((2, 2, 2)), team2=np.ones((2, 2, 2)))
    Path("mine.py").write_text(FACTORY)
    done = train_command(*arguments.split())
    assert done.returncode == 1
    assert message in done.stderr
    assert "Traceback" not in done.stderr
    assert len(done.stderr) < 600
    assert not list(Path().rglob("summary.json"))
