"""The games that are timed, each with the plain arrays that a hand-written loop would use."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import dmdtorch as dmd
from dmdtorch.draws import Draws

ACTIONS, FEATURES, HIDDEN, GROUPS = 16, 50, 128, 4
RADIUS, RIDGE = 10.0, 0.01


@dataclass
class Workload:
    """A game on a network.

    Attributes:
        rounds: how many are timed at a go.
        settings: what the run needs beyond the defaults.
        traffic: the bytes of data and state that a round must read or write at least once; 0 for
            a workload that stays in the cores' own caches.
    """

    name: str
    game: dmd.Game
    network: dmd.Network
    rounds: int
    arrays: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    traffic: int = 0

    def slots(self, rounds: int) -> np.ndarray:
        """[rounds, 2]: the graph that each team draws in each round, with seed 0."""
        sizes = {
            "team1": len(self.network.team1.matrices),
            "team2": len(self.network.team2.matrices),
        }
        k: Any = np.arange(rounds)
        return np.stack([Draws.seeded(0).fold(team, k).below(n) for team, n in sizes.items()], 1)

    def batches(self, rounds: int) -> np.ndarray:
        """[rounds, 2, agents, batch]: the rows that each agent draws, with seed 0."""
        agents, rows = self.arrays["sign"].shape
        grid: Any = np.ogrid[:rounds, :2, :agents, : self.game.batch_size or 0]
        k, team, agent, pick = grid
        return Draws.seeded(0).fold("batch", team, k, agent, pick).below(rows)


def _dense(network: dmd.Network) -> dict[str, np.ndarray]:
    teams = {"w1": network.team1, "w2": network.team2}
    return {name: np.array([w.toarray() for w in team.matrices]) for name, team in teams.items()}


def power_allocation() -> Workload:
    network = dmd.Network.ring(6)
    arrays = {"signal": 8 * np.eye(3)[[0, 1, 2, 0, 1, 2]], "jammed": np.eye(3)[[0, 0, 1, 1, 2, 2]]}
    arrays |= {"noise": np.arange(1.0, 7)} | _dense(network)
    return Workload("power allocation, 6+6", dmd.games.power_alloc(), network, 10_000, arrays)


def own_objective() -> Workload:
    """The same game as a user would write it: for one agent, so that it runs under vmap."""
    work = power_allocation()

    def cost(x: Tensor, y: Tensor, own: dict[str, Tensor]) -> Tensor:
        return -((own["signal"] * x).sum() / (own["noise"] + (own["jammed"] * y).sum())).log1p()

    data = {name: work.arrays[name] for name in ("signal", "jammed", "noise")}
    game = dmd.Game(cost, dmd.Simplex(3), dmd.Simplex(3), data)
    return replace(work, name="power allocation as your own function", game=game)


def interdiction() -> Workload:
    game, network = dmd.games.interdiction(), dmd.Network.pool(10)
    incidence = np.zeros((30, 60))
    for row, path in zip(incidence, game.actions, strict=True):
        row[path] = 1
    p, q = (np.asarray(split.data) for split in game.splits)
    arrays = {"incidence": incidence, "p": p, "q": q} | _dense(network)
    return Workload("interdiction, 10+10", game, network, 10_000, arrays)


def crowd(agents: int = 100_000, *, ring: bool = False) -> Workload:
    """f_i = xᵀAy + b_iᵀx + c_iᵀy, with one matrix for all and private linear terms.

    The graph is two random cycles, so that every agent has four neighbours anywhere in memory, or
    else a ring.
    """
    generator = np.random.default_rng(0)
    arrays: dict[str, Any] = {"shared": generator.normal(size=(ACTIONS, ACTIONS))}
    arrays |= {name: generator.normal(size=(agents, ACTIONS)) for name in "bc"}
    shared, b, c = map(torch.from_numpy, arrays.values())

    def cost(x: Tensor, y: Tensor, own: dict[str, Tensor]) -> Tensor:
        return (x @ shared * y + own["b"] * x + own["c"] * y).sum(-1)

    actions = dmd.Simplex(ACTIONS)
    game = dmd.Game(cost, actions, actions, {"b": b, "c": c}, batched=True, linear_in_data=True)
    cycles = np.array([generator.permutation(agents) for _ in range(2)])
    graph = dmd.graphs.Topology.from_edges(agents, cycles.ravel(), np.roll(cycles, 1, 1).ravel())
    network = dmd.Network.ring(agents) if ring else dmd.Network(graph)
    arrays["w"] = network.team1.matrices[0]
    return Workload(f"{agents:,} a side", game, network, 16, arrays, traffic=crowd_traffic(agents))


def crowd_traffic(agents: int) -> int:
    """Each team reads its private terms, and reads and writes its estimates and their averages."""
    return 2 * 5 * agents * ACTIONS * 8


def _labelled(agents: int, rows: int, dtype: type) -> dict[str, np.ndarray]:
    generator = np.random.default_rng(0)
    features = generator.normal(size=(agents, rows, FEATURES))
    group = generator.integers(GROUPS, size=(agents, rows))
    noise = (1 + group) * generator.normal(size=group.shape)
    sign = np.sign(features @ generator.normal(size=FEATURES) + noise)
    return {"features": features.astype(dtype), "sign": sign.astype(dtype), "group": group}


def _worst_group(
    scores: Tensor, weights: Tensor, mixture: Tensor, own: dict[str, Tensor]
) -> Tensor:
    losses = torch.nn.functional.softplus(-own["sign"] * scores, threshold=50)
    return (mixture[own["group"]] * losses).mean() + RIDGE / 2 * weights.square().sum()


def logistic(rows: int = 2500) -> Workload:
    """Team 1 fits a linear classifier, and team 2 weights the groups of rows by their loss."""
    data, network = _labelled(8, rows, np.float64), dmd.Network.ring(8)
    game = dmd.Game(
        lambda w, mixture, own: _worst_group(own["features"] @ w, w, mixture, own),
        dmd.Ball(torch.zeros(FEATURES), RADIUS),
        dmd.Simplex(GROUPS),
        data,
        convex=True,
    )
    arrays = data | _dense(network) | {"start": np.zeros(FEATURES)}
    traffic = sum(table.nbytes for table in data.values())
    name = f"worst-group logistic loss, 8 × {rows:,} rows"
    return Workload(name, game, network, 100, arrays, traffic=traffic)


def perceptron(batch: int = 128) -> Workload:
    """The same game with a network of one hidden layer, on mini-batches and in float32."""
    data, network = _labelled(8, 2500, np.float32), dmd.Network.ring(8)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layers = nn.Linear(FEATURES, HIDDEN), nn.Tanh(), nn.Linear(HIDDEN, 1)
    model = dmd.ModuleWeights(nn.Sequential(*layers), RADIUS)
    game = dmd.Game(
        lambda w, mixture, own: _worst_group(model.call(w, own["features"])[:, 0], w, mixture, own),
        model,
        dmd.Simplex(GROUPS),
        data,
        batch_size=batch,
        convex=False,
    )
    arrays = data | _dense(network) | {"start": model.start().numpy()}
    name = f"MLP {FEATURES}–{HIDDEN}–1, 8 × batches of {batch}"
    return Workload(name, game, network, 100, arrays, {"dtype": torch.float32})


def neural() -> Workload:
    actions = dmd.Simplex(8)
    modules = [dmd.nn.SaddleNet(actions, actions, width=32, seed=seed) for seed in range(64)]
    network = dmd.Network.ring(64)
    arrays = {"modules": [module.requires_grad_(False) for module in modules]} | _dense(network)
    return Workload("neural cost, 64+64", dmd.Game(modules, actions, actions), network, 20, arrays)
