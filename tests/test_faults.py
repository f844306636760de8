import by_hand
import numpy as np
import pytest
import torch

import dmdtorch as dmd
from dmdtorch.distributed.ranks import ALONE
from dmdtorch.draws import Draws
from dmdtorch.errors import InputError
from dmdtorch.faults import Drop, Faults, Noise, Quantize, Sleep, Stale
from dmdtorch.graphs.communication import Communication

LIKE = torch.empty(0, dtype=torch.float64)
PAYOFFS = np.random.default_rng(1).normal(size=(6, 5, 5))
DIGRAPH = dmd.Network(dmd.graphs.random(6, degree=2, directed=True))


def talk(network, *faults):
    return Communication.over(network.sequences, LIKE, 0, Faults(faults), ALONE)


def matrices(communication, rounds=300):
    eye = torch.eye(6, dtype=torch.float64)
    return torch.stack([communication.gossip(0, k).mix(eye, 1) for k in range(rounds)]).numpy()


@pytest.mark.parametrize("network", [dmd.Network.complete(6), DIGRAPH], ids=["complete", "digraph"])
@pytest.mark.parametrize(
    ("fault", "lost"), [(Drop(0.3), 0.3), (Drop(0.3, True), 0.3), (Sleep(0.2), 0.36)]
)
def test_links_fail_at_their_rate_and_no_mass_is_lost(network, fault, lost):
    communication = talk(network, fault)
    seen = matrices(communication)
    links = (matrices(talk(network), 1)[0] > 0) & ~np.eye(6, dtype=bool)
    assert (seen[:, links] == 0).mean() == pytest.approx(lost, abs=0.03)
    np.testing.assert_allclose(seen.sum(1), 1)
    assert communication.push_sum[0] == (not np.allclose(seen.sum(2), 1))


def test_the_least_step_spreads_only_over_working_links():
    communication, values = (
        talk(dmd.Network.ring(6), Drop(0.5)),
        torch.arange(6.0).double()[:, None],
    )
    for k, matrix in enumerate(matrices(communication, 20)):
        expected = [np.flatnonzero(row).min() for row in matrix]
        assert communication.gossip(0, k).least(values).flatten().tolist() == expected


def test_a_sleeping_agent_does_not_move():
    result = dmd.train(dmd.games.matrix(PAYOFFS), steps=1, faults=Sleep(0.5))
    awake = Sleep(0.5).awake(Draws.seeded(0).fold("faults", 0, 0), torch.arange(6))
    assert 0 < awake.sum() < 6
    assert torch.equal((result.estimates["x"] != 0.2).any(1), awake)


def test_stale_news_is_the_last_that_arrived():
    arena = dmd.nn.ModuleArena(
        *torch.zeros(2, 1).double(), min, dmd.Network.ring(6), faults=Stale(0.5)
    )
    heard, ages = torch.zeros(6, 1).double(), []
    for k in range(400):
        arena.team2.estimates.data.fill_(k + 1.0)
        arena.mix(k)
        news = arena.inboxes[0].heard
        assert ((news == k + 1) | ((news == heard) & (k > 0))).all()
        heard = news
        ages.append(k + 1 - news)
    assert torch.stack(ages).mean().item() == pytest.approx(1, abs=0.15)


def test_noise_is_standard_normal_times_its_level():
    noise = Noise(3.0).gradient(Draws.seeded(0), torch.arange(400), torch.zeros(400, 100).double())
    assert (noise.mean().item(), noise.std().item()) == pytest.approx((0, 3), abs=0.05)
    assert noise.T.corrcoef().fill_diagonal_(0).abs().max() < 0.25


def test_quantised_gossip_keeps_the_sum():
    rows = torch.randn(6, 200, dtype=torch.float64)
    assert max(len(row.unique()) for row in Quantize(3).message(rows)) == 7
    mixed = talk(dmd.Network.ring(6), Quantize(3)).gossip(0, 0).mix(rows, 5)
    torch.testing.assert_close(mixed.sum(0), rows.sum(0))


@pytest.mark.parametrize(
    ("fault", "reached"),
    [
        (Drop(0.3, True), 1e-9),
        (Sleep(0.2), 1e-9),
        (Stale(0.2), 1e-9),
        (Noise(1e-3), 1e-4),
        (Quantize(16), 1e-4),
    ],
    ids=repr,
)
def test_what_tracking_reaches(fault, reached):
    result = dmd.solve(
        dmd.games.matrix(PAYOFFS), dmd.Network.ring(6), faults=fault, tol=reached, steps=100_000
    )
    assert by_hand.matrix_gap(PAYOFFS.mean(0), result.x, result.y) <= reached


@pytest.mark.parametrize(
    "level", [{"drop": 1}, {"sleep": -0.1}, {"stale": "x"}, {"noise": -1}, {"bits": 1}]
)
def test_bad_levels_are_refused(level):
    with pytest.raises(InputError, match=f"faults.{next(iter(level))}"):
        dmd.faults.combine(**level)
