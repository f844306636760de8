"""The hand-written loop: modules, optimizers and schedulers."""

import copy
import io
import pickle

import by_hand
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import dmdtorch as dmd
from dmdtorch import optim
from dmdtorch.errors import InputError, NumericalError
from dmdtorch.nn import Arena, GeometricParameter

A, B, WEIGHTS = by_hand.matrix_case()
GAME = dmd.games.matrix(A, B)
NETWORK = dmd.Network(**WEIGHTS)
DIGRAPHS = dmd.Network.of(dmd.graphs.random, 3, 4, degree=2, directed=True, seed=3)


def loop(model, optimizer, scheduler, rounds):
    for k in rounds:
        optimizer.zero_grad()
        model.mix(k)
        model().backward()
        optimizer.step()
        scheduler.step()


def descent(model):
    optimizer = optim.MirrorDescent(model.parameters(), lr=1.0)
    return optimizer, optim.PowerDecay(optimizer, power=0.5)


def tracking(model):
    optimizer = optim.GradientTracking(model, epoch=30)
    return optimizer, optim.ConstantStep(optimizer)


@pytest.mark.parametrize("geometry", ["entropy", "euclidean"])
def test_the_loop_is_the_papers_algorithm(geometry):
    model = Arena(GAME, NETWORK, geometry=geometry)
    loop(model, *descent(model), range(25))
    expected = by_hand.play(A, B, WEIGHTS, 25, geometry)
    for parameter, name in zip(model.parameters(), "xy", strict=True):
        np.testing.assert_allclose(parameter.detach(), expected[name], atol=1e-12, rtol=0)
    gap = by_hand.matrix_gap(A.mean(0), expected["x"].mean(0), expected["y"].mean(0))
    assert model.gap() == pytest.approx(gap)


def test_multiplicative_weights_is_algorithm_2_whatever_the_mirror():
    model = Arena(GAME, NETWORK, geometry="euclidean")
    optimizer = optim.MultiplicativeWeights(model.parameters())
    loop(model, optimizer, optim.PowerDecay(optimizer), range(25))
    np.testing.assert_allclose(model.x.detach(), by_hand.play(A, B, WEIGHTS, 25, "entropy")["x"])


@pytest.mark.parametrize("network", [NETWORK, DIGRAPHS, dmd.Network.pool(3, 4, degree=2)])
@pytest.mark.parametrize(
    ("make", "algorithm"),
    [(descent, "mirror_descent"), (tracking, dmd.algorithms.Tracking(epoch=30))],
)
def test_the_loop_matches_train(network, make, algorithm):
    model = Arena(GAME, network, seed=7)
    loop(model, *make(model), range(80))
    expected = dmd.train(GAME, network, steps=80, algorithm=algorithm, seed=7).estimates
    assert_close((model.x.data, model.y.data), (expected["x"], expected["y"]), atol=1e-12, rtol=0)


@pytest.mark.parametrize("make", [descent, tracking])
def test_100_and_100_resumed_steps_equal_200(make):
    assert DIGRAPHS.team1.push_sum or DIGRAPHS.team2.push_sum
    whole, first, second = (Arena(GAME, DIGRAPHS) for _ in range(3))
    loop(whole, *make(whole), range(200))
    parts = (first, *make(first))
    loop(*parts, range(100))
    stored = io.BytesIO()
    torch.save([part.state_dict() for part in parts], stored)
    stored.seek(0)
    parts = (second, *make(second))
    for part, state in zip(parts, torch.load(stored, weights_only=True), strict=True):
        part.load_state_dict(state)
    loop(*parts, range(100, 200))
    assert_close(second.state_dict(), whole.state_dict(), atol=0, rtol=0)


def reassigned(model):
    model.load_state_dict({k: v.clone() for k, v in model.state_dict().items()}, assign=True)
    return model


@pytest.mark.parametrize(
    "convert",
    [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m)), lambda m: m.float(), reassigned],
    ids=["deepcopy", "pickle", "float", "assign"],
)
def test_geometry_survives_what_is_done_to_modules(convert):
    model, twin = (Arena(GAME, NETWORK, geometry="euclidean") for _ in range(2))
    for each in (model, twin):
        loop(each, *descent(each), range(3))
    model = convert(model)
    assert [p.geometry.mirror for p in model.parameters()] == ["euclidean"] * 2
    for each in (model, twin):
        loop(each, *descent(each), range(3, 9))
    assert_close(model.x.double(), twin.x.data, atol=1e-6, rtol=0)


def test_geometry_survives_a_move_that_replaces_the_parameter():
    team = dmd.nn.Team(dmd.Box(0, 1), 3).to("meta")
    assert team.estimates.is_meta
    assert team.estimates.geometry is team.geometry


def test_an_agent_is_a_module_on_its_teams_row():
    model = Arena(GAME, NETWORK)
    model.mix(0)
    model().backward()
    agent = model.team2[1]
    optim.MirrorDescent(agent.parameters()).step()
    assert isinstance(agent, torch.nn.Module)
    assert [bool((row != 0.2).any()) for row in model.y.data.round(decimals=12)] == [
        False,
        True,
        False,
        False,
    ]
    assert len(list(model.team2)) == 4


def test_agents_can_be_optimised_one_by_one():
    model, twin = Arena(GAME, NETWORK), Arena(GAME, NETWORK)
    optimizer = optim.MirrorDescent([agent.estimate for agent in (*model.team1, *model.team2)])
    loop(model, optimizer, optim.PowerDecay(optimizer), range(9))
    loop(twin, *descent(twin), range(9))
    assert_close(model.state_dict(), twin.state_dict())
    assert copy.deepcopy(model.team1[0]).estimate.grad is None


def test_there_is_no_gap_outside_the_sets():
    model = Arena(GAME, NETWORK)
    model.x.data += 0.1
    with pytest.raises(InputError, match="x is not a point"):
        model.gap()


def test_groups_and_closures():
    first, second = (GeometricParameter(torch.zeros(1), dmd.Box(-9, 9)) for _ in range(2))
    optimizer = optim.MirrorDescent([{"params": [first]}, {"params": [second], "lr": 3.0}], lr=0.5)

    def closure():
        loss = (first + second + 7).sum()
        loss.backward()
        return loss

    assert optimizer.step(closure) == 7
    assert (first.item(), second.item()) == (-0.5, -3.0)


@pytest.mark.parametrize(
    ("schedule", "settings", "expected"),
    [
        (lambda o: optim.PowerDecay(o, 1.0), {"power": 1.0}, [2, 1, 2 / 3, 0.5]),
        (optim.ConstantStep, {"schedule": "constant"}, [2] * 4),
        (lambda o: optim.HorizonStep(o, 4), {"schedule": "horizon"}, [1] * 4),
        (lambda o: torch.optim.lr_scheduler.StepLR(o, 2, 0.1), None, [2, 2, 0.2, 0.2]),
    ],
)
def test_schedules(schedule, settings, expected):
    model = Arena(GAME, NETWORK)
    optimizer = optim.MirrorDescent(model.parameters(), lr=2.0)
    scheduler, seen = schedule(optimizer), []
    for k in range(4):
        seen += scheduler.get_last_lr()
        loop(model, optimizer, scheduler, [k])
    assert seen == pytest.approx(expected)
    result = dmd.train(GAME, NETWORK, steps=4, lr=2.0, **settings or {"schedule": schedule})
    assert_close(result.estimates["x"], model.x.data)


def test_misuse_is_explained():
    model = Arena(GAME, NETWORK)
    with pytest.raises(InputError, match=r"mix\(k\) first"):
        model()
    with pytest.raises(InputError, match="no geometry"):
        optim.MirrorDescent(torch.nn.Linear(1, 1).parameters())
    with pytest.raises(InputError, match="lr must be a positive"):
        optim.MirrorDescent(model.parameters(), lr=0)
    with pytest.raises(InputError, match="needs a simplex"):
        optim.MultiplicativeWeights(dmd.nn.Team(dmd.Box(0, 1), 2).parameters())
    with pytest.raises(InputError, match="the Arena itself"):
        optim.GradientTracking(model.parameters())
    model.x.grad, model.y.grad = torch.randn_like(model.x), torch.full_like(model.y, torch.inf)
    with pytest.raises(NumericalError, match="parameter 1"):
        optim.MirrorDescent(model.parameters()).step()
    assert (model.x == 0.25).all()
