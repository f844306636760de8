"""`solve` on raw data and on every kind of set, against answers found another way."""

import numpy as np
import pytest
import torch
from scipy.optimize import linprog, minimize, nnls
from sklearn import datasets
from sklearn.linear_model import Lasso, LogisticRegression
from torch.nn.functional import huber_loss, softplus
from torch.testing import assert_close

import dmdtorch as dmd

ALONE = dmd.Simplex(1)


def solved(game, value, network=None, most=40):
    result = dmd.solve(game, network, tol=1e-9 * abs(value))
    assert (result.algorithm, result.converged) == ("newton", True)
    assert result.value == pytest.approx(value, rel=1e-8)
    assert result.steps <= most
    return result


def diabetes():
    features, targets = datasets.load_diabetes(return_X_y=True, scaled=False)
    return np.c_[features, np.ones(len(targets))][:440], targets[:440]


def regression(loss, features, targets, x, agents=4, **options):
    data = {"X": features.reshape(agents, -1, features.shape[1]), "t": targets.reshape(agents, -1)}
    return dmd.Game(lambda w, _, own: loss(own["X"] @ w, own["t"]), x, ALONE, data, **options)


def squares(fit, targets):
    return (fit - targets).square().mean()


def least_squares(features, targets):
    return np.mean((features @ np.linalg.lstsq(features, targets)[0] - targets) ** 2)


def test_least_squares_with_repeated_and_empty_features():
    features, targets = diabetes()
    wide = np.c_[features, features[:, 0] + features[:, 4], features[:, 2], 0 * targets]
    solved(
        regression(squares, wide, targets, dmd.Reals(14)), least_squares(features, targets), most=3
    )


def test_nonnegative_least_squares_has_its_zeros():
    features, targets = diabetes()
    weights, residual = nnls(features, targets)
    result = solved(regression(squares, features, targets, dmd.Orthant(11)), residual**2 / 440)
    assert (result.x == 0).tolist() == (weights == 0).tolist()


def test_the_lasso_has_its_zeros():
    features, targets = diabetes()
    fit = Lasso(20, tol=1e-14, max_iter=100_000).fit(features[:, :-1], targets)
    value = np.mean((fit.predict(features[:, :-1]) - targets) ** 2) + 40 * abs(fit.coef_).sum()
    game = regression(squares, features, targets, dmd.Reals(11), x_penalty=dmd.L1([40] * 10 + [0]))
    assert (solved(game, value).x[:-1] == 0).tolist() == (fit.coef_ == 0).tolist()


def test_hubers_loss_from_where_it_has_no_curvature():
    features, targets = diabetes()
    basis = np.linalg.qr(features)[0]

    def loss(weights):
        errors = basis @ weights - targets
        clipped = errors.clip(-5, 5)
        return np.mean(clipped * (errors - clipped / 2)), basis.T @ clipped / 440

    value = minimize(loss, basis.T @ targets, jac=True, method="BFGS", tol=1e-14).fun
    solved(
        regression(lambda f, t: huber_loss(f, t, delta=5.0), features, targets, dmd.Reals(11)),
        value,
    )


def test_logistic_regression_on_raw_features():
    features, labels = datasets.load_wine(return_X_y=True)
    signed = (np.where(labels == 1, 1.0, -1.0)[:, None] * features)[:176]
    fit = LogisticRegression(C=10, fit_intercept=False, solver="newton-cholesky", tol=1e-14)
    weights = fit.fit(features[:176], labels[:176] == 1).coef_[0]
    value = np.logaddexp(0, -signed @ weights).sum() + weights @ weights / 20

    def cost(w, _, rows):
        return 8 * softplus(-rows @ w, threshold=50).sum() + w @ w / 20

    solved(dmd.Game(cost, dmd.Reals(13), ALONE, signed.reshape(8, 22, 13)), value)


@pytest.mark.parametrize(("amounts", "prices"), [(1, 1), (1e7, 1e3), (1e-3, 1e6)])
def test_a_transport_problem_whose_multipliers_are_not_unique(amounts, prices):
    rng = np.random.default_rng(0)
    costs, supply, demand = rng.random((4, 6)), rng.dirichlet([3] * 4), rng.dirichlet([3] * 6)
    rows = np.r_[np.kron(np.eye(4), np.ones(6)), np.kron(np.ones(4), np.eye(6))]
    value = linprog(costs.ravel(), A_eq=rows, b_eq=np.r_[supply, demand]).fun * amounts * prices
    rows, needs = torch.tensor(rows), torch.tensor(np.r_[supply, demand]) * amounts
    costs = torch.tensor(costs.ravel()) * prices
    game = dmd.Game(lambda x, y: costs @ x + y @ (needs - rows @ x), dmd.Orthant(24), dmd.Reals(10))
    solved(game, value)


@pytest.mark.parametrize("temperature", [1, 0.03, 0.001])
def test_a_softmax(temperature):
    scores = torch.randn(20).double()

    def cost(x, _):
        return temperature * torch.xlogy(x, x).sum() - scores @ x

    value = float(-temperature * (scores / temperature).logsumexp(0))
    result = solved(dmd.Game(cost, dmd.Simplex(20), ALONE), value)
    assert_close(result.x, (scores / temperature).softmax(0), atol=1e-6, rtol=0)


SETS = [
    dmd.Box([0, 1, -np.inf, 2], [0.5, np.inf, 0, 2]),
    dmd.Ball([1, 0, 0, 2], 0.5),
    dmd.Ball([0] * 4, 100),
    dmd.CappedSimplex(4, cap=0.4),
    dmd.CappedSimplex(4, cap=0.25),
    dmd.Spectrahedron(2, trace=3),
    dmd.Polytope(A_ub=[[1, 2, 0, 1], [-1, -2, 0, -1], [0, 1, 1, 0]], b_ub=[1, -1, 0.1], low=-1),
    dmd.Product(dmd.Simplex(2, total=5), dmd.Ball([3], 1), dmd.Reals(1)),
]


@pytest.mark.parametrize("weight", [0, 0.7])
@pytest.mark.parametrize("geometry", SETS, ids=repr)
def test_the_nearest_point_of_a_set_is_its_own_proximal_step(geometry, weight):
    target = torch.tensor([2.0, -0.5, 0.3, 1.5]).double().view(geometry.shape)
    penalty = None if isinstance(geometry, dmd.Spectrahedron) else dmd.L1(weight)
    whole = geometry.with_mirror("euclidean")
    whole = whole.penalised(penalty) if penalty else whole
    nearest = whole.step(target, 0 * target, 1.0)

    def gain(_, y):
        return 1 - (y - target).square().sum() / 2

    value = float(gain(None, nearest) - whole.penalty(nearest))
    result = solved(dmd.Game(gain, ALONE, geometry, y_penalty=penalty), value)
    assert_close(result.y, nearest, atol=1e-4, rtol=0)


def test_the_largest_eigenvalue():
    halves = torch.randn(3, 6, 6).double()
    matrices = halves + halves.mT
    game = dmd.Game(
        lambda x, _, a: (a * x).sum(), dmd.Spectrahedron(6), ALONE, matrices, maximize=True
    )
    solved(game, float(torch.linalg.eigvalsh(matrices.mean(0))[-1]))


@pytest.mark.parametrize("shape", [(1, 1), (1, 4), (5, 5), (150, 120)])
def test_a_matrix_game_leaves_unplayed_actions_at_zero(shape):
    payoffs = np.random.default_rng(1).normal(size=shape) + 1
    found = linprog(np.ones(shape[0]), -(payoffs.T + 9), -np.ones(shape[1]))
    result = solved(dmd.games.matrix(payoffs), 1 / found.fun - 9, most=20)
    assert (result.x == 0).tolist() == (found.x == 0).tolist()


def test_a_norm_whose_kink_is_the_start():
    direction = torch.tensor([3.0, 4.0]).double()
    game = dmd.Game(lambda x, _: x.norm() + (x - direction).square().sum() / 2, dmd.Reals(2), ALONE)
    solved(game, 4.5)


@pytest.mark.parametrize("seed", range(4))
def test_a_change_of_variables_with_condition_1e6_at_most_doubles_the_steps(seed):
    generator = torch.Generator().manual_seed(seed)
    rows, left, right = (
        torch.randn(*shape, generator=generator).double() for shape in ((3, 40, 6), (6, 6), (6, 6))
    )
    change = torch.linalg.qr(left).Q * torch.logspace(-3, 3, 6).double() @ torch.linalg.qr(right).Q

    def solved_with(matrix):
        def cost(w, mix, own):
            fit = matrix @ w
            return (
                softplus(own @ fit + 3, threshold=50).view(4, 10).mean(1) @ mix + 1e-3 * fit @ fit
            )

        result = dmd.solve(dmd.Game(cost, dmd.Reals(6), dmd.Simplex(4), rows), steps=60)
        assert (result.algorithm, result.converged) == ("newton", True)
        return result

    plain, changed = solved_with(torch.eye(6).double()), solved_with(change)
    assert changed.value == pytest.approx(plain.value, abs=2e-9)
    assert plain.steps / 2 <= changed.steps <= 2 * plain.steps
