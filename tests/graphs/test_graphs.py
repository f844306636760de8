import tracemalloc

import networkx as nx
import numpy as np
import pytest
import torch
from scipy import sparse

from dmdtorch import Network, graphs
from dmdtorch.errors import InputError
from dmdtorch.nn import GraphMixing

HALVES = np.full((2, 2), 0.5)


def dense(layer, k=0):
    return layer(torch.eye(layer.sequence.shape[1], dtype=torch.float64), k).numpy()


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (graphs.ring(7), nx.cycle_graph(7)),
        (graphs.ring(2), nx.path_graph(2)),
        (graphs.ring(9, reach=2), nx.circulant_graph(9, [1, 2])),
        (graphs.path(5), nx.path_graph(5)),
        (graphs.star(6), nx.star_graph(5)),
        (graphs.complete(5), nx.complete_graph(5)),
        (graphs.grid(12), nx.grid_2d_graph(3, 4)),
        (graphs.exponential(11), nx.circulant_graph(11, [1, 2, 4, 8])),
    ],
)
def test_topologies_are_networkxs(ours, theirs):
    np.testing.assert_array_equal(ours.adjacency.toarray(), nx.to_numpy_array(theirs))


@pytest.mark.parametrize(
    "name", ["ring", "path", "star", "complete", "grid", "exponential", "random"]
)
@pytest.mark.parametrize("weights", ["metropolis", "laplacian"])
@pytest.mark.parametrize("agents", [1, 2, 7])
def test_every_rule_on_every_topology_averages(name, weights, agents):
    matrix = dense(GraphMixing(getattr(graphs, name)(agents), weights=weights))
    np.testing.assert_allclose(np.linalg.matrix_power(matrix, 1000), 1 / agents)


def test_weights_by_hand():
    third = 1 / 3
    expected = [[2 * third, third, 0], [third, third, third], [0, third, 2 * third]]
    np.testing.assert_allclose(graphs.metropolis(nx.path_graph(3)).toarray(), expected)
    np.testing.assert_allclose(
        graphs.laplacian(graphs.path(2), 0.1).toarray(), [[0.9, 0.1], [0.1, 0.9]]
    )
    digraph = nx.DiGraph([(0, 1), (0, 2), (1, 2), (2, 0)])
    expected = [[third, 0, 0.5], [third, 0.5, 0], [third, 0.5, 0.5]]
    np.testing.assert_allclose(graphs.push_sum(digraph).toarray(), expected)
    assert Network(digraph).team1.push_sum
    assert not Network.ring(4, directed=True).team1.push_sum


@pytest.mark.parametrize("agents", [6, 600])
def test_algebraic_connectivity_of_a_ring(agents):
    expected = 2 - 2 * np.cos(2 * np.pi / agents)
    assert graphs.algebraic_connectivity(graphs.ring(agents)) == pytest.approx(expected)


def test_a_period_and_a_function_give_the_same_rounds():
    period = [
        graphs.metropolis(g).toarray() for g in (graphs.path(4), graphs.star(4), graphs.ring(4))
    ]
    for source in (
        period,
        np.array(period),
        torch.tensor(np.array(period)),
        lambda k: period[k % 3],
    ):
        for k in range(7):
            np.testing.assert_allclose(dense(GraphMixing(source), k), period[k % 3])


def test_a_pool_draws_evenly_from_the_seed_and_the_round_alone():
    pool = graphs.Pool([np.eye(2), HALVES])

    def draws(seed, rounds):
        layer = GraphMixing(pool, seed=seed)
        return {k: dense(layer, k)[0, 0] == 1 for k in rounds}

    forwards = draws(1, range(2000))
    assert forwards == draws(1, reversed(range(2000)))
    assert forwards != draws(2, range(2000))
    assert 900 < sum(forwards.values()) < 1100


def test_mixing_is_differentiable_and_takes_any_row_shape():
    layer = GraphMixing(nx.DiGraph([(0, 1), (0, 2), (1, 2), (2, 0)]))
    rows = torch.randn(3, 2, 2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(layer, rows)
    torch.testing.assert_close(
        layer(rows), torch.einsum("ij,jab->iab", torch.tensor(dense(layer)), rows)
    )


def test_single_precision_weights_are_balanced_to_double():
    matrix = 0.3 * np.eye(3) + 0.7 * np.roll(np.eye(3), 1, 0)
    for rough in (matrix, np.full((3, 3), 1 / 3)):
        found = dense(GraphMixing(rough.astype(np.float32)))
        np.testing.assert_allclose([found.sum(0), found.sum(1)], 1, atol=1e-14, rtol=0)


@pytest.mark.parametrize("graph", [graphs.star, graphs.random])
def test_large_graphs_are_never_dense(graph):
    tracemalloc.start()
    network = Network.of(graph, 100_000, 50_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    assert (
        GraphMixing(network.team1)(torch.ones(100_000, dtype=torch.float64)).sub(1).abs().max()
        < 1e-9
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Network([[1.5, -0.5], [-0.5, 1.5]]), r"entry \(0, 1\) is -0.5.*not negative"),
        (lambda: Network([[np.nan, 0.5], [0.5, 0.5]]), "finite"),
        (lambda: Network([HALVES, [[0.5, 0.5], [0.7, 0.3]]]), "round 1: column 0 sums to 1.2"),
        (lambda: Network(HALVES, 0.9 * HALVES), "team 2's weights.*sums to 0.9"),
        (lambda: Network([[0, 1], [1, 0]]), "no weight"),
        (lambda: Network(sparse.block_diag([HALVES, [[1]]])), r"not connected.*\(2\)"),
        (
            lambda: Network(nx.DiGraph([("a", "b"), ("b", "a"), ("a", "c")])),
            r"not connected.*\(c\)",
        ),
        (lambda: Network(lambda k: np.eye(2)), "not connected, in its first 1000"),
        (lambda: Network(HALVES, cross2=[[1, 0], [0, 0]]), "team 2.*agent 1 hears no rival"),
        (lambda: Network(HALVES, cross1=[[1, 1], [0, 1]]), "row 0 sums to 2"),
        (lambda: Network(HALVES, cross1=np.ones((2, 1))), r"shape \(2, 1\), where \(2, 2\)"),
        (lambda: Network([HALVES, np.eye(3)]), r"round 1 have shape \(3, 3\)"),
        (lambda: Network([]), "empty"),
        (lambda: Network("ring"), "graph or a matrix"),
        (lambda: Network.ring(0), "positive whole"),
        (lambda: Network.complete(10**7), "GB of memory"),
        (lambda: Network(graphs.ring(3, directed=True), weights="metropolis"), "undirected"),
        (
            lambda: Network(nx.DiGraph([(0, 1), (0, 2), (1, 2), (2, 0)]), weights="laplacian"),
            "reweighted",
        ),
        (lambda: dense(GraphMixing(lambda k: HALVES * (1 + (k == 5))), 5), "round 5: column 0"),
    ],
)
def test_assumption_2_is_enforced(build, message):
    with pytest.raises(InputError, match=message):
        build()
