"""The games that are timed, each with the plain arrays that a hand-written loop would use."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

import dmdtorch as dmd
from dmdtorch.draws import Draws

ACTIONS = 16


@dataclass
class Workload:
    name: str
    game: dmd.Game
    network: dmd.Network
    rounds: int
    arrays: dict[str, Any] = field(default_factory=dict)

    def slots(self, rounds: int) -> np.ndarray:
        """[rounds, 2]: the graph that each team draws in each round, with seed 0."""
        sizes = {
            "team1": len(self.network.team1.matrices),
            "team2": len(self.network.team2.matrices),
        }
        k: Any = np.arange(rounds)
        return np.stack([Draws.seeded(0).fold(team, k).below(n) for team, n in sizes.items()], 1)


def _dense(network: dmd.Network) -> dict[str, np.ndarray]:
    teams = {"w1": network.team1, "w2": network.team2}
    return {name: np.array([w.toarray() for w in team.matrices]) for name, team in teams.items()}


def power_allocation() -> Workload:
    network = dmd.Network.ring(6)
    arrays = {"signal": 8 * np.eye(3)[[0, 1, 2, 0, 1, 2]], "jammed": np.eye(3)[[0, 0, 1, 1, 2, 2]]}
    arrays |= {"noise": np.arange(1.0, 7)} | _dense(network)
    return Workload("power allocation, 6+6", dmd.games.power_alloc(), network, 10_000, arrays)


def interdiction() -> Workload:
    game, network = dmd.games.interdiction(), dmd.Network.pool(10)
    incidence = np.zeros((30, 60))
    for row, path in zip(incidence, game.actions, strict=True):
        row[path] = 1
    p, q = (np.asarray(split.data) for split in game.splits)
    arrays = {"incidence": incidence, "p": p, "q": q} | _dense(network)
    return Workload("interdiction, 10+10", game, network, 10_000, arrays)


def crowd(agents: int = 100_000) -> Workload:
    """f_i = xᵀAy + b_iᵀx + c_iᵀy, with one matrix for all and private linear terms.

    The graph is two random cycles, so that every agent has four neighbours anywhere in memory.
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
    network = dmd.Network(graph)
    arrays["w"] = network.team1.matrices[0]
    return Workload(f"{agents:,} a side", game, network, 16, arrays)


def neural() -> Workload:
    actions = dmd.Simplex(8)
    modules = [dmd.nn.SaddleNet(actions, actions, width=32, seed=seed) for seed in range(64)]
    network = dmd.Network.ring(64)
    arrays = {"modules": [module.requires_grad_(False) for module in modules]} | _dense(network)
    return Workload("neural cost, 64+64", dmd.Game(modules, actions, actions), network, 20, arrays)
