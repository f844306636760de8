"""Slips in a hand-written loop get a notice, and right loops get none."""

import warnings

import pytest
import torch
from torch.testing import assert_close

import dmdtorch as dmd
from dmdtorch.errors import DmdWarning
from dmdtorch.optim import MirrorDescent

PAYOFFS = torch.randn(3, 4, 5, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
GAME, RING = dmd.games.matrix(PAYOFFS), dmd.Network.ring(3)


def arena():
    return dmd.nn.Arena(GAME, RING)


def module_arena():
    x, y = (dmd.nn.GeometricParameter(side.start(), side) for side in (GAME.x, GAME.y))
    return dmd.nn.ModuleArena(x, y, lambda x, y, _: x @ PAYOFFS[0] @ y, RING)


def descend(model, parameters):
    model.zero_grad()
    model().backward()
    MirrorDescent(parameters).step()


def by_data(model, parameters):
    model.zero_grad()
    model().backward()
    for p in parameters:
        p.data = p.geometry.step(p.data, p.grad, 1.0)


def rows(model):
    return [agent.estimate for agent in (*model.team1, *model.team2)]


@pytest.mark.parametrize(
    ("make", "move", "whom"),
    [
        (arena, descend, torch.nn.Module.parameters),
        (arena, descend, lambda model: model.team1.parameters()),
        (arena, descend, rows),
        (arena, descend, lambda model: rows(model)[:1]),
        (arena, by_data, torch.nn.Module.parameters),
        (module_arena, descend, torch.nn.Module.parameters),
        (module_arena, descend, lambda model: model.team2.parameters()),
    ],
)
def test_a_gradient_against_outdated_rivals_is_noticed_once(make, move, whom):
    model = make()
    model.mix(7)
    with warnings.catch_warnings(record=True, action="always") as notices:
        for _ in range(4):
            move(model, whom(model))
    assert [notice.category for notice in notices] == [DmdWarning]
    assert "round 7" in str(notices[0].message)


@pytest.mark.parametrize(("make", "payoffs"), [(arena, PAYOFFS), (module_arena, PAYOFFS[[0] * 3])])
def test_hear_gives_the_gradient_against_the_moved_rival(make, payoffs):
    model = make()
    model.mix(0)
    descend(model, model.team1.parameters())
    moved = model.team1.estimates.detach().clone()
    model.zero_grad()
    model.hear(0)
    model().backward()
    sign = 1 if make is arena and GAME.maximize else -1
    assert_close(model.team2.estimates.grad, sign * torch.einsum("ai,aij->aj", moved, payoffs))
    assert torch.equal(model.team1.estimates, moved)


def with_closure(model, k):
    def closure():
        model.zero_grad()
        model.mix(k)
        model().backward()

    MirrorDescent(model.parameters()).step(closure)


def accumulating(model, k):
    model.zero_grad()
    model.mix(k)
    for _ in range(2):
        (model() / 2).backward()
    MirrorDescent(model.parameters()).step()
    model().item()


def agent_by_agent(model, k):
    model.mix(k)
    for row in rows(model):
        descend(model, [row])


@pytest.mark.parametrize("play", [with_closure, accumulating, agent_by_agent])
def test_right_loops_get_no_notice(play):
    model = arena()
    for k in range(5):
        play(model, k)
    expected = dmd.train(GAME, RING, steps=5, schedule="constant", track=0).estimates
    assert_close((model.x.data, model.y.data), (expected["x"], expected["y"]))


def test_adam_stays_in_the_sets_and_closes_the_gap():
    model = dmd.nn.Arena(dmd.games.power_alloc(agents=1), dmd.Network.ring(1))
    optimizer, first = torch.optim.Adam(model.parameters(), lr=0.01, betas=(0.5, 0.99)), model.gap()
    for k in range(100):
        optimizer.zero_grad()
        model.mix(k)
        model().backward()
        optimizer.step()
        assert all(p.geometry.contains(p.data).all() for p in model.parameters())
    assert model.gap() < first / 10


@pytest.mark.parametrize("make", [arena, module_arena])
def test_an_update_by_hand_that_leaves_the_set_is_noticed(make):
    model = make()
    model.team2.estimates.data += 0.1
    with pytest.warns(DmdWarning, match="has left its set, Simplex") as notices:
        model.mix(0)
    assert notices[0].filename == __file__


def test_an_arena_plays_penalties_unbounded_sets_and_changing_data():
    def cost(x, y, centre):
        return ((x - centre).square() + x * y - y.square()).sum()

    rules = {"x_penalty": dmd.L1(0.5), "y_penalty": dmd.L1(0.1), "by_round": True, "convex": True}
    game = dmd.Game(cost, dmd.Reals(5), dmd.Orthant(5), PAYOFFS, **rules)
    model = dmd.nn.Arena(game, RING).float().double()
    for data in (PAYOFFS, -PAYOFFS):
        game.data = data
        model.load_state_dict(dmd.nn.Arena(game, RING).state_dict())
        optimizer = MirrorDescent(model.parameters(), lr=0.1)
        for k in range(9):
            optimizer.zero_grad()
            model.mix(k)
            model().backward()
            optimizer.step()
        result = dmd.train(game, RING, steps=9, lr=0.1, schedule="constant", track=0)
        assert_close((model.x.data, model.y.data), (result.estimates["x"], result.estimates["y"]))
        found = model.value(result.x, result.y), model.gap(result.x, result.y)
        assert found == pytest.approx((result.value, result.gap))
