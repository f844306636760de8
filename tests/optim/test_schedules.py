"""The schedulers keep torch's contracts, and torch's schedulers drive our optimizers."""

import copy

import pytest
import torch
from torch.optim import lr_scheduler
from torch.testing import assert_close

import dmdtorch as dmd
from dmdtorch import optim

OURS = {
    "power": (lambda o, **more: optim.PowerDecay(o, 0.7, **more), lambda t: (t + 1) ** -0.7),
    "constant": (optim.ConstantStep, lambda t: 1),
    "horizon": (lambda o, **more: optim.HorizonStep(o, 4, **more), lambda t: 0.5),
}
OTHERS = {
    "exponential": (lambda o: lr_scheduler.ExponentialLR(o, 0.9), lambda t: 0.9**t),
    "warm-up": (lambda o: lr_scheduler.ConstantLR(o, 0.5, 5), lambda t: 0.5 if t < 5 else 1),
    "power": OURS["power"],
}
each_of_ours = pytest.mark.parametrize(("make", "factor"), OURS.values(), ids=OURS)


def fresh():
    return torch.optim.SGD([torch.zeros(1)], lr=2.0)


def sizes(scheduler, rounds):
    seen = []
    for _ in range(rounds):
        seen.append(scheduler.optimizer.param_groups[0]["lr"])
        scheduler.optimizer.step()
        scheduler.step()
    return seen


@each_of_ours
@pytest.mark.parametrize(("other", "its_factor"), OTHERS.values(), ids=OTHERS)
@pytest.mark.parametrize("order", [1, -1])
def test_a_chain_multiplies_the_factors_and_resumes(make, factor, other, its_factor, order):
    def chain():
        optimizer = fresh()
        return lr_scheduler.ChainedScheduler([part(optimizer) for part in (make, other)[::order]])

    first, second = chain(), chain()
    seen = sizes(first, 3)
    second.load_state_dict(first.state_dict())
    second.optimizer.load_state_dict(first.optimizer.state_dict())
    seen += sizes(second, 6)
    assert seen == pytest.approx([2 * factor(t) * its_factor(t) for t in range(9)], rel=1e-13)


@each_of_ours
def test_it_follows_a_warm_up_in_sequence(make, factor):
    optimizer = fresh()
    parts = [lr_scheduler.ConstantLR(optimizer, 0.1, 9), make(optimizer)]
    seen = sizes(lr_scheduler.SequentialLR(optimizer, parts, [2]), 6)
    assert seen == pytest.approx([0.2, 0.2, *(2 * factor(t) for t in range(4))])


@each_of_ours
@pytest.mark.parametrize("restored", [False, True], ids=["new optimizer", "restored optimizer"])
@pytest.mark.parametrize("by_state", [False, True], ids=["last_epoch", "state_dict"])
def test_alone_it_returns_to_its_formula_however_it_is_resumed(make, factor, restored, by_state):
    first, optimizer = make(fresh()), fresh()
    sizes(first, 5)
    optimizer.param_groups[0]["initial_lr"] = 2.0
    if restored:
        optimizer.load_state_dict(copy.deepcopy(first.optimizer.state_dict()))
    second = make(optimizer) if by_state else make(optimizer, last_epoch=4)
    if by_state:
        second.load_state_dict(first.state_dict())
    assert sizes(second, 4)[1:] == pytest.approx([2 * factor(t) for t in (6, 7, 8)], rel=1e-15)


@pytest.mark.parametrize(
    "schedule",
    [
        lambda o: lr_scheduler.OneCycleLR(o, 0.1, total_steps=12),
        lambda o: lr_scheduler.CyclicLR(o, 0.01, 0.1, step_size_up=3),
    ],
    ids=["one cycle", "cyclic"],
)
@pytest.mark.parametrize(
    ("make", "algorithm"),
    [
        (lambda model: optim.MirrorDescent(model.parameters()), "mirror_descent"),
        (lambda model: optim.MultiplicativeWeights(model.parameters()), "mirror_descent"),
        (lambda model: optim.GradientTracking(model, lr=1.0), "tracking"),
    ],
)
def test_cyclic_schedulers_need_no_option(schedule, make, algorithm):
    game, network = dmd.games.power_alloc(), dmd.Network.ring(6)
    model = dmd.nn.Arena(game, network)
    optimizer = make(model)
    scheduler = schedule(optimizer)
    for k in range(10):
        optimizer.zero_grad()
        model.mix(k)
        model().backward()
        optimizer.step()
        scheduler.step()
    expected = dmd.train(
        game, network, steps=10, algorithm=algorithm, schedule=schedule, lr=1.0, track=0
    )
    assert_close(model.x.data, expected.estimates["x"], atol=1e-12, rtol=0)
