"""The ModuleArena loop on two processes."""

import os

import torch
from support.processes import Launcher
from torch import nn
from torch.testing import assert_close
from torch.utils.data import TensorDataset

import dmdtorch as dmd

NETWORKS = [
    dmd.Network.ring(5),
    dmd.Network.of(dmd.graphs.random, 4, 3, degree=2, directed=True, seed=3),
    dmd.Network.ring(3, 1),
]


def loss(model, weights, batch):
    return (model(batch[0]) - batch[1]).square().mean(0) @ weights


def train(network):
    torch.manual_seed(0)
    dataset = TensorDataset(*torch.randn(2, 60, 2, dtype=torch.float64))
    # Only rank 0's initial weights count.
    torch.manual_seed(int(os.environ.get("RANK", 0)))
    layers = nn.Linear(2, 4, bias=False), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 2)
    layers[3].requires_grad_(network is NETWORKS[0])
    weights = dmd.nn.GeometricParameter(dmd.Simplex(2).start(), dmd.Simplex(2))
    arena = dmd.nn.ModuleArena(nn.Sequential(*layers).double(), weights, loss, network)
    optimizer = torch.optim.Adam(arena.parameters(), lr=0.01)
    loaders = [dmd.nn.AgentLoader(dataset, agents, 5, rounds=6) for agents in network.agents]
    for k, batches in enumerate(zip(*loaders, strict=True)):
        optimizer.zero_grad()
        arena.hear(k) if k == 2 else arena.mix(k)
        arena(*batches).backward()
        optimizer.step()
    means = dict(arena.team1.mean().state_dict()), arena.team2.mean().data
    return dict(arena.state_dict()), (*means, arena.team1.disagreement())


def noise():
    torch.manual_seed(0)
    one = torch.ones(())
    arena = dmd.nn.ModuleArena(one, one, lambda x, y, b: x * y * torch.randn(()) + b, NETWORKS[0])
    arena.mix(0)
    arena(torch.zeros(5))
    return arena.costs[0].tolist()


def on_a_rank():
    return [train(network) for network in NETWORKS], noise()


def test_two_ranks_match_one_process_and_draw_their_own_noise(tmp_path):
    with Launcher(tmp_path) as launcher:
        (first, first_noise), (second, second_noise) = launcher.values(2, on_a_rank)
    for network, ours, theirs in zip(NETWORKS, first, second, strict=True):
        state, means = train(network)
        assert len(ours[0]["team1.0.weight"]) < network.agents[0]
        joined = {name: torch.cat([ours[0][name], theirs[0][name]]) for name in state}
        assert_close((joined, ours[1], theirs[1]), (state, means, means), atol=1e-12, rtol=0)
    assert len({*first_noise, *second_noise}) == 5
