"""Sparse payoffs give what dense ones give, and are never written out."""

import pickle

import numpy as np
import pytest
import torch
from scipy import sparse

import dmdtorch as dmd
from dmdtorch.certify import reference
from dmdtorch.errors import DmdWarning, InputError
from dmdtorch.games import matrix

RNG = np.random.default_rng(0)
STACK = RNG.normal(size=(4, 7, 5)) * (RNG.random((4, 7, 5)) < 0.4)
LISTED = [sparse.csr_array(own) for own in STACK]
HALVES = (STACK[:2] + STACK[2:]) / 2
RING = dmd.Network.ring(4)


def assert_same(found, wanted):
    for name in ("x", "y", "value", "gap", "average_regret"):
        torch.testing.assert_close(getattr(found, name), getattr(wanted, name))


@pytest.mark.parametrize(
    ("given", "dense", "settings"),
    [
        ([LISTED[0]], [STACK[0]], {"network": RING, "dtype": "float32"}),
        ([LISTED], [STACK], {"network": RING, "algorithm": "tracking"}),
        ([sparse.coo_array(STACK)], [STACK], {"algorithm": "newton", "tol": 1e-9}),
        ([torch.tensor(STACK).to_sparse(), HALVES], [STACK, HALVES], {"algorithm": "optimistic"}),
        ([[LISTED[0], *STACK[1:]]], [STACK], {"network": RING, "engine": "compiled"}),
    ],
)
def test_a_run_is_that_of_the_dense_game(given, dense, settings):
    settings = {"steps": 30, "engine": "eager"} | settings
    found = dmd.train(pickle.loads(pickle.dumps(matrix(*given))), **settings)
    assert_same(found, dmd.train(matrix(*dense), **settings | {"engine": "eager"}))


def test_an_arena_has_the_dense_gradients():
    arenas = [dmd.nn.Arena(matrix(own), RING).float() for own in (LISTED, STACK)]
    for arena in arenas:
        arena.mix(0)
        arena().backward()
    torch.testing.assert_close(*([a.x.grad, a.y.grad, a.gap()] for a in arenas))


def test_a_run_resumes_in_either_form_but_not_with_another_entry(tmp_path):
    settings = {"engine": "eager", "reference": False}
    dmd.train(matrix(STACK), RING, steps=5, folder=tmp_path, **settings)
    changed = [own.copy() for own in LISTED]
    changed[2].data[0] += 1e-6
    with pytest.raises(InputError, match="agent 2"):
        dmd.train(matrix(changed), RING, steps=10, resume=tmp_path)
    found = dmd.train(matrix(LISTED), RING, steps=10, resume=tmp_path)
    assert_same(found, dmd.train(matrix(STACK), RING, steps=10, **settings))


def test_a_game_too_large_for_any_table_is_played_and_certified():
    """Its table would take 80 GB. On a diagonal d, both play 1/d and the value is 1/Σ(1/d)."""
    diagonal = np.linspace(1, 2, 100_000)
    value = 1 / (1 / diagonal).sum()
    game = matrix([sparse.diags_array(share * diagonal) for share in (0.5, 1.5)])
    found, gap = dmd.metrics.evaluate(game, value / diagonal, value / diagonal)
    assert found == pytest.approx(value, rel=1e-12)
    assert gap < 1e-12 * value
    result = dmd.train(game, steps=2, engine="eager")
    x, y = result.x.numpy(), result.y.numpy()
    assert result.gap == pytest.approx((diagonal * y).max() - (diagonal * x).min())


@pytest.mark.parametrize("maximize", [True, False])
def test_the_sparse_programme_agrees_with_the_dense_one(maximize, monkeypatch):
    monkeypatch.setattr(reference, "_SMALL", 0)
    mean = STACK.mean(0)
    for dense in (mean, np.r_[mean, mean], 1e-9 * np.c_[mean, mean], STACK[0], np.eye(3), 0 * mean):
        found, wanted = (
            dmd.metrics.equilibrium(matrix(own, maximize=maximize))
            for own in (sparse.csr_array(dense), dense)
        )
        assert found.value == pytest.approx(wanted.value, abs=1e-12 * abs(dense).max())
        assert found.unique == wanted.unique


@pytest.mark.filterwarnings("error::dmdtorch.errors.DmdWarning")
def test_what_would_be_dense_says_so_first():
    game = matrix(sparse.eye_array(2000))
    assert dmd.solve(game, tol=1e-3).algorithm == "tracking"
    with pytest.raises(DmdWarning, match="dense matrix of 4,000 rows, 128 MB"):
        dmd.solve(game, algorithm="newton")
    assert dmd.metrics.equilibrium(game).value == pytest.approx(1 / 2000)
    places = np.random.default_rng(0).integers(10_000, size=(2, 60_000))
    with pytest.raises(DmdWarning, match="factors, which are not sparse"):
        dmd.metrics.equilibrium(matrix(sparse.coo_array((np.ones(60_000), tuple(places)))))


def test_bad_payoffs_are_refused():
    with pytest.raises(InputError, match=r"\(7, 5\) for agent 0 and \(5, 7\) for agent 1"):
        matrix([LISTED[0], LISTED[1].T])
    with pytest.raises(InputError, match="of agent 1 holds a NaN"):
        matrix([LISTED[0], LISTED[1] * np.nan])
    with pytest.raises(InputError, match=r"shape \(0, 3\)"):
        matrix(sparse.csr_array((0, 3)))
    with pytest.raises(InputError, match="both players'"):
        matrix(LISTED[0], -LISTED[0].T)
    with pytest.warns(DmdWarning, match="both players'"):
        matrix([LISTED[0], -LISTED[0]])
    with pytest.raises(InputError, match="not zero-sum"):
        dmd.train(matrix(LISTED, LISTED[:2]), steps=1)
    with pytest.raises(InputError, match=r"x0 is sparse.*to_dense"):
        matrix(LISTED, x0=torch.eye(7)[0].to_sparse())
