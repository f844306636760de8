"""Frozen weights are held once, and otherwise behave as if each agent had its own."""

import copy
import io
import pickle

import pytest
import torch
from torch import __future__ as future
from torch import nn
from torch.testing import assert_close

import dmdtorch as dmd

AGENTS, BODY = 5, 4 * 60 * 60


def loss(model, scale, batch):
    return (model(batch) * scale).square().mean()


def pair():
    """An arena that holds the body once, and one that was frozen only after it was built."""
    model = nn.Sequential(nn.Linear(60, 60, bias=False), nn.Tanh(), nn.Linear(60, 1))
    apart = dmd.nn.ModuleArena(model, torch.ones(()), loss, dmd.Network.ring(AGENTS))
    apart.team1.get_submodule("0").requires_grad_(False)
    model[0].requires_grad_(False)
    return dmd.nn.ModuleArena(model, torch.ones(()), loss, dmd.Network.ring(AGENTS)), apart


def body_of(arena):
    return arena.team1.get_parameter("0.weight")


def copies(arena):
    weight = body_of(arena)
    return weight.untyped_storage().nbytes() / weight[0].nbytes


def assert_play_alike(*arenas):
    batches = torch.randn(2, AGENTS, 3, 60).to(body_of(arenas[0]).dtype)
    for arena in arenas:
        optimizer = torch.optim.SGD(arena.parameters(), lr=0.1)
        for k, batch in enumerate(batches):
            optimizer.zero_grad()
            arena.mix(k)
            arena(batch).backward()
            optimizer.step()
    assert_close(*(arena.state_dict() for arena in arenas), atol=1e-6, rtol=0)
    assert_close(*(arena.team1.mean().state_dict() for arena in arenas), atol=1e-6, rtol=0)


def reloaded(arena, **options):
    torch.save(arena.state_dict(), stored := io.BytesIO())
    assert copies(arena) > 1 or len(stored.getvalue()) < 2 * BODY
    fresh = pair()[copies(arena) > 1]
    fresh.load_state_dict(torch.load(io.BytesIO(stored.getvalue())), **options)
    return fresh


@pytest.mark.parametrize("swapping", [False, True])
@pytest.mark.parametrize(
    "convert",
    [
        copy.deepcopy,
        lambda arena: pickle.loads(pickle.dumps(arena)),
        lambda arena: arena.double().share_memory(),
        reloaded,
        lambda arena: reloaded(arena, assign=True),
    ],
    ids=["copied", "pickled", "cast", "loaded", "assigned"],
)
def test_the_body_stays_one_copy(convert, swapping):
    future.set_swap_module_params_on_conversion(swapping)
    try:
        once, apart = map(convert, pair())
    finally:
        future.set_swap_module_params_on_conversion(False)
    assert_play_alike(once, apart)
    assert (copies(once), copies(apart)) == (1, AGENTS)
    assert type(once.team1[1][0].weight) is type(once.team1.mean()[0].weight) is nn.Parameter
    assert once.team1.disagreement() == pytest.approx(apart.team1.disagreement(), abs=1e-6)


def test_a_state_with_a_body_for_each_agent_loads_as_it_is():
    once, apart = pair()
    for held in (1, AGENTS):
        once.load_state_dict(apart.state_dict())
        assert copies(once) == held
        assert_close(once.state_dict(), apart.state_dict(), atol=0, rtol=0)
        body_of(apart)[2] += 1


@pytest.mark.parametrize(
    "change",
    [
        lambda weight: weight.requires_grad_(),
        lambda weight: setattr(weight, "requires_grad", True),
        lambda weight: weight.data[1].mul_(2),
        lambda weight: next(iter(weight)).zero_(),
        lambda weight: weight.detach().lerp_(torch.ones(AGENTS, 1, 1).cumsum(0), 0.01),
        lambda weight: torch._foreach_mul_([weight], 0.5),
        lambda weight: weight.view(-1)[:7].zero_(),
        lambda weight: nn.init.constant_(weight[3], 0.1),
    ],
)
def test_to_unfreeze_or_write_gives_each_agent_its_own(change):
    arenas = pair()
    for arena in arenas:
        change(body_of(arena))
    assert_play_alike(*arenas)


def test_one_agents_row_can_be_changed_in_a_state_dict():
    arenas = pair()
    for arena in arenas:
        state = arena.state_dict()
        state["team1.0.weight"][2] *= 2
        arena.load_state_dict(state)
    assert_play_alike(*arenas)


class Drifting(nn.Linear):
    def forward(self, inputs):
        with torch.no_grad():
            self.weight.add_(inputs.mean() / 10)
        return super().forward(inputs)


def test_so_does_a_loss_that_writes():
    model, batch = nn.Sequential(Drifting(2, 2).requires_grad_(False)), torch.randn(AGENTS, 2)
    arena = dmd.nn.ModuleArena(model, torch.ones(()), loss, dmd.Network.ring(AGENTS))
    arena.mix(0)
    arena(batch)
    assert_close(body_of(arena), model[0].weight + batch.mean(1)[:, None, None] / 10)


def test_listed_agents_share_only_what_they_have_alike():
    models = [nn.Sequential(nn.Linear(2, 2)).requires_grad_(False) for _ in range(AGENTS)]
    for model in models:
        model[0].weight.copy_(torch.eye(2))
    arena = dmd.nn.ModuleArena(models, torch.ones(()), loss, dmd.Network.ring(AGENTS))
    assert copies(arena) == 1
    assert_close([own.state_dict() for own in arena.team1], [own.state_dict() for own in models])
