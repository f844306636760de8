"""ModuleArena against a plain loop over one copy of each module for each agent."""

import copy
import io
import pickle

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import softplus
from torch.testing import assert_close

import dmdtorch as dmd
from dmdtorch.errors import DmdWarning, InputError, NumericalError
from dmdtorch.nn import GeometricParameter, ModuleArena

RING = dmd.Network.ring(3)
UNEVEN = dmd.Network.of(dmd.graphs.random, 4, 3, degree=2, directed=True, seed=3)


def mlp(inputs, outputs):
    # A bias ahead of batch norm has only rounding for a gradient, which Adam would blow up.
    first, last = nn.Linear(inputs, 5, bias=False), nn.Linear(5, outputs, bias=outputs == 1)
    return nn.Sequential(first, nn.BatchNorm1d(5), nn.Tanh(), last).double()


def gan(generator, critic, batch):
    fake = critic(generator(batch["noise"]))
    return softplus(-fake).mean(), softplus(fake).mean() + softplus(-critic(batch["real"])).mean()


def zero_sum(generator, critic, batch):
    return (critic(batch["real"]).square() - critic(generator(batch["noise"])).tanh()).mean()


def batches(rounds, agents):
    draws = torch.randn(rounds, 2, agents, 6, 2, dtype=torch.float64)
    return [{"noise": noise, "real": real} for noise, real in draws]


def play(arena, optimizer, *data, start=0):
    for k, batch in enumerate(zip(*data, strict=True), start):
        optimizer.zero_grad()
        arena.mix(k)
        arena(*batch).backward()
        optimizer.step()


def mixed(modules, weights, target):
    states = [module.state_dict() for module in modules]
    target.load_state_dict(
        {
            name: sum(float(w) * state[name] for w, state in zip(weights, states, strict=True))
            if own.is_floating_point()
            else own
            for name, own in target.state_dict().items()
        }
    )


def plain_loop(players, loss, network, *data):
    """Each team's stacked state after Adam's steps, with no vmap and no stacking on the way."""
    teams = [
        [copy.deepcopy(player) for _ in range(n)]
        for player, n in zip(players, network.agents, strict=True)
    ]
    optimizers = [[torch.optim.Adam(own.parameters(), lr=0.01) for own in team] for team in teams]
    masses = [np.ones(n) for n in network.agents]
    for k, batch in enumerate(zip(*data, strict=True)):
        old = copy.deepcopy(teams)
        links = [s.matrices[k % len(s.matrices)].toarray() for s in network.sequences]
        for t, team in enumerate(teams):
            weighted = links[t] * masses[t]
            masses[t] = weighted.sum(1)
            for i, own in enumerate(team):
                rival = copy.deepcopy(players[1 - t])
                mixed(old[t], weighted[i] / masses[t][i], own)
                mixed(old[1 - t], links[2 + t][i], rival)
                rows = {name: values[i] for name, values in batch[t % len(batch)].items()}
                cost = loss(rival, own, rows) if t else loss(own, rival, rows)
                cost = cost[t] if isinstance(cost, tuple) else (-1) ** t * cost
                optimizers[t][i].zero_grad()
                (cost / masses[t][i]).backward()
                optimizers[t][i].step()
    return [
        {
            name: torch.stack([own.state_dict()[name] for own in team])
            for name in team[0].state_dict()
        }
        for team in teams
    ]


def assert_matches_plain_loop(players, loss, network, rounds=3):
    data = [batches(rounds, agents) for agents in dict.fromkeys(network.agents)]
    arena = ModuleArena(*players, loss, network)
    play(arena, torch.optim.Adam(arena.parameters(), lr=0.01), *data)
    found = [dict(team.state_dict()) for team in (arena.team1, arena.team2)]
    assert_close(found, plain_loop(players, loss, network, *data), atol=1e-10, rtol=0)
    return arena


@pytest.mark.parametrize("loss", [gan, zero_sum])
@pytest.mark.parametrize(
    "network",
    [
        dmd.Network.ring(4),
        dmd.Network.ring(1),
        dmd.Network.of(dmd.graphs.exponential, 4),
        dmd.Network(dmd.graphs.path(3), dmd.graphs.path(2), cross1=np.full((3, 2), 0.5)),
        UNEVEN,
    ],
    ids=["ring", "alone", "varying", "two sizes", "push-sum"],
)
def test_batch_norm_and_adam_match_a_plain_loop(network, loss):
    assert UNEVEN.team1.push_sum
    assert_matches_plain_loop((mlp(2, 2), mlp(2, 1)), loss, network, rounds=5)


class Odd(nn.Module):
    """Tied and frozen weights, a buffer that is replaced, and one that cannot be averaged."""

    def __init__(self):
        super().__init__()
        self.first, self.second, self.mean = nn.Linear(2, 2), nn.Linear(2, 2), nn.Linear(2, 2)
        self.second.weight = self.first.weight
        self.mean.requires_grad_(False)
        self.register_buffer("level", torch.zeros(2))
        self.register_buffer("order", torch.tensor([1, 0]))
        self.register_buffer("mask", torch.tensor([0, -torch.inf]), persistent=False)

    def forward(self, inputs):
        self.hidden = self.second(self.first(inputs).tanh())[:, self.order]
        self.level = 0.5 * self.level + self.hidden.detach().mean(0)
        output, self.hidden = self.mean(self.hidden - self.level), self.hidden.detach()
        return output + self.mask.exp()


@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_odd_modules_are_batched_too():
    critic = nn.Sequential(nn.utils.parametrizations.weight_norm(nn.Linear(2, 3))).double()
    arena = assert_matches_plain_loop((Odd().double(), critic), gan, RING)
    trained = arena.team1.mean()
    assert trained.second.weight is trained.first.weight
    assert not trained.mean.weight.requires_grad


class Recurrent(nn.GRU):
    def forward(self, inputs):
        return super().forward(inputs)[0]


def with_gradient_penalty(generator, critic, batch):
    real = batch["real"].clone().requires_grad_()
    (slope,) = torch.autograd.grad(critic(real).sum(), real, create_graph=True)
    return zero_sum(generator, critic, batch) - slope.square().mean()


@pytest.mark.parametrize(
    ("critic", "loss"),
    [
        (lambda: Recurrent(2, 2), gan),
        (lambda: nn.Sequential(nn.BatchNorm1d(2, momentum=None), nn.Linear(2, 1)), gan),
        (lambda: nn.utils.parametrizations.spectral_norm(nn.Linear(2, 3)), gan),
        (lambda: mlp(2, 1), with_gradient_penalty),
    ],
    ids=["GRU", "cumulative statistics", "spectral norm", "gradient penalty"],
)
def test_what_vmap_cannot_batch_runs_agent_by_agent_with_one_notice(critic, loss):
    with pytest.warns(DmdWarning, match="one agent at a time") as notices:
        arena = assert_matches_plain_loop((mlp(2, 2), critic().double()), loss, RING)
    assert [notice.filename for notice in notices] == [__file__]
    assert arena.team2.mean()(torch.ones(4, 2).double()).isfinite().all()


def test_the_teams_keep_their_names_and_give_ordinary_modules():
    generator, critic = mlp(2, 2), mlp(2, 1)
    before = copy.deepcopy(generator.state_dict())
    arena = ModuleArena(generator, critic, gan, RING)
    play(arena, torch.optim.SGD(arena.parameters(), lr=0.1), batches(3, 3))
    assert_close(generator.state_dict(), before)
    stacks = arena.team1.state_dict()
    assert list(stacks) == list(before)
    assert [name for name, _ in arena.named_parameters()][:2] == [
        "team1.0.weight",
        "team1.1.weight",
    ]
    means = {name: rows.double().mean(0).to(rows) for name, rows in stacks.items()}
    assert type(arena.team1.mean()) is nn.Sequential
    assert_close(dict(arena.team1.mean().state_dict()), means)
    assert_close(dict(arena.team1[-1].state_dict()), {n: rows[2] for n, rows in stacks.items()})
    flat = torch.cat([rows.flatten(1) for rows in arena.team1.parameters()], 1)
    assert arena.team1.disagreement() == pytest.approx(
        flat.var(0, correction=0).sum().item() ** 0.5
    )


def test_agents_may_start_apart():
    starts = [nn.Linear(1, 1) for _ in range(3)]
    arena = ModuleArena(starts, torch.zeros(2), gan, RING)
    assert [own.bias.item() for own in arena.team1] == [own.bias.item() for own in starts]


def noisy(first, second, batch):
    return (first(torch.ones(50)) * second).sum() + (first.training and torch.randn(()))


def test_randomness_is_each_agents_own_and_stops_in_eval():
    arena = ModuleArena(nn.Dropout(), torch.ones(50), noisy, RING)
    arena.mix(0)

    def costs():
        arena()
        return torch.cat(arena.costs).abs().tolist()

    torch.manual_seed(1)
    first, second = costs(), costs()
    assert len({*first, *second}) == 12
    torch.manual_seed(1)
    assert costs() == first
    arena.eval()
    assert costs() == [50] * 6


def test_eval_freezes_the_batch_statistics():
    arena = ModuleArena(mlp(2, 2), mlp(2, 1), gan, RING).eval()
    arena.mix(0)
    before = copy.deepcopy(arena.state_dict())
    with torch.no_grad():
        arena(batches(1, 3)[0])
    assert_close(arena.state_dict(), before, atol=0, rtol=0)
    assert not arena.team1.mean().training


def test_a_resumed_loop_equals_an_unbroken_one():
    players, data = (mlp(2, 2), mlp(2, 1)), (batches(6, 4), batches(6, 3))
    whole, first, second = (ModuleArena(*players, gan, UNEVEN) for _ in range(3))
    play(whole, torch.optim.Adam(whole.parameters()), *data)
    optimizer, stored = torch.optim.Adam(first.parameters()), io.BytesIO()
    play(first, optimizer, *(own[:3] for own in data))
    torch.save([first.state_dict(), optimizer.state_dict()], stored)
    stored.seek(0)
    optimizer = torch.optim.Adam(second.parameters())
    for part, state in zip((second, optimizer), torch.load(stored), strict=True):
        part.load_state_dict(state)
    play(second, optimizer, *(own[3:] for own in data), start=3)
    assert_close(second.state_dict(), whole.state_dict(), atol=0, rtol=0)


@pytest.mark.parametrize(
    "convert", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m)), lambda m: m.float()]
)
def test_it_plays_on_after_a_copy_or_a_cast(convert):
    players, data = (mlp(2, 2), mlp(2, 1)), batches(4, 3)
    arena, twin = (ModuleArena(*players, gan, RING) for _ in range(2))
    play(twin, torch.optim.SGD(twin.parameters(), lr=0.1), data)
    play(arena, torch.optim.SGD(arena.parameters(), lr=0.1), data[:2])
    arena = convert(arena)
    dtype = next(arena.parameters()).dtype
    rest = [{name: rows.to(dtype) for name, rows in batch.items()} for batch in data[2:]]
    play(arena, torch.optim.SGD(arena.parameters(), lr=0.1), rest, start=2)
    assert_close(arena.state_dict(), twin.state_dict(), atol=1e-5, rtol=0, check_dtype=False)


@pytest.mark.parametrize("mirror_step", [False, True], ids=["Adam alone", "mirror descent"])
def test_group_weights_on_a_simplex_find_the_minimax_point(mirror_step):
    def worst_group(model, weights, centres):
        return weights @ (model.bias - centres).square().to(weights) - weights @ weights

    weights = GeometricParameter(dmd.Simplex(3).start(), dmd.Simplex(3))
    arena = ModuleArena(nn.Linear(1, 1), weights, worst_group, dmd.Network.ring(2))
    optimizers = [dmd.optim.MirrorDescent(arena.team2.parameters(), lr=0.1)] * mirror_step
    rest = (arena.team1 if mirror_step else arena).parameters()
    optimizers.append(torch.optim.Adam(rest, lr=0.02, betas=(0.0, 0.99)))
    for k in range(150):
        arena.zero_grad()
        arena.mix(k)
        arena(torch.tensor([-1.0, 0.5, 2.0]).expand(2, 3)).backward()
        for optimizer in optimizers:
            optimizer.step()
    assert arena.team1.mean().bias.item() == pytest.approx(0.5, abs=0.02)
    assert arena.team2.mean().tolist() == pytest.approx([0.5, 0, 0.5], abs=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: ModuleArena(3, mlp(2, 1), gan, RING), "first player must be an nn.Module"),
        (lambda a: ModuleArena(mlp(2, 2), nn.LazyLinear(1), gan, RING), "no shape yet"),
        (lambda a: ModuleArena([mlp(2, 2)], mlp(2, 1), gan, RING), "lists 1 players"),
        (lambda a: ModuleArena([mlp(2, i) for i in (1, 2, 3)], a, gan, RING), "one architecture"),
        (lambda a: ModuleArena(mlp(2, 2), mlp(2, 1), RING, gan), "are a Network and a function"),
        (lambda a: a(batches(1, 3)[0]), r"mix\(k\) first"),
        (lambda a: (a.mix(0), a(batches(1, 5)[0])), "first axis must be the agents"),
        (lambda a: (a.mix(0), a(np.ones((3, 2)))), "torch.as_tensor"),
        (lambda a: (a.mix(0), a(torch.ones(3, 2))), r"scalar tensor.*shape \(2,\)"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call(ModuleArena(torch.ones(2), torch.ones(2), lambda x, y, batch: x * y, RING))


def test_a_cost_that_is_not_finite_names_its_agent():
    arena = ModuleArena(torch.ones(()), torch.ones(()), lambda x, y, batch: x * y / batch, RING)
    arena.mix(0)
    with pytest.raises(NumericalError, match="team 1, agent 2"):
        arena(torch.tensor([1.0, 1.0, 0.0]))
