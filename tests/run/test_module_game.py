"""ModuleGame under train: against a Game, against loops, and against itself after a resume."""

import copy
import functools
import json
import random

import numpy as np
import pytest
import torch
from support import folders
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.nn.functional import softplus
from torch.testing import assert_close
from torch.utils.data import TensorDataset

import dmdtorch as dmd
from dmdtorch.errors import DmdWarning, InputError, NumericalError
from dmdtorch.nn import AgentLoader, GeometricParameter, ModuleArena

RING = dmd.Network.ring(3)
FAULTS = dmd.faults.combine(drop=0.2, one_way=True, sleep=0.1, stale=0.3, noise=0.01)
POINTS = torch.randn(30, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


class Plain(torch.optim.SGD):
    """A subclass may look at whole tensors, so each agent gets its own."""


def mlp(outputs, dropout=0.0):
    first, last = nn.Linear(2, 4, bias=False), nn.Linear(4, outputs, bias=False)
    return nn.Sequential(first, nn.BatchNorm1d(4), nn.Tanh(), nn.Dropout(dropout), last).double()


def gan(generator, critic, real):
    fake = critic(generator(real.flip(0).cos()))
    return softplus(-fake).mean(), softplus(fake).mean() + softplus(-critic(real)).mean()


def weights(agents):
    states = [own.state_dict() for own in agents]
    return {name: torch.stack([state[name] for state in states]) for name in states[0]}


def both(result):
    return [weights(result.estimates[team]) for team in "xy"]


@pytest.mark.parametrize("algorithm", ["mirror_descent", "gt_extragradient"])
def test_points_as_players_play_as_in_a_game(algorithm):
    def cost(x, y, a):
        return y @ a @ x + x @ x

    data, box = torch.randn(3, 4, 2).double(), dmd.Box([-1, -1], 1)
    x = GeometricParameter(box.start(), box.penalised(dmd.L1(0.1)))
    y = GeometricParameter(dmd.Simplex(4).start(), dmd.Simplex(4))
    games = (
        dmd.ModuleGame(x, y, cost, lambda k: data),
        dmd.Game(cost, box, y.geometry, data, x_penalty=dmd.L1(0.1), convex=True),
    )
    settings = {"algorithm": algorithm, "lr": (0.2, 0.1), "steps": 9, "faults": FAULTS, "track": 0}
    found, expected = (dmd.train(game, RING, seed=4, **settings) for game in games)
    for name, rows in expected.estimates.items():
        assert_close(torch.stack(list(found.estimates[name])).data, rows, atol=1e-12, rtol=0)
    assert found.cost == expected.cost


@pytest.mark.parametrize(
    "algorithm", ["extragradient", dmd.algorithms.Tracking(adapt=False), "tracking"], ids=str
)
def test_it_matches_the_optimizer_on_a_module_arena(algorithm):
    players, settings = (mlp(2), mlp(1)), {"faults": FAULTS, "seed": 2}
    game = dmd.ModuleGame(*players, gan, POINTS, batch_size=4)
    result = dmd.train(game, RING, algorithm=algorithm, lr=0.05, steps=4, **settings)
    arena, loader = ModuleArena(*players, gan, RING, **settings), AgentLoader(POINTS, 3, 4, seed=2)
    optimizer = dmd.optim.AlgorithmOptimizer(arena, algorithm, lr=0.05)
    for _ in range(4):
        optimizer.step(lambda: arena(loader.batch(arena.round)).backward())
    assert_close(both(result), [weights(arena.team1), weights(arena.team2)], atol=1e-10, rtol=0)
    assert (result.x[0].weight != players[0][0].weight).all()


@pytest.mark.parametrize("make", [torch.optim.AdamW, torch.optim.Adafactor])
def test_each_agent_steps_as_with_a_torch_optimizer_of_its_own(make):
    """Gradient tracking, written out over plain modules with shards of their own."""
    shards, start = (
        [TensorDataset(own) for own in POINTS.split([4, 9, 17])],
        nn.Linear(2, 2).double(),
    )

    def loss(model, _, batch):
        return (model(batch[0]) - batch[0].square()).square().mean()

    game = dmd.ModuleGame(start, nn.Identity(), loss, shards, batch_size=5, optimizer=make)
    result = dmd.train(game, dmd.Network(dmd.graphs.path(3)), algorithm="gt_gda", steps=5)
    mixing = torch.tensor([[2, 1, 0], [1, 1, 1], [0, 1, 2]]).double() / 3
    agents = [copy.deepcopy(start) for _ in shards]
    optimizers, correction = [make(own.parameters()) for own in agents], 0
    for batch in AgentLoader(shards, batch_size=5, rounds=5):
        mixed = mixing @ torch.stack(
            [nn.utils.parameters_to_vector(a.parameters()) for a in agents]
        )
        gradients = []
        for own, row, rows in zip(agents, mixed.detach(), batch[0], strict=True):
            nn.utils.vector_to_parameters(row, own.parameters())
            slopes = torch.autograd.grad(loss(own, None, [rows]), list(own.parameters()))
            gradients.append(nn.utils.parameters_to_vector(slopes))
        tracker = mixing @ (correction + torch.stack(gradients))
        correction = tracker - torch.stack(gradients)
        for own, optimizer, row in zip(agents, optimizers, tracker, strict=True):
            own.weight.grad, own.bias.grad = row[:4].view(2, 2), row[4:]
            optimizer.step()
    assert_close(weights(result.estimates["x"]), weights(agents), atol=1e-12, rtol=0)
    assert_close(result.x.bias, weights(agents)["bias"].mean(0))


def test_batch_statistics_are_those_of_the_plain_loop():
    players = mlp(2), mlp(1)
    game = dmd.ModuleGame(*players, gan, POINTS, batch_size=4, optimizer=torch.optim.Adam)
    result = dmd.train(game, RING, steps=5, faults=FAULTS, log_every=2)
    arena = ModuleArena(*players, gan, RING, faults=FAULTS)
    optimizer = torch.optim.Adam(arena.parameters())
    for k, batch in enumerate(AgentLoader(POINTS, 3, 4, rounds=5)):
        optimizer.zero_grad()
        arena.mix(k)
        arena(batch).backward()
        optimizer.step()
    assert_close(both(result), [weights(arena.team1), weights(arena.team2)], atol=1e-10, rtol=0)


def test_only_a_rounds_first_pass_counts_in_the_batch_statistics():
    """Tracking's first rounds take no step, and probe distant points."""
    game = dmd.ModuleGame(mlp(2), mlp(1), gan, POINTS, batch_size=4)
    probed = dmd.train(game, dmd.Network.ring(1), algorithm="tracking", steps=2)
    assert_close(both(probed), both(dmd.train(game, dmd.Network.ring(1), lr=1e-20, steps=2)))


@pytest.mark.parametrize("make", [torch.optim.SGD, Plain])
def test_a_private_weight_stays_its_agents_own(make):
    own = GeometricParameter(torch.zeros(1), dmd.Private([dmd.Box(0, top) for top in (1, 2, 9)]))
    targets = torch.tensor([0.5, 3.0, 4.0])
    game = dmd.ModuleGame(
        own, nn.Identity(), lambda x, _, t: (x - t).square() / 2, lambda k: targets, optimizer=make
    )
    result = dmd.train(game, RING, algorithm="gt_gda", lr=1, steps=3)
    assert [x.item() for x in result.estimates["x"]] == pytest.approx([0.5, 2, 4])
    assert result.gap < 1e-6


def test_a_loss_that_writes_to_a_frozen_weight_is_noticed():
    def loss(model, point, _):
        model.bias.data += 1
        return model(point).sum()

    game = dmd.ModuleGame(nn.Linear(1, 1).requires_grad_(False), torch.ones(1), loss)
    with pytest.warns(DmdWarning) as notices:
        dmd.train(game, RING, steps=1)
    assert any("frozen weight bias" in str(notice.message) for notice in notices)


class Augmented(TensorDataset):
    def __getitem__(self, index):
        return self.tensors[0][index] * np.random.rand() + random.random() + torch.rand(2)  # noqa: NPY002


class Counting(nn.Module):
    calls = 0

    def forward(self, rows):
        self.calls += 1
        return rows

    def get_extra_state(self):
        return self.calls

    def set_extra_state(self, state):
        self.calls = state


def random_game(loss=gan, points=POINTS, optimizer=(torch.optim.NAdam, torch.optim.Adafactor)):
    """Its initial weights, the frozen ones too, are new each time."""
    body = nn.Linear(2, 2).double().requires_grad_(False)
    players = nn.Sequential(body, mlp(2, 0.3)), mlp(1, 0.3)
    metrics = {"output": lambda x, y: x(torch.randn(1, 2).double()).sum()}
    return dmd.ModuleGame(
        *players, loss, Augmented(points), batch_size=3, optimizer=optimizer, metrics=metrics
    )


def test_a_run_resumes_bit_for_bit_with_dropout_in_mid_epoch(tmp_path):
    game, run = random_game(), tmp_path / "run"
    settings = {"algorithm": "gt_gda", "faults": FAULTS, "log_every": 2, "schedule": "power"}
    state = torch.get_rng_state()
    whole = dmd.train(game, RING, steps=6, **settings)
    assert torch.equal(state, torch.get_rng_state())
    dmd.train(game, RING, steps=3, folder=run, **settings)
    resumed = dmd.train(random_game(), RING, steps=6, resume=run)
    assert_close(both(resumed), both(whole), atol=0, rtol=0)
    assert (resumed.history, resumed.cost) == (whole.history, whole.cost)

    assert (resumed.gap_kind, resumed.converged) == ("stationarity", None)
    assert "certifies nothing" in str(resumed)
    assert type(resumed.x) is nn.Sequential
    assert_close(torch.load(run / "players.pt")["x"], whole.x.state_dict(), atol=0, rtol=0)
    assert folders.estimates(run)["y/0.weight"].shape == (3, 4, 2)
    assert json.loads((run / "summary.json").read_text())["report"] == whole.report
    events = EventAccumulator(str(run)).Reload()
    assert [event.step for event in events.Scalars("output")] == [0, 2, 4, 6]

    for other, message in [
        (random_game(points=2 * POINTS), "same loss and data"),
        (random_game(points=POINTS[1:]), "number of examples"),
        (random_game(optimizer=torch.optim.NAdam), "team 2's optimizer was Adafactor"),
        (dmd.games.matrix(torch.eye(2)), "played a ModuleGame"),
    ]:
        with pytest.raises(InputError, match=message):
            dmd.train(other, RING, steps=7, resume=run)


def test_measuring_leaves_no_trace_and_a_resume_keeps_extra_state(tmp_path):
    game = dmd.ModuleGame(Counting(), torch.ones(()), lambda x, y, _: x(y) ** 2)
    dmd.train(game, RING, steps=2, folder=tmp_path, log_every=1)
    assert dmd.train(game, RING, steps=5, resume=tmp_path).estimates["x"][2].calls == 5


def on_ranks(folder, engine, steps=4, **settings):
    torch.manual_seed(0)
    optimizers = torch.optim.Adam, torch.optim.Adafactor
    game = dmd.ModuleGame(mlp(2), mlp(1), gan, POINTS, batch_size=4, optimizer=optimizers)
    settings = settings or {"folder": folder, "algorithm": "gt_gda", "faults": FAULTS}
    result = dmd.train(game, dmd.Network.ring(3, 1), steps=steps, engine=engine, **settings)
    return weights(result.estimates["x"]), dict(result.y.state_dict()), result.value


def across_ranks(folder):
    return on_ranks(None, "distributed", resume=folder)


def test_two_ranks_go_on_with_one_process_and_back(launcher, tmp_path):
    on_ranks(tmp_path / "run", "auto", steps=2)
    found = launcher.values(2, across_ranks, tmp_path / "run")[0]
    assert_close(found, on_ranks(None, "auto"), atol=1e-10, rtol=0)
    found = on_ranks(None, "auto", 5, resume=tmp_path / "run")
    assert_close(found, on_ranks(None, "auto", 5), atol=1e-10, rtol=0)


def line(**options):
    def loss(model, shift, rows):
        return (model(rows) - rows.sum(1, keepdim=True) + 0 * shift).square().mean()

    return dmd.ModuleGame(nn.Linear(2, 1), torch.zeros(()), loss, POINTS.float(), **options)


def test_the_dtype_is_the_modules_unless_given_and_a_start_gives_the_weights():
    first = dmd.train(line(), RING, steps=1)
    second = dmd.train(line(), RING, steps=1, lr=1e-12, dtype="float64", start=first)
    assert (first.x.weight.dtype, second.x.weight.dtype) == (torch.float32, torch.float64)
    assert_close(second.x.weight.float(), first.x.weight)


def test_methods_are_compared_by_a_metric_and_may_have_their_own_optimizer():
    game = line(metrics={"error": lambda model, _: (model.weight - 1).norm()})
    methods = {"plain": {"lr": [1e-4, 0.2]}, "adam": {"optimizer": torch.optim.Adam}}
    found = dmd.compare(game, RING, methods, seeds=1, steps=10, by="error", target=0.9)
    alone = dmd.train(game.with_optimizer(torch.optim.Adam), RING, steps=10)
    table = found.table()
    assert table.loc["adam", "gap"] == table.loc["adam", "error"] == alone.report["error"]
    assert table.loc["plain", ["lr", "rounds"]].tolist() == [0.2, 10]
    assert "final error" in repr(found)
    with pytest.raises(InputError, match="did not measure 'eror'"):
        dmd.compare(game, RING, methods, seeds=1, steps=1, by="eror")


def test_what_goes_wrong_in_a_run_is_said():
    with pytest.raises(NumericalError, match="lower the step size"):
        dmd.train(line(), RING, lr=1e30)
    with pytest.warns(DmdWarning, match="Adam, is not used"):
        dmd.train(line(optimizer=torch.optim.Adam), RING, algorithm="tracking", steps=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dmd.ModuleGame(3, mlp(1), gan), "first player must be an nn.Module"),
        (lambda: dmd.ModuleGame(mlp(2), mlp(1), POINTS), "loss must be a function"),
        (lambda: line(optimizer=torch.optim.SGD([torch.ones(1)])), "must be a class"),
        (lambda: dmd.ModuleGame(mlp(2), mlp(1), gan, [POINTS] * 2, agents=3), "2 by the data"),
        (lambda: dmd.ModuleGame(mlp(2), mlp(1), gan, (POINTS, POINTS[:, 0])), "TensorDataset"),
        (lambda: dmd.train(line(agents=4), RING), "4 agents in the game and 3"),
        (lambda: dmd.train(line(optimizer=torch.optim.LBFGS)), "only a direction"),
        (lambda: dmd.train(line(optimizer=functools.partial(torch.optim.SGD, rate=1))), "rate"),
        (lambda: dmd.train(line(), tol=1e-3), "no gap"),
        (lambda: dmd.train(line(), engine="compiled"), "engine=eager"),
        (lambda: dmd.train(line(), start=(mlp(1), 0.0)), "another architecture"),
        (lambda: dmd.solve(line()), "with train"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
