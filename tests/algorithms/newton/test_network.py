"""Who sends what to whom under Newton's method, and what that costs."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from support import scenarios
from torch.testing import assert_close

import dmdtorch as dmd
from dmdtorch import faults, graphs
from dmdtorch.algorithms.newton.trees import Tree, TreeSum
from dmdtorch.errors import DmdWarning


def cost(x, y, own):
    return (own @ x).exp() @ y + x @ x


def curved(agents, data=None):
    data = scenarios.normal(agents, 3, 2) if data is None else data
    return dmd.Game(cost, dmd.Reals(2), dmd.Simplex(3), data, convex=True)


def play(game, network, **settings):
    return dmd.train(game, network, algorithm="newton", track=0, **{"steps": 4} | settings)


def iterates(result):
    return [{n: v for n, v in row.items() if "cost" not in n} for row in result.history]


NETWORKS = {
    "ring": lambda: dmd.Network.ring(7),
    "digraph": lambda: dmd.Network(graphs.random(7, degree=2, directed=True, seed=1)),
    "pool": lambda: dmd.Network.pool(7, degree=3),
    "function of k": lambda: dmd.Network(lambda k: scenarios.pairs(7, (k % 7, (k + 1) % 7))),
}
FAULTS = [
    [faults.Drop(0.4)],
    [faults.Sleep(0.3)],
    [faults.Stale(0.6)],
    [faults.Drop(0.3, one_way=True), faults.Sleep(0.2), faults.Stale(0.3)],
]


@pytest.mark.parametrize("network", NETWORKS.values(), ids=NETWORKS)
def test_faults_delay_a_step_and_change_no_bit_of_it(network):
    clean = play(curved(7), network())
    for seed, chosen in enumerate(FAULTS):
        faulty = play(curved(7), network(), faults=chosen, seed=seed)
        assert iterates(faulty) == iterates(clean)
        assert torch.equal(faulty.estimates["x"], clean.estimates["x"])
        assert faulty.cost["gradient_calls"] == clean.cost["gradient_calls"]
        assert faulty.cost["numbers_sent"] > clean.cost["numbers_sent"]
        # On a graph that changes, a delay may also happen to meet better links.
        assert (
            faulty.cost["exchanges"] > clean.cost["exchanges"] or len(network().team1.matrices) > 1
        )
    assert_close(clean.x, play(curved(7), dmd.Network.complete(7)).x, atol=1e-12, rtol=0)


@pytest.mark.parametrize("seed", range(3))
def test_an_agent_sends_its_own_derivatives_plus_what_it_heard(seed, monkeypatch):
    network = dmd.Network(graphs.random(9, degree=2, directed=True, seed=seed))
    weights = network.team1.matrices[0]
    up, down = Tree.within(weights), Tree.within(weights, down=True)
    assert (weights[up.parents, up.children] > 0).all()
    assert (weights[down.children, down.parents] > 0).all()

    sent, original = [], TreeSum.messages
    monkeypatch.setattr(TreeSum, "messages", lambda *a: sent.append(original(*a)) or sent[-1])
    data = scenarios.normal(9, 3, 2, seed=seed)
    play(curved(9, data), network, steps=1)
    start = torch.zeros(2).double(), dmd.Simplex(3).start()
    for agent in range(9):
        slopes = torch.func.grad(cost, (0, 1))(*start, data[agent])
        bends = torch.func.hessian(cost, (0, 1))(*start, data[agent])
        own = [slopes[0], -slopes[1], *bends[0]]
        for messages, derivative in zip(sent, own, strict=False):
            heard = messages[up.children[up.parents == agent]].sum(0)
            assert_close(messages[agent], derivative + heard, atol=1e-13, rtol=0)


def test_the_cost_counts_every_message_and_derivative():
    """A quadratic takes a gradient, three rows of curvature, and the gradient after the step."""
    game = dmd.Game(
        lambda x, y, c: (x - c) @ (x - c) + x[:2] @ y - y @ y,
        dmd.Reals(3),
        dmd.Reals(2),
        torch.rand(5, 3),
    )
    result = play(game, dmd.Network.of(graphs.path, 5), steps=1)
    assert result.gap < 1e-12
    # Each team's numbers cross 4 links up, 4 down and 5 to the rivals, with one more as a label.
    gradient, curvature = (3 + 1) + (2 + 1), (3 * 3 + 1) + (2 * 5 + 1)
    expected = {
        "gradient_calls": 5,
        "exchanges": 3 * 9,
        "numbers_sent": 13 * (2 * gradient + curvature),
    }
    assert result.cost == expected


def test_a_lost_message_is_sent_again_and_a_missing_link_carries_none():
    @dataclass(frozen=True)
    class DownAtFirst(faults.Fault):
        def link_up(self, draws, receivers, senders):
            attempts.append(len(receivers))
            return torch.full_like(receivers, len(attempts) > 2).bool()

    game, attempts = dmd.games.matrix(np.eye(2), agents=2), []
    plain = play(game, dmd.Network.complete(2), steps=1).cost
    lossy = play(game, dmd.Network.complete(2), steps=1, faults=DownAtFirst()).cost
    assert lossy["exchanges"] == plain["exchanges"] + 1
    assert lossy["numbers_sent"] == plain["numbers_sent"] + 2 * (2 + 1)
    waiting = play(game, dmd.Network([np.eye(2), np.full((2, 2), 0.5)]), steps=1).cost
    assert waiting["exchanges"] > plain["exchanges"]
    assert waiting["numbers_sent"] == plain["numbers_sent"]


def test_a_link_that_is_gone_for_good_hands_over_to_tracking(monkeypatch, tmp_path):
    monkeypatch.setattr("dmdtorch.algorithms.newton.delivery._PATIENCE", 20)
    network = dmd.Network(lambda k: graphs.path(4) if k else graphs.star(4))
    with pytest.warns(DmdWarning, match="spanning trees stopped working"):
        play(curved(4), network, tol=1e-9, folder=tmp_path / "run")
    with pytest.warns(DmdWarning, match="spanning trees stopped working"):
        play(curved(4), network, resume=tmp_path / "run")
    result = dmd.solve(curved(4), network, tol=1e-6)
    assert (result.algorithm, result.converged) == ("tracking", True)


def list_of_objectives():
    """The second rank's agents have no curvature."""
    costs = [lambda x, y: x @ x + x @ y, lambda x, y: x[0] - y @ y, *[lambda x, y: y[1]] * 2]
    return dmd.Game(costs, dmd.Reals(2), dmd.Simplex(2)), dmd.Network.ring(4), {}


SPLIT = {
    2: [
        *(scenarios.unequal_teams, scenarios.dropped_links, scenarios.data_per_rank),
        *(scenarios.nonlinear, scenarios.module_for_each_agent),
    ],
    3: [scenarios.directed, scenarios.more_ranks_than_agents, list_of_objectives],
}


def play_all(engine, size):
    found = []
    for scenario in SPLIT[size]:
        game, network, settings = scenario()
        result = play(game, network, engine=engine, **settings)
        found.append([result.x, result.y, result.cost])
    return found


@pytest.mark.filterwarnings("ignore:the objective runs one agent at a time")
@pytest.mark.parametrize("size", SPLIT)
def test_ranks_match_one_process(size, launcher):
    alone = play_all("eager", size)
    for found in launcher.values(size, play_all, "distributed", size):
        scenarios.assert_agree(found, alone)
