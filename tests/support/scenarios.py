"""Runs that must come out the same however their agents are split. Each gives `train`'s inputs."""

import numpy as np
import torch
from scipy import sparse
from torch import nn

import dmdtorch as dmd
from dmdtorch import faults, graphs
from dmdtorch.games.interdiction import Interdiction
from dmdtorch.games.roads import random_roads


def normal(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def payoff(x, y, data):
    return x @ data @ y


def bilinear(n1, n2=None):
    first = normal(n1, 3, 4)
    second = None
    if n2 is not None:
        second = normal(n2, 3, 4, seed=1)
        second = second - second.mean(0) + first.mean(0)
    return dmd.Game(payoff, dmd.Simplex(3), dmd.Simplex(4), first, data2=second)


def pairs(agents, *links):
    """Weights by which these pairs average, and all other agents hear nobody."""
    weights = np.eye(agents)
    for link in links:
        weights[np.ix_(link, link)] = 0.5
    return weights


def load(agents):
    return torch.stack([normal(3, 4, seed=agent) for agent in agents])


def periodic():
    return bilinear(7), dmd.Network([graphs.ring(7), graphs.star(7), graphs.path(7)]), {}


def pool():
    return bilinear(7), dmd.Network.pool(7, degree=3), {"seed": 3}


def function_of_k():
    return bilinear(5), dmd.Network(lambda k: pairs(5, (k % 5, (k + 1 + k // 5 % 2) % 5))), {}


def directed():
    rounds = [graphs.random(7, degree=2, directed=True, seed=seed) for seed in range(2)]
    return bilinear(7), dmd.Network(rounds), {}


def silent_rank():
    """On 2 and on 3 ranks there are rounds in which a rank, or every rank, has no neighbour."""
    rounds = [pairs(6, (0, 1), (4, 5)), pairs(6, (1, 2)), pairs(6, (3, 4)), pairs(6, (2, 3))]
    return bilinear(6), dmd.Network([*rounds, np.eye(6)]), {}


def unequal_teams():
    crosses = [
        np.stack([np.full(shape, 1 / shape[1]), np.eye(shape[1])[np.zeros(shape[0], int)]])
        for shape in ((7, 4), (4, 7))
    ]
    return bilinear(7, 4), dmd.Network(graphs.ring(7), graphs.star(4), *crosses), {}


def sparse_payoffs():
    stack = normal(5, 3, 4).relu().to_sparse()
    return dmd.games.matrix(stack), dmd.Network.ring(5), {}


def more_ranks_than_agents():
    return bilinear(1, 2), dmd.Network.complete(1, 2), {}


def one_agent_with_every_fault():
    every = faults.combine(drop=0.3, one_way=True, sleep=0.2, stale=0.3, noise=0.1, bits=12)
    return bilinear(2, 1), dmd.Network.complete(2, 1), {"faults": every}


def dropped_links():
    return bilinear(7), dmd.Network.ring(7), {"faults": faults.Drop(0.3)}


def every_fault():
    every = faults.combine(drop=0.3, one_way=True, sleep=0.2, stale=0.3, noise=0.1, bits=12)
    return bilinear(5, 4), dmd.Network.ring(5, 4, directed=True), {"faults": every}


def data_per_rank():
    return dmd.Game(payoff, dmd.Simplex(3), dmd.Simplex(4), load, agents=5), dmd.Network.ring(5), {}


def nonlinear():
    return dmd.games.power_alloc(agents=(5, 4)), dmd.Network.ring(5, 4), {}


def minibatches():
    def fit(x, y, data):
        return (data["rows"] @ x.flatten() - data["labels"]).square().mean() + x.sum(0) @ y

    data = {"rows": normal(2, 9, 4), "labels": normal(2, 9, seed=1)}
    sets = dmd.Box(-torch.ones(2, 2), torch.ones(2, 2)), dmd.Ball(torch.zeros(2), 1.0)
    return dmd.Game(fit, *sets, data, batch_size=3), dmd.Network.complete(2), {"lr": 0.1}


def unequal_shards():
    """Some ranks hold shards of one shape, and others of several."""
    rows = [normal(count, 3, seed=agent).relu().numpy() for agent, count in enumerate((4, 4, 2, 3))]
    data = [*map(sparse.csr_array, rows[:3]), rows[3]]
    sets, settings = (dmd.Simplex(3), dmd.Simplex(3)), {"batch_size": 2, "convex": True}
    game = dmd.Game(lambda x, y, own: (own @ x) @ (own @ y), *sets, data, **settings)
    return game, dmd.Network.ring(4), {"steps": 5}


def module_for_each_agent():
    class Payoff(nn.Module):
        def __init__(self, seed):
            super().__init__()
            self.table = nn.Parameter(normal(3, 4, seed=seed))

        def forward(self, x, y):
            return x @ self.table @ y

    starts = normal(4, 3).softmax(1)
    game = dmd.Game([Payoff(i) for i in range(4)], dmd.Simplex(3), dmd.Simplex(4), x0=starts)
    return game, dmd.Network.ring(4), {}


def large_team():
    return bilinear(200), dmd.Network.of(graphs.exponential, 200), {"track": 120}


def growing_paths():
    generator = np.random.default_rng(0)
    roads = random_roads(12, 20, generator)
    detection = generator.uniform(0.1, 0.9, (4, len(roads.tails)))
    game = Interdiction(roads, detection, paths=list(roads.all_paths())[:2])
    return game, dmd.Network.ring(4), {"steps": 135}


def stops_at_tol():
    return bilinear(4), dmd.Network.complete(4), {"tol": 0.1, "steps": 1000}


ALL = [
    *(periodic, pool, function_of_k, directed, silent_rank, unequal_teams, more_ranks_than_agents),
    *(one_agent_with_every_fault, dropped_links, every_fault, data_per_rank, nonlinear),
    *(minibatches, module_for_each_agent, large_team, growing_paths, stops_at_tol, sparse_payoffs),
    unequal_shards,
]
CALIBRATED = (nonlinear, directed, one_agent_with_every_fault)


def play(scenario, algorithm, engine, **more):
    game, network, settings = scenario()
    # Without a first step, tracking starts with six rounds of probes, which are slow over ranks.
    first = {"lr": 0.1} if algorithm != "mirror_descent" and scenario not in CALIBRATED else {}
    settings = {"steps": 35, "reference": False} | first | settings | more
    return dmd.train(game, network, algorithm=algorithm, engine=engine, **settings)


def figures(result):
    """A result's numbers, as nested dicts and lists."""
    names = ("x", "y", "value", "gap", "steps", "estimates", "average_regret", "cost")
    return {name: getattr(result, name) for name in (*names, "history")}


def assert_agree(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-10, check_dtype=False)
