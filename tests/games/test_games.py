import by_hand
import networkx as nx
import numpy as np
import pytest
import torch

import dmdtorch as dmd
from dmdtorch.errors import InputError
from dmdtorch.games.interdiction import Interdiction
from dmdtorch.games.roads import Roads

X_STAR = torch.tensor([0.429816117179, 0.304816117179, 0.265367765642], dtype=torch.float64)


def digraph(roads):
    return nx.MultiDiGraph(zip(roads.tails.tolist(), roads.heads.tolist(), strict=True))


def value_by_min_cut(game):
    """Washburn and Wood: one over the least cut, with capacities 1/p."""
    graph, roads = nx.DiGraph(), game.roads
    for tail, head, p in zip(roads.tails, roads.heads, game.mean_detection, strict=True):
        before = graph.get_edge_data(tail, head, {"capacity": 0})["capacity"]
        graph.add_edge(tail, head, capacity=before + 1 / p)
    return 1 / nx.maximum_flow_value(graph, roads.source, roads.target)


@pytest.mark.parametrize(
    ("steps", "x_error", "y_error"), [(1000, 1.16e-2, 6.11e-2), (10_000, 3.68e-3, 4.58e-4)]
)
def test_power_allocation_closes_in_at_the_known_rate(steps, x_error, y_error):
    found = dmd.train(dmd.games.power_alloc(), dmd.Network.ring(6), steps=steps, track=0).estimates
    assert (found["x"] - X_STAR).norm(dim=1).mean().item() == pytest.approx(x_error, rel=5e-3)
    assert (found["y"] - torch.eye(3)[0]).norm(dim=1).mean().item() == pytest.approx(
        y_error, rel=5e-3
    )


@pytest.mark.parametrize("agents", [1, 4, (11, 6)])
def test_any_number_of_agents_shares_the_same_channels(agents):
    value, gap = dmd.metrics.evaluate(dmd.games.power_alloc(agents=agents), X_STAR, [1, 0, 0])
    assert (value, gap) == pytest.approx((0.575153542469, 0), abs=1e-11)


@pytest.mark.parametrize("seed", range(5))
def test_the_generated_network_has_exactly_30_paths_and_60_arcs(seed):
    game = dmd.games.interdiction(seed=seed)
    graph = digraph(game.roads)
    paths = list(nx.all_simple_edge_paths(graph, game.roads.source, game.roads.target))
    assert (len(paths), graph.number_of_edges(), len(set().union(*paths))) == (30, 60, 60)
    first, second = (split.data for split in game.splits)
    assert first.std(0).min() > 0
    assert not torch.equal(first, second)
    assert dmd.metrics.equilibrium(game).value == pytest.approx(value_by_min_cut(game))


def test_figure_2():
    assert dmd.solve(dmd.games.interdiction_fig2()).value == pytest.approx(9 / 43, abs=1e-9)


def test_the_papers_method_closes_in_on_the_interdiction_value():
    game = dmd.games.interdiction()
    result = dmd.train(game, dmd.Network.pool(10), steps=200_000)
    gaps = result.curve("gap/average")[1]
    assert gaps[-1] < gaps[0] / 10
    assert abs(result.value - value_by_min_cut(game)) <= result.gap < 0.01


@pytest.fixture(scope="module")
def city():
    grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(8, 8)).to_directed()
    tails, heads = np.array(grid.edges).T
    roads = Roads(tuple(map(str, grid)), tails, heads, source=9, target=54)
    detection = np.random.default_rng(0).uniform(0.1, 0.9, (2, len(tails)))
    return Interdiction(roads, detection, paths=[roads.shortest(np.ones(len(tails)))])


def test_paths_grow_until_the_gap_over_all_paths_closes(city):
    result = dmd.solve(city, tol=1e-8)
    assert len(result.x) == len(result.game.x_names) > 1
    assert result.value == pytest.approx(value_by_min_cut(city), abs=1e-8)


def test_the_gap_is_always_over_all_paths(city):
    result = dmd.train(city, steps=50)
    graph = nx.DiGraph()
    risks = city.mean_detection * result.y.numpy()
    graph.add_weighted_edges_from(zip(city.roads.tails, city.roads.heads, risks, strict=True))
    best_arc = city.mean_detection[city.actions[0]].max()
    assert result.gap == pytest.approx(best_arc - nx.dijkstra_path_length(graph, 9, 54))


def test_zones_cannot_be_passed_through():
    arcs = np.array([0, 1]), np.array([1, 2])
    assert Roads(tuple("abc"), *arcs, 0, 2, through=np.array([False, True, False])).shortest(
        np.ones(2)
    ) == [0, 1]
    with pytest.raises(InputError, match="no path from node a to node c"):
        Roads(tuple("abc"), *arcs, 0, 2, through=np.array([True, False, True]))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("geometry", ["entropy", "euclidean"])
def test_huge_payoffs_do_not_overflow(dtype, geometry):
    payoffs = 1e6 * np.array([[113, 65, 112], [141, 93, -56], [120, 73, -76]])
    result = dmd.train(dmd.games.matrix(payoffs), steps=200, dtype=dtype, geometry=geometry)
    assert result.x.dtype == dtype
    assert result.gap == pytest.approx(by_hand.matrix_gap(payoffs, result.x, result.y), rel=1e-4)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dmd.games.power_alloc(3, noise=[1, 2]), "one number or 3"),
        (lambda: dmd.games.power_alloc(noise=[1, 0]), "noise must be positive"),
        (lambda: dmd.games.power_alloc(signal_groups=[0, 2]), "none left out"),
        (lambda: dmd.games.interdiction(paths=30, arcs=5), "only 5 arcs"),
        (lambda: dmd.games.interdiction_fig2([1, 1, 1, 1, 2]), "between 0 and 1"),
        (lambda: dmd.games.matrix([1, 2]), "rows, columns"),
        (lambda: dmd.games.matrix([[1, 2], [3]]), "rectangular"),
        (lambda: dmd.games.matrix(np.ones((2, 2, 2)), agents=3), "agents says 3, data says 2"),
    ],
)
def test_bad_games_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
