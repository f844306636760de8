"""`arenas.pickle` holds `begun()` as an earlier release made it. Never regenerate it."""

import pickle
from pathlib import Path

import torch
from torch.testing import assert_close

import dmdtorch as dmd

BATCH = torch.arange(4.0)


def finish_round(model, optimizer, *batch):
    optimizer.zero_grad()
    model(*batch).backward()
    optimizer.step()


def begun():
    """Two loops under push-sum, each stopped between its first exchange and its first gradient."""
    network = dmd.Network.of(dmd.graphs.random, 4, degree=2, directed=True, seed=3)
    arena = dmd.nn.Arena(dmd.games.matrix(torch.arange(16.0).view(4, 2, 2).cos()), network)
    modules = dmd.nn.ModuleArena(list(BATCH), list(BATCH.cos()), torch.addcmul, network)
    loops = [
        (arena, dmd.optim.GradientTracking(arena, lr=0.1, adapt=False, exchanges=2)),
        (modules, torch.optim.SGD(modules.parameters(), lr=0.1), BATCH),
    ]
    for model, *_ in loops:
        model.mix(0)
    return loops


def test_they_go_on_in_mid_round():
    stored = pickle.loads(Path(__file__).with_name("arenas.pickle").read_bytes())
    for old, new in zip(stored, begun(), strict=True):
        for k in range(1, 4):
            for loop in (old, new):
                finish_round(*loop)
                loop[0].mix(k)
        assert_close(old[0].state_dict(), new[0].state_dict())
