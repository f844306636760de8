"""Both arenas mix through their layers, and suffer the faults of `train`."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import dmdtorch as dmd
from dmdtorch.errors import InputError
from dmdtorch.faults import Drop, Noise, Quantize, Sleep, Stale
from dmdtorch.nn import Arena, GeometricParameter, GraphMixing, ModuleArena
from dmdtorch.optim import AlgorithmOptimizer, GradientTracking, MirrorDescent

PAYOFFS = torch.randn(5, 3, 4, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
GAME, RING = dmd.games.matrix(PAYOFFS, maximize=False), dmd.Network.ring(5)
ALL = [Drop(0.2, one_way=True), Sleep(0.2), Stale(0.3), Noise(0.1), Quantize(12)]


def arena(network=RING, **options):
    return Arena(GAME, network, **options), ()


def module_arena(network=RING, **options):
    x, y = (GeometricParameter(side.start(), side) for side in (GAME.x, GAME.y))
    return ModuleArena(x, y, lambda x, y, a: x @ a @ y, network, **options), (PAYOFFS,)


def loop(model, batch, rounds, optimizer=None):
    optimizer = optimizer or MirrorDescent(model.parameters(), lr=0.3)
    for k in rounds:
        optimizer.zero_grad()
        model.mix(k)
        model(*batch).backward()
        optimizer.step()
    return model.team1.estimates.data, model.team2.estimates.data


def trained(game=GAME, network=RING, steps=6, lr=0.3, **settings):
    fixed = {"schedule": "constant", "engine": "eager", "track": 0, "log_every": steps}
    found = dmd.train(game, network, steps=steps, lr=lr, **settings, **fixed).estimates
    return found["x"], found["y"]


both = pytest.mark.parametrize("make", [arena, module_arena])


@both
@pytest.mark.parametrize("faults", [Drop(0.3), Noise(0.1), ALL], ids=str)
def test_the_plain_loop_has_the_faults_of_train(make, faults):
    found = loop(*make(faults=faults, seed=3), range(6))
    assert_close(found, trained(faults=faults, seed=3), atol=1e-12, rtol=0)


def test_gradient_tracking_has_them_too():
    model = Arena(GAME, RING, faults=ALL, seed=3)
    found = loop(model, (), range(9), GradientTracking(model, lr=0.3, epoch=2))
    algorithm = dmd.algorithms.Tracking(epoch=2)
    assert_close(
        found, trained(steps=9, algorithm=algorithm, faults=ALL, seed=3), atol=1e-9, rtol=0
    )


@both
def test_a_sleeping_agent_stays_put_under_momentum(make):
    model, batch = make(faults=Sleep(0.5))
    optimizer, slept = torch.optim.Adam(model.parameters(), lr=0.01), 0
    for k in range(6):
        before = model.team1.estimates.detach().clone()
        after = loop(model, batch, [k], optimizer)[0]
        awake = model.inboxes[0].awake.flatten()
        assert torch.equal((after - before).abs().amax(1) > 1e-12, awake)
        slept += (~awake).sum()
    assert slept > 5


@both
def test_a_loop_that_begins_late_has_heard_a_rival(make):
    model, _ = make(faults=Stale(0.9))
    model.mix(5)
    assert_close(model.inboxes[0].heard, torch.full((5, 4), 0.25).double())


@both
def test_hooks_see_every_message(make):
    (model, batch), seen = make(), []
    for name, layer in model.mixing.items():
        layer.register_forward_hook(lambda _, given, out, name=name: seen.append((name, given[1])))
    model.mix(7)
    model.hear(7)
    assert seen == [(name, 7) for name in [*model.mixing, "cross1", "cross2"]]
    seen.clear()
    AlgorithmOptimizer(model, "gt_gda", 0.1).step(lambda: model(*batch).backward())
    assert seen == [(name, 8) for name in [*model.mixing, "team1", "team2"]]


class Mean(nn.Module):
    def forward(self, rows, k):
        return rows.mean(0).expand_as(rows)


class Delegating(GraphMixing):
    def forward(self, rows, k=0):
        return super().forward(rows, k)


@both
@pytest.mark.parametrize("way", ["hook", "module", "graph"])
def test_what_a_layer_returns_is_what_the_agents_get(make, way):
    model, batch = make()
    if way == "hook":
        model.mixing["team1"].register_forward_hook(lambda _, given, out: Mean()(*given))
    else:
        model.mixing["team1"] = Mean() if way == "module" else GraphMixing(dmd.graphs.complete(5))
    expected = trained(network=dmd.Network(dmd.graphs.complete(5), dmd.graphs.ring(5)))
    assert_close(loop(model, batch, range(6)), expected, atol=1e-12, rtol=0)


@both
def test_a_replaced_layer_has_the_faults_and_push_sum(make):
    graph = dmd.graphs.random(5, degree=2, directed=True, seed=3)
    model, batch = make(faults=Drop(0.3))
    model.mixing["team2"] = Delegating(graph)
    expected = trained(network=dmd.Network(dmd.graphs.ring(5), graph), faults=Drop(0.3))
    assert_close(loop(model, batch, range(6)), expected, atol=1e-12, rtol=0)
    model.mixing["team2"] = GraphMixing(dmd.graphs.ring(4))
    with pytest.raises(InputError, match="team2 has shape"):
        model.mix(6)


@both
def test_bad_faults_are_refused(make):
    with pytest.raises(InputError, match="faults must be objects"):
        make(faults=0.3)


OWN = dmd.Product(dmd.Reals(1), dmd.Private([dmd.Box([-i, -i], i) for i in (0.1, 0.2, 1, 2, 3)]))
TARGETS = PAYOFFS[:, :, 0]


def personal(x, y, target):
    return (x - target).square().sum() + x.sum() * y[0] - y @ y


@pytest.mark.parametrize("modules", [False, True])
@pytest.mark.parametrize("faults", [(), ALL], ids=["", "faults"])
def test_no_layer_sees_a_private_block(modules, faults):
    game = dmd.Game(personal, OWN, dmd.Box(-1, 1), TARGETS, convex=True)
    model, batch, widths = Arena(game, RING, faults=faults), (), set()
    if modules:
        x, y = GeometricParameter(torch.zeros(3).double(), OWN), model.team2[0].estimate
        model, batch = ModuleArena(x, y, personal, RING, faults=faults), (TARGETS,)
    for layer in model.mixing.values():
        layer.register_forward_pre_hook(lambda _, given: widths.add(given[0].shape[1]))
    assert_close(loop(model, batch, range(6)), trained(game, faults=faults), atol=1e-12, rtol=0)
    assert widths == {1}


def test_agents_with_sets_of_their_own_can_be_stepped_one_by_one_after_a_cast():
    game = dmd.Game(personal, OWN, dmd.Box(-1, 1), TARGETS, convex=True)
    model = Arena(game, RING).float().double()
    rows = [agent.estimate for agent in (*model.team1, *model.team2)]
    assert_close(loop(model, (), range(6), MirrorDescent(rows, lr=0.3)), trained(game))


def test_multiplicative_weights_on_private_simplices():
    game = dmd.Game(lambda x, y, a: x @ a @ y, dmd.Private(dmd.Simplex(3)), GAME.y, PAYOFFS)
    model = Arena(game, RING, geometry="euclidean")
    optimizer = dmd.optim.MultiplicativeWeights(model.parameters(), lr=0.3)
    assert_close(loop(model, (), range(6), optimizer), trained(game, geometry="entropy"))
