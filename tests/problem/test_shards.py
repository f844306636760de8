"""Data with one entry for each agent: dense or sparse, and of any lengths."""

import pickle

import numpy as np
import pytest
import torch
from scipy import sparse
from torch.nn import functional
from torch.testing import assert_close

import dmdtorch as dmd
from dmdtorch.certify.gap import central
from dmdtorch.errors import InputError
from dmdtorch.games.shards import generated_examples
from dmdtorch.io.readers import read_dataset

SETS = (dmd.Reals(3), dmd.Box(-torch.ones(3), 1))
POINTS = torch.linspace(-1, 1, 30).double().view(2, 5, 3)
EYE = sparse.eye_array(3)
# The checks that these settings skip have tests of their own, and take most of a short run's time.
QUICK = {"steps": 4, "lr": 0.1, "reference": False, "track": 0}


def shards(form=np.asarray, sizes=(4, 2, 4, 5, 4)):
    generator = np.random.default_rng(0)
    rows = [generator.normal(size=(n, 4)) * (generator.random((n, 4)) < 0.6) for n in sizes]
    return [{"X": form(own[:, :3]), "t": own[:, 3]} for own in rows]


def cost(w, y, own):
    misses = own["X"] @ w - own["t"]
    return misses.square().mean() + (own["X"].T @ misses) @ y / len(own["X"]) + w @ w - y @ y


def game(data, objective=cost, sets=SETS, **settings):
    return dmd.Game(objective, *sets, data, convex=True, **settings)


def by_hand(objective):
    """Each agent's value and gradients at its own row of `POINTS`, from plain calls."""
    x, y = (points.clone().requires_grad_() for points in POINTS)
    data = [{name: torch.tensor(part) for name, part in own.items()} for own in shards()]
    values = torch.stack(list(map(objective, x, y, data)))
    return [values, *torch.autograd.grad(values.sum(), (x, y), materialize_grads=True)]


def found(placed):
    return [placed.costs[0].each(*POINTS), *placed.agent_gradients(0, *POINTS)]


@pytest.mark.parametrize(
    "form",
    [
        np.asarray,
        sparse.csr_matrix,
        sparse.dok_array,
        lambda rows: torch.tensor(rows).to_sparse(),
        lambda rows: sparse.csc_array(rows) if rows[0, 0] else rows,
    ],
)
def test_each_agent_gets_its_own_entry(form):
    placed = central(game(shards(form)))
    assert placed.slow is None
    assert_close(found(placed), by_hand(cost))


@pytest.mark.parametrize(
    "use",
    [
        lambda w, X, t: functional.linear(X, w[None], w[:1]) * torch.mv(X.double(), w)[:, None],
        lambda w, X, t: (t @ X - w) * X.mean(0) + torch.sum(X, dim=1).sum() / X.size(0),
        lambda w, X, t: ((t[:, None] * X / 2 - X.mean(0)) * w).sum(1) + X.to_dense() @ w,
        lambda w, X, t: (X.T @ X) @ w + (1 - X[1:, [2, 0, 0]]).T @ (X[1:] @ w),
    ],
)
def test_a_sparse_matrix_acts_like_a_dense_one(use):
    def objective(w, y, own):
        return use(w, own["X"], own["t"]).square().sum()

    placed = central(game(shards(sparse.csr_array), objective))
    assert placed.slow is None
    assert_close(found(placed), by_hand(objective))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_agents_of_one_shape_share_a_call(form):
    calls = []
    placed = central(game(shards(form), lambda *given: calls.append(1) or cost(*given)))
    calls.clear()
    placed.costs[0].each(*POINTS)
    assert len(calls) == 3


def test_an_objective_that_cannot_be_batched_still_gets_sparse_data():
    def branching(w, y, own):
        return cost(w, y, own) * (2 if w[0] > -0.5 else 1)

    placed = central(game(shards(sparse.csr_array), branching))
    assert placed.slow
    assert_close(found(placed), by_hand(branching))


def test_solve_matches_least_squares():
    def squares(w, _, own):
        return (own["X"] @ w - own["t"]).square().sum()

    data = shards()
    columns = {"X": [sparse.coo_array(own["X"]) for own in data], "t": [own["t"] for own in data]}
    result = dmd.solve(game(columns, squares, (dmd.Reals(3), dmd.Simplex(1))), reference=False)
    pooled = (np.concatenate([own[name] for own in data]) for name in ("X", "t"))
    assert result.converged
    assert_close(result.x.numpy(), np.linalg.lstsq(*pooled)[0])


def test_solve_does_not_make_a_wide_game_dense():
    sets = dmd.Reals(2500), dmd.Simplex(1)
    wide = game([sparse.eye_array(2, 2500)], lambda w, _, X: (X @ w).square().sum(), sets)
    assert dmd.solve(wide).algorithm == "tracking"


@pytest.mark.parametrize(
    "settings",
    [{"batch_size": 4}, {"sets": (dmd.Private(SETS[0]), SETS[1])}, {"data2": shards()[::-1]}],
)
def test_sparse_shards_play_like_dense_ones(settings):
    dense, ours = (
        dmd.train(game(shards(form), **settings), **QUICK)
        for form in (np.asarray, sparse.csr_array)
    )
    assert_close((ours.estimates, ours.value, ours.gap), (dense.estimates, dense.value, dense.gap))


def test_a_batch_comes_from_the_agents_real_rows():
    rows = [
        sparse.csr_array([[10.0 * agent + i] for i in range(1, n)])
        for agent, n in enumerate((3, 6, 3))
    ]
    sets = dmd.Reals(1), dmd.Simplex(1)
    placed = central(game(rows, lambda w, _, X: (X @ w).sum(), sets, batch_size=1))
    ones = [torch.ones(3, 1).double()] * 2
    drawn = torch.stack([placed.local_values(ones, ones, k, 0)[0] for k in range(30)])
    assert [set(own.tolist()) for own in drawn.T] == [{1, 2}, {11, 12, 13, 14, 15}, {21, 22}]


def test_unequal_shards_may_change_by_the_round():
    data = [torch.tensor([[1.0], [3.0]]), torch.tensor([[2.0, 4.0], [10.0, 20.0]])]
    sets, ones = (dmd.Reals(1), dmd.Simplex(1)), [torch.ones(2, 1).double()] * 2
    placed = central(game(data, lambda w, _, own: (own * w).mean(), sets, by_round=True))
    assert placed.local_values(ones, ones, 3, 0)[0].tolist() == [3, 15]
    assert placed.mean(*ones)[0].tolist() == [5.5, 5.5]


def test_a_run_resumes_on_the_same_numbers_only(tmp_path):
    played = game(lambda agents: [shards(sparse.csr_array)[i] for i in agents], agents=5)
    dmd.train(played, folder=tmp_path, **QUICK | {"steps": 2})
    played.data = shards()
    resumed = dmd.train(pickle.loads(pickle.dumps(played)), steps=4, resume=tmp_path)
    assert_close(resumed.estimates, dmd.train(played, **QUICK).estimates)
    changed = shards(sparse.lil_array)
    changed[2]["X"][1, 1] += 1e-3
    with pytest.raises(InputError, match="the data of team 1's agent 2"):
        dmd.train(game(changed), steps=6, resume=tmp_path)


@pytest.mark.parametrize(
    ("objective", "data", "settings", "message"),
    [
        (cost, EYE, {}, r"one sparse matrix.*\[matrix\]"),
        (cost, {"X": torch.eye(3).to_sparse()}, {}, r"data\['X'\] is one sparse matrix"),
        (cost, [EYE, EYE * np.nan], {}, "agent 1 holds a NaN"),
        (cost, [[1.0], [1.0, np.inf]], {}, "agent 1 holds a NaN"),
        (cost, [[EYE, EYE]], {}, "lists sparse matrices"),
        (cost, [EYE], {"by_round": True}, "cannot be sparse"),
        (cost, {"X": [EYE, EYE], "t": [[1, 2, 3], [1]]}, {"batch_size": 2}, "agent 1 has"),
        (lambda x, y, A: A.exp().sum(), [EYE], {}, "A sparse matrix A has"),
        (lambda x, y: x @ EYE @ y, None, {}, "Give a sparse matrix as data"),
        (lambda x, y: x @ (EYE @ y), None, {}, "Give a sparse matrix as data"),
    ],
)
def test_mistakes_are_named(objective, data, settings, message):
    with pytest.raises(InputError, match=message):
        central(game(data, objective, **settings))


@pytest.mark.parametrize("model", ["logistic", "mlp"])
def test_robust_learning_is_one_game_on_sparse_and_dense_features(model):
    table = generated_examples(0, rows=40)
    features = torch.cat([table.features.relu(), torch.ones(40, 1), torch.zeros(40, 1)], 1)
    games = [
        dmd.games.robust_learning(rows, table.labels, table.groups, model=model, width=2)
        for rows in (features, features.to_sparse())
    ]
    for own in games:
        own.convex = own.convex or False
    dense, ours = (dmd.train(own, **QUICK) for own in games)
    assert_close((ours.x, ours.report), (dense.x, dense.report))
    assert_close(ours.module(sparse.csr_array(features.numpy())), dense.module(features))


def test_a_model_that_needs_dense_features_says_so():
    model = torch.nn.Sequential(torch.nn.Tanh(), torch.nn.Linear(3, 2))
    with pytest.warns(dmd.errors.DmdWarning, match="dense copy of the 3 × 3"):
        dmd.games.robust_learning(EYE, [0, 1, 0], [0, 0, 0], model=model, agents=1)
    labels = np.arange(10**5) % 2
    huge = sparse.eye_array(10**5, 10**6)
    model = torch.nn.Sequential(torch.nn.Tanh(), torch.nn.Linear(10**6, 2))
    with pytest.raises(InputError, match=r"dense copy.*GB"):
        dmd.games.robust_learning(huge, labels, labels, model=model)


def test_a_large_libsvm_file_stays_sparse(tmp_path):
    lines = [f"{row % 2} {row + 1}:{row}.5 20000:2" for row in range(100)]
    (path := tmp_path / "words.txt").write_text("\n".join([*lines, "1 7:nan"]))
    with pytest.raises(InputError, match="line 101, attribute 'feature 7'"):
        dmd.io.load_robust_learning(path)
    features = read_dataset(path, label="label", group="group", missing="drop").features
    assert (features.shape, features.nnz) == ((100, 20000), 200)
    assert features.diagonal().tolist() == [row + 0.5 for row in range(100)]
    held = dmd.io.load_robust_learning(path, missing="drop").data["features"]
    assert max(own.nnz for own in held) < 100
