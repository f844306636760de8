"""What leaves a rank, against the formula in docs/distributed.md."""

import collections
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from support import scenarios

import dmdtorch as dmd
from dmdtorch.algorithms import Descent, Tracking
from dmdtorch.distributed.ranks import Ranks
from dmdtorch.engines.round import Round
from dmdtorch.graphs.links import links_of

SIZE, AGENTS, DIMENSIONS, ROUNDS = 3, (12, 9), (3, 4), 4
COLLECTIVES = ("all_reduce", "all_gather", "all_gather_object", "broadcast_object_list")
NETWORKS = {
    "ring": lambda: dmd.Network.ring(*AGENTS),
    "directed": lambda: dmd.Network.of(dmd.graphs.random, *AGENTS, degree=2, directed=True),
    "complete": lambda: dmd.Network.complete(*AGENTS),
}
ALGORITHMS = [Descent(), Tracking(exchanges=1), Tracking(exchanges=3)]
# With a first step given, these rounds come before the first renewal of tracking's steps.
LR = 0.1


def counted(network, algorithm):
    """The messages and numbers that this rank sends within rounds; a collective would fail."""
    sent, play = collections.Counter(), Round.__call__

    def watched_round(*arguments):
        with (
            mock.patch.object(dist, "batch_isend_irecv", wraps=dist.batch_isend_irecv) as batches,
            mock.patch.multiple(dist, **dict.fromkeys(COLLECTIVES)),
        ):
            outcome = play(*arguments)
        for (operations,), _ in batches.call_args_list:
            for operation in operations:
                if operation.op is dist.isend:
                    sent.update(messages=1, numbers=operation.tensor.numel())
        return outcome

    with mock.patch.object(Round, "__call__", watched_round):
        game = scenarios.bilinear(*AGENTS)
        dmd.train(game, network, algorithm=algorithm, steps=ROUNDS, lr=LR, engine="distributed")
    return sent


def count_all():
    return {(name, a): counted(make(), a) for name, make in NETWORKS.items() for a in ALGORITHMS}


def boundary(sequence, rank):
    """The pairs (agent of this rank, other rank on which someone hears it)."""
    matrix = sequence.matrices[0].tocoo()
    senders = Ranks(rank, SIZE).rows(matrix.shape[1])
    return {
        (sender, peer)
        for listener, sender in zip(matrix.row, matrix.col, strict=True)
        for peer in set(range(SIZE)) - {rank}
        if sender in senders and listener in Ranks(peer, SIZE).rows(matrix.shape[0])
    }


def predicted(network, algorithm, rank):
    tracking = isinstance(algorithm, Tracking)
    exchanges = algorithm.exchanges if tracking else 1
    teams, heard_by_rivals = (network.team1, network.team2), (network.cross2, network.cross1)
    numbers = messages = 0
    everyone, rivals = set(), set()
    for own, cross, d in zip(teams, heard_by_rivals, DIMENSIONS, strict=True):
        b, c, p = boundary(own, rank), boundary(cross, rank), own.push_sum
        numbers += len(b) * (exchanges * (d + p) + tracking * (exchanges * d + 2))
        numbers += len(c) * (d + 6 * tracking)
        messages += len({peer for _, peer in b}) * (exchanges - 1 + tracking * exchanges)
        rivals |= {peer for _, peer in c}
        everyone |= {peer for _, peer in b | c}
    return {
        "messages": ROUNDS * (messages + len(everyone) + tracking * len(rivals)),
        "numbers": ROUNDS * numbers,
    }


def test_rounds_send_what_the_formula_says_and_call_no_collective(launcher):
    for rank, counts in enumerate(launcher.values(SIZE, count_all)):
        for (name, algorithm), sent in counts.items():
            assert sent == predicted(NETWORKS[name](), algorithm, rank), (name, algorithm, rank)


def loads():
    asked = []

    def load(agents):
        asked.append(agents)
        return scenarios.load(agents)

    game = dmd.Game(scenarios.payoff, dmd.Simplex(3), dmd.Simplex(4), load, agents=2)
    dmd.train(game, steps=10, engine="distributed", folder="run")
    dmd.train(game, steps=20, engine="distributed", resume="run")
    return set(asked)


def test_a_rank_loads_only_its_own_agents_data(launcher):
    assert launcher.values(3, loads) == [{range(1)}, {range(1, 2)}, set()]


@pytest.mark.parametrize(
    ("graph", "numbers", "peers"), [("ring", 400, 2), ("exponential", 411_200, 38)]
)
def test_the_prediction_for_a_thousand_ranks(graph, numbers, peers):
    weights = dmd.Network.of(getattr(dmd.graphs, graph), 100_000).team1.matrices[0]
    halo = links_of(weights, torch.empty(0), Ranks(500, 1000), with_ends=False).halo
    rows = sum(map(len, halo.send.values()))
    assert (2 * rows * 100, len(halo.send)) == (numbers, peers)
