"""Polytopes that stay sparse: against the dense ones, HiGHS and closed forms."""

import pickle

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.optimize import linprog
from torch.testing import assert_close

import dmdtorch as dmd
from benchmarks import poker
from dmdtorch.algorithms.newton.sparse_sums import recovered
from dmdtorch.errors import InputError
from dmdtorch.geometry.polytope import constraints
from dmdtorch.interior import sparse as factors
from dmdtorch.run.fingerprint import of_set


def roads(side, **more):
    """A unit of flow across a grid. One of the equations repeats the rest."""
    nodes = np.arange(side**2).reshape(side, side)
    ends = np.c_[[nodes[:, :-1].flat, nodes[:, 1:].flat], [nodes[:-1].flat, nodes[1:].flat]]
    ends, count = np.c_[ends, ends[::-1]], 4 * side * (side - 1)
    rows = sparse.csr_array((np.repeat([1.0, -1], count), (ends.flat, np.r_[:count, :count])))
    return {"A_eq": rows, "b_eq": np.r_[1, np.zeros(side**2 - 2), -1], "low": 0} | more


def decisions(states):
    """The occupancies of a Markov decision process, in which an action may lead anywhere."""
    random, actions = np.random.default_rng(0), np.arange(3 * states)
    places = random.integers(0, states, 6 * states), actions.repeat(2)
    moves = sparse.csr_array(
        (random.dirichlet([1, 1], 3 * states).flat, places), (states, 3 * states)
    )
    rows = sparse.csr_array((np.ones(3 * states), (actions // 3, actions))) - 0.9 * moves
    return {"A_eq": rows, "b_eq": np.full(states, 0.1 / states), "low": 0}


def dead_ends():
    """One-way roads, most of which do not lead to the goal."""
    given = roads(4, high=1)
    return given | {"A_eq": given["A_eq"][:, :24], "b_eq": np.eye(16)[0] - np.eye(16)[6]}


def single_precision():
    rows = np.random.default_rng(0).random((2, 8)).astype(np.float32)
    rows = np.vstack([rows, rows[0] / 3 + rows[1]])
    return {"A_eq": rows, "b_eq": rows.mean(1), "low": 0}


STEPS = sparse.eye_array(12) - sparse.eye_array(12, k=1)
SMALL = {
    "flows": roads(4, high=0.7),
    "flows with no limit": roads(3),
    "dead ends": dead_ends(),
    "decisions": decisions(8),
    "free variables": {"A_ub": sparse.vstack([STEPS, -STEPS]), "b_ub": np.arange(1, 25)},
    "a line": {"A_ub": sparse.vstack([STEPS, -STEPS], "csr")[np.r_[:11, 12:23]], "b_ub": 1},
    "a hidden equation": {"A_ub": [[1, 2, 3], [-2, -4, -6]], "b_ub": [1, -2], "low": 0},
    "a hidden point": {"A_ub": [[1, 2], [-3, 1], [1, -1]], "b_ub": [3, -2, 0]},
    "single precision": single_precision(),
}


def kept_sparse(given):
    """Even a small polytope, for which the dense methods give a second answer."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(constraints, "_LARGE", 0)
        patch.setattr(constraints, "_SPARSE", 1)
        return dmd.Polytope(**given)


@pytest.mark.parametrize("name", SMALL)
def test_a_sparse_polytope_is_the_dense_one(name):
    ours, dense = pickle.loads(pickle.dumps(kept_sparse(SMALL[name]))), dmd.Polytope(**SMALL[name])
    assert sparse.issparse(ours.A_eq)
    assert ours.bounded == dense.bounded
    close = {"rtol": 0, "atol": 1e-5 if name == "single precision" else 1e-10}
    point, slope = ours.sample(1, torch.Generator())[0], torch.randn(ours.size).double()
    assert dense.contains(point)
    assert dense.contains(ours.retract(point + slope))
    assert ours.contains(point + slope) == dense.contains(point + slope)
    steps = 10 ** (4 * torch.rand_like(point) - 2)
    for method, given in {
        "start": (),
        "tangent": (slope,),
        "scaled_step": (point, slope, steps),
        "linear_minimizer": (slope,),
        "linear_gain": (point, slope),
    }.items():
        assert_close(getattr(ours, method)(*given), getattr(dense, method)(*given), **close)


@pytest.mark.parametrize("name", ["flows", "flows with no limit"])
def test_a_stored_run_knows_its_set_by_either_route(name):
    found = of_set(kept_sparse(SMALL[name]), 1)
    assert found == pytest.approx(of_set(dmd.Polytope(**SMALL[name]), 1), rel=1e-10)


def test_proximal_steps_and_derivatives_are_the_dense_ones():
    sets = [
        make(SMALL["free variables"]) for make in (kept_sparse, lambda own: dmd.Polytope(**own))
    ]
    point, slope = sets[0].start(), 9 * torch.randn(12).double()
    ours, dense = (own.penalised(dmd.L1(3.0)) for own in sets)
    assert_close(ours.step(point, slope, 1.0), dense.step(point, slope, 1.0))
    assert_close(ours.linear_gain(point, slope), dense.linear_gain(point, slope))
    assert_close(*(torch.autograd.functional.jacobian(own.project, slope) for own in sets))


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("layout", ["dia", "dense", torch.sparse_coo, torch.sparse_csc], ids=str)
def test_any_layout_stays_sparse(layout):
    size = 1002 if layout == "dense" else 600
    rows = sparse.eye_array(size) + sparse.eye_array(size, k=1)
    if layout != "dia":
        rows = torch.tensor(rows.toarray())
        rows = rows if layout == "dense" else rows.to_sparse(layout=layout)
    band = dmd.Polytope(rows, 1, low=0)
    assert band.A_ub.nnz == 2 * size - 1
    assert band.linear_minimizer(-torch.ones(size).double()).sum() == pytest.approx(size / 2)


def test_an_empty_or_scattered_polytope_is_refused(monkeypatch):
    with pytest.raises(InputError, match=r"empty.*misses row \d+ of A_eq by 0\.2"):
        dmd.Polytope(**roads(16, high=0.4))
    monkeypatch.setattr(factors, "MOST_UNKNOWNS", 100)
    monkeypatch.setattr(factors, "_MOST_FILL", 10_000)
    with pytest.raises(InputError, match="factors would be dense"):
        dmd.Polytope(**decisions(301))


def test_leduc_poker_has_its_known_value():
    result = dmd.solve(poker.game(poker.sequence_form(poker.LEDUC)), tol=1e-9)
    assert (result.algorithm, result.gap_kind, result.converged) == ("newton", "certificate", True)
    assert result.value == pytest.approx(-0.085606424, abs=1e-9)


@pytest.mark.parametrize("given", [roads(38, high=0.7), decisions(260)], ids=["map", "scattered"])
def test_newton_solves_large_linear_programs(given):
    large = dmd.Polytope(**given)
    costs = torch.rand(large.size).double()
    game = dmd.Game(lambda x, _: costs @ x, large, dmd.Simplex(1), convex=True)
    result = dmd.train(game, algorithm="newton", tol=1e-8)
    best = linprog(costs.numpy(), None, None, given["A_eq"], given["b_eq"], (0, given.get("high")))
    assert result.value == pytest.approx(best.fun, abs=1e-8)


def mixed_game(flows):
    """Curved and coupled, with a ball, a matrix and a penalty beside the polytope."""
    loads = torch.rand(3, 48, generator=torch.Generator().manual_seed(0)).double()

    def cost(x, y, own):
        return (own * x[:48]).exp().sum() + x[44:] @ y - y @ y + x[48:].sum()

    sets = (
        dmd.Product(flows, dmd.Ball([0, 0], 1.0)),
        dmd.Product(dmd.Spectrahedron(2), dmd.Box([-9, -9], 9)),
    )
    return dmd.Game(cost, *sets, loads, x_penalty=dmd.L1(0.1), convex=True)


def test_agents_reach_the_dense_answer_by_sparse_sums():
    ours, dense = (
        dmd.train(mixed_game(own), dmd.Network.ring(3), algorithm="newton", tol=1e-8, track=0)
        for own in (kept_sparse(SMALL["flows"]), dmd.Polytope(**SMALL["flows"]))
    )
    assert ours.converged
    assert ours.value == pytest.approx(dense.value, abs=1e-8)


def test_gossip_takes_the_dense_steps():
    def played(own):
        game = dmd.Game(lambda x, y: x[:2] @ y + x @ x, own, dmd.Simplex(2), convex=True)
        return dmd.train(game, dmd.Network.ring(2), steps=3, lr=0.3, track=0)

    given = SMALL["a hidden equation"]
    ours, dense = played(kept_sparse(given)), played(dmd.Polytope(**given))
    assert_close(ours.x, dense.x)
    assert ours.gap == pytest.approx(dense.gap)


def test_newton_gives_way_where_its_factors_would_fill(monkeypatch):
    game = dmd.Game(
        lambda x, y: (x @ x) ** 2, kept_sparse(SMALL["flows"]), dmd.Simplex(1), convex=True
    )
    monkeypatch.setattr(factors, "MOST_UNKNOWNS", 20)
    monkeypatch.setattr(factors, "_MOST_FILL", 2_000)
    with pytest.warns(dmd.errors.DmdWarning, match="too many entries"):
        assert not dmd.train(game, algorithm="newton", tol=1e-9).converged


@pytest.mark.parametrize("scattered", [0, 0.01, 1])
def test_a_matrix_is_recovered_from_few_sums_of_its_rows(scattered):
    matrix = sparse.eye_array(500, 300) - sparse.eye_array(500, 300, k=-1)
    matrix = matrix + sparse.random_array((500, 300), density=scattered, rng=0)
    counts = []

    def products(weights):
        counts.append(len(weights))
        return weights @ matrix

    assert not (recovered(products, matrix.shape, 50) != matrix).nnz
    assert sum(counts) <= (600 if scattered else 40)
