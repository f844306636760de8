import copy

import pytest
import torch
from torch.testing import assert_close

import dmdtorch as dmd
from dmdtorch.errors import InputError
from dmdtorch.optim import GradientTracking

PAYOFFS = torch.randn(12, 3, 3, generator=torch.Generator().manual_seed(0))


def arena(dtype=torch.float64):
    return dmd.nn.Arena(dmd.games.matrix(PAYOFFS), dmd.Network.ring(12), dtype=dtype)


def play(model, optimizer, rounds, extra=lambda: 0):
    for k in rounds:
        optimizer.zero_grad()
        model.mix(k)
        (model() + extra()).backward()
        optimizer.step()


def test_a_loaded_state_brings_its_exchanges_and_keeps_its_float64_average():
    first = arena(torch.float32)
    optimizer = GradientTracking(first, lr=0.1, exchanges=3)
    play(first, optimizer, range(5))
    second = arena(torch.float32)
    loaded = GradientTracking(second)
    assert second.exchanges != 3
    second.load_state_dict(first.state_dict())
    loaded.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    assert (second.exchanges, loaded.state[second.x]["average"].dtype) == (3, torch.float64)
    play(first, optimizer, range(5, 10))
    play(second, loaded, range(5, 10))
    assert_close(loaded.state[second.x], optimizer.state[first.x], atol=0, rtol=0)
    with pytest.raises(InputError, match="other switches"):
        GradientTracking(arena(), adapt=False).load_state_dict(optimizer.state_dict())


def test_an_added_group_takes_plain_steps():
    model = arena()
    optimizer = GradientTracking(model, lr=0.1)
    bounded = dmd.nn.GeometricParameter(torch.tensor([0.5]), dmd.Box(0, 1))
    free = torch.nn.Parameter(torch.tensor([0.5]))
    optimizer.add_param_group({"params": [bounded, free], "lr": 0.25})
    play(model, optimizer, range(3), lambda: (bounded + free).sum())
    assert (bounded.item(), free.item()) == (0, -0.25)
    alone = arena()
    play(alone, GradientTracking(alone, lr=0.1), range(3))
    assert torch.equal(model.x, alone.x)


def test_a_state_in_format_2_goes_on():
    model, unbroken = arena(), arena()
    optimizer = GradientTracking(model)
    play(model, optimizer, range(20))
    stored = optimizer.state_dict()
    for group in stored["param_groups"]:
        group["agreement"] = {k: v for k, v in group["agreement"].items() if k != "lagging"}
        del stored["state"][group["team"]]["noise"], group["format"]
    optimizer = GradientTracking(model)
    optimizer.load_state_dict(stored)
    play(model, optimizer, range(20, 40))
    play(unbroken, GradientTracking(unbroken), range(40))
    assert torch.equal(model.x, unbroken.x)


def test_a_state_from_the_first_release_goes_on():
    model = arena()
    optimizer = GradientTracking(model)
    stored = optimizer.state_dict()
    for group, parameter in zip(stored["param_groups"], (model.x, model.y), strict=True):
        del group["momentum"], group["format"]
        group["lr"] = 0.05
        group["agreement"] = {"lr": 0.05, "exchanges": 3, "largest_lr": 0.1, "unit": 1.4}
        rows = dict.fromkeys(("estimate", "average", "anchor"), parameter.detach().clone())
        rows |= dict.fromkeys(("gradient", "correction"), torch.zeros_like(parameter))
        names = ("gain", "age", "epoch", "started", "path", "reach")
        stored["state"][group["team"]] = rows | dict.fromkeys(names, torch.ones(12, 1).double())
    optimizer.load_state_dict(stored)
    fresh = arena()
    play(fresh, GradientTracking(fresh), range(120))
    play(model, optimizer, range(120))
    assert torch.equal(model.x, fresh.x)
    assert torch.equal(model.y, fresh.y)
    play(model, optimizer, range(120, 800))
    assert model.gap() < 1e-6


def test_a_state_from_a_later_release_asks_for_an_upgrade():
    optimizer = GradientTracking(arena())
    stored = optimizer.state_dict()
    stored["param_groups"][0]["format"] += 1
    with pytest.raises(InputError, match="Upgrade dmdtorch"):
        GradientTracking(arena()).load_state_dict(stored)
