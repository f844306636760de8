"""Subclasses as they were written for release 0.1, with the imports that they had to use."""

from dataclasses import dataclass

import by_hand
import numpy as np
import pytest
import torch
from dmdtorch.games.game import Game
from dmdtorch.games.match import Match

import dmdtorch as dmd
from dmdtorch.algorithms.base import Agreement, Algorithm, Ground
from dmdtorch.draws import Draws
from dmdtorch.graphs.communication import Gossip, Inbox
from dmdtorch.graphs.links import column
from dmdtorch.precision import wide

A, B, WEIGHTS = by_hand.matrix_case()


@dataclass(frozen=True)
class FormerDescent(Algorithm):
    def agree(self, match, communication):
        assert isinstance(match, Match)
        assert isinstance(match.game, Game)
        return Agreement(lr=match.ranks.agree(lambda: 1.0))

    def start(self, estimate):
        total = wide(estimate).zero_()
        return {"estimate": estimate, "sum": total, "weight": column(total[:, 0].clone(), total)}

    def update(self, state, inbox, gradient, lr, ground):
        assert [type(inbox), type(inbox.gossip), type(ground)] == [Inbox, Gossip, Ground]
        moved = inbox.if_awake(ground.geometry.step(inbox.mixed, gradient, lr), state["estimate"])
        total = state["sum"] + lr * state["estimate"]
        return {"estimate": moved, "sum": total, "weight": state["weight"] + lr}

    def average(self, state):
        return state["sum"] / state["weight"] if state["weight"].all() else state["estimate"]

    def extra_messages(self, size, exchanges):
        return 0, 0


@pytest.mark.parametrize("engine", ["eager", "compiled"])
def test_an_algorithm(engine):
    game, network = dmd.games.matrix(A, B), dmd.Network(**WEIGHTS)
    result = dmd.train(game, network, algorithm=FormerDescent(), steps=25, engine=engine)
    expected = by_hand.play(A, B, WEIGHTS, 25, "entropy")
    for name, rows in result.estimates.items():
        np.testing.assert_allclose(rows, expected[name], atol=1e-12, rtol=0)


class Spectraplex(dmd.Geometry):
    def __init__(self, size):
        self.shape, self.spectra = (size, size), dmd.Simplex(size)

    def project(self, point):
        values, vectors = torch.linalg.eigh((point + point.mT) / 2)
        return vectors * self.spectra.project(values).unsqueeze(-2) @ vectors.mT

    def linear_minimizer(self, direction):
        lowest = torch.linalg.eigh(direction + direction.mT).eigenvectors[..., :1]
        return lowest @ lowest.mT


@dataclass(frozen=True)
class Doze(dmd.faults.Fault):
    def awake(self, draws: Draws, agents):
        return ~draws.fold("doze", agents).happens(0.1)

    def link_up(self, draws, receivers, senders):
        return self.awake(draws, receivers) & self.awake(draws, senders)


class Clipped(dmd.algorithms.Tracking):
    def update(self, state, inbox, gradient, lr, ground):
        return super().update(state, inbox, gradient.clamp(-1e3, 1e3), lr, ground)


def test_a_geometry_a_fault_and_a_kind_of_tracking():
    halves = torch.randn(4, 3, 3).double()
    matrices = halves + halves.mT
    game = dmd.Game(lambda x, y, a: (a * x).sum(), Spectraplex(3), dmd.Simplex(1), matrices)
    result = dmd.solve(
        game, dmd.Network.ring(4), algorithm=Clipped(), faults=Doze(), engine="eager"
    )
    assert result.value == pytest.approx(
        torch.linalg.eigvalsh(matrices.mean(0))[0].item(), abs=1e-9
    )
