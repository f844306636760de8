"""What goes wrong on one rank ends all of them, with its cause."""

import os
import signal
import time

import pytest
import torch
import torch.distributed as dist
from support import folders, scenarios, tripwire
from support.processes import command

import dmdtorch as dmd
from dmdtorch.errors import NumericalError


def train(game, network=None, **settings):
    settings = {"steps": 40, "engine": "distributed"} | settings
    return dmd.train(game, network or dmd.Network.ring(6), **settings)


def on_rank(rank):
    return os.environ["RANK"] == str(rank)


def with_loader(load):
    return dmd.Game(scenarios.payoff, dmd.Simplex(3), dmd.Simplex(4), load, agents=6)


def drifting_into_nan():
    """x rises from 0, and the last agent's objective ends at 0.5."""

    def objective(x, y, edge):
        return (y - x + 0 * (edge - x).sqrt()).sum()

    sets = dmd.Box([0.0], [1.0]), dmd.Box([0.0], [1.0])
    return dmd.Game(objective, *sets, torch.tensor([9, 9, 9, 9, 9, 0.5]), x0=0.0, convex=True)


def not_finite(**settings):
    train(drifting_into_nan(), lr=0.2, **settings)


def missing_file():
    def load(agents):
        if 5 in agents:
            open("absent.npy").close()
        return scenarios.load(agents)

    train(with_loader(load))


def bad_data():
    train(with_loader(lambda agents: scenarios.load(agents) / (3 not in agents)))


def raising(call):
    def attempt():
        os.environ["TRIPWIRE"] = f"ValueError self 2 {call}"
        train(tripwire.make(), dmd.Network.ring(5))

    return attempt


def other_steps():
    train(scenarios.bilinear(6), steps=50 if on_rank(2) else 40)


def other_network():
    train(scenarios.bilinear(6), dmd.Network.complete(6) if on_rank(1) else None)


def unwritable_folder():
    train(scenarios.bilinear(6), folder=f"{__file__}/run")


def changed_data():
    train(scenarios.bilinear(6), steps=10, folder="run")
    data = scenarios.normal(6, 3, 4)
    data[4, 0, 0] += 1e-6
    train(dmd.Game(scenarios.payoff, dmd.Simplex(3), dmd.Simplex(4), data), resume="run")


MESSAGES = {
    not_finite: "team 1, agent 5 is not finite",
    missing_file: "absent.npy",
    bad_data: "holds a NaN or an infinity",
    # At set-up, in a measurement, and in a round.
    **{raising(call): "tripped" for call in ("place", "measure", 1, 21)},
    other_steps: "ranks 0 and 2 disagree on steps (40 and 50)",
    other_network: "ranks 0 and 1 disagree on the network's team1",
    unwritable_folder: "cannot write",
    changed_data: "the data of team 1's agent 4",
}


def attempt_all():
    messages = []
    for attempt in MESSAGES:
        try:
            attempt()
            messages.append("no error")
        except Exception as error:
            messages.append(str(error))
    return messages, train(scenarios.bilinear(6)).gap


def test_every_rank_raises_the_cause_and_can_start_another_run(launcher):
    with pytest.raises(NumericalError) as alone:
        not_finite(engine="eager")
    gap = train(scenarios.bilinear(6), engine="eager").gap
    for messages, gap_afterwards in launcher.values(3, attempt_all):
        for message, expected in zip(messages, MESSAGES.values(), strict=True):
            assert expected in message
        assert messages[0] == str(alone.value)
        assert gap_afterwards == pytest.approx(gap, abs=1e-10)


def in_own_group():
    dist.init_process_group("gloo")
    gaps = [train(scenarios.bilinear(6)).gap for _ in range(2)]
    dist.barrier()
    return gaps


def test_a_group_that_the_user_set_up_is_used_and_left_open(launcher):
    gap = train(scenarios.bilinear(6), engine="eager").gap
    scenarios.assert_agree(launcher.values(2, in_own_group), [[gap, gap]] * 2)


@pytest.mark.parametrize("culprit", [0, 2])
def test_the_command_prints_one_message(launcher, culprit):
    ranks = launcher.ranks(3, command, tripwire.GAME, TRIPWIRE=f"ValueError self {culprit} 1")
    assert [rank.status for rank in ranks] == [1, 1, 1]
    assert ranks[0].err.count("error:") == 1
    assert "ValueError: tripped" in ranks[0].err
    assert "This happened in round" in ranks[0].err
    assert [rank.err + rank.out for rank in ranks[1:]] == ["", ""]


@pytest.mark.parametrize("victim", [0, 2])
def test_the_others_end_when_a_rank_is_killed(launcher, victim):
    ranks = launcher.start_ranks(3, command, tripwire.GAME, TRIPWIRE=f"SIGKILL self {victim} 100")
    assert ranks.pop(victim).wait().status == -signal.SIGKILL
    killed = time.monotonic()
    for rank in ranks:
        assert rank.wait().status == 1
        assert "lost contact with another rank" in rank.err
    assert time.monotonic() - killed < 60


def without_rank_one():
    if on_rank(0):
        command("steps=10")


def test_a_rank_that_never_comes_is_given_up_after_the_timeout(launcher):
    lead, _ = launcher.ranks(2, without_rank_one, DMDTORCH_TIMEOUT="1")
    assert lead.status == 1
    assert "could not connect" in lead.err


@pytest.mark.parametrize(
    ("argument", "timeout", "message"),
    [("engine=compiled", "60", "use engine=distributed"), ("steps=1", "soon", "DMDTORCH_TIMEOUT")],
)
def test_a_bad_launch_is_refused_once(launcher, argument, timeout, message):
    ranks = launcher.ranks(2, command, argument, DMDTORCH_TIMEOUT=timeout)
    assert [(rank.status, message in rank.err) for rank in ranks] == [(1, True), (1, False)]


def test_a_sweep_goes_on_past_a_failing_job_and_writes_one_folder(launcher, tmp_path):
    ranks = launcher.ranks(2, command, "--multirun", "steps=10", "game.gains=-1,8")
    assert [rank.status for rank in ranks] == [1, 1]
    assert "job 0 (steps=10 game.gains=-1)" in ranks[0].err
    assert ranks[1].err == ""
    assert [path.name for path in tmp_path.iterdir()] == ["multirun"]
    (sweep,) = tmp_path.glob("multirun/*/*")
    assert folders.summary(sweep / "1")["engine"] == "distributed"
