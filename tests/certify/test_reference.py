"""The central solve of games that are no matrix games, against closed forms and HiGHS."""

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import dmdtorch as dmd
from dmdtorch.certify.reference import quick_equilibrium
from dmdtorch.errors import NumericalError
from dmdtorch.metrics import equilibrium

NOBODY = dmd.Simplex(1)
YEARS = torch.arange(1995.0, 2025, dtype=torch.float64)
TREND = torch.stack([YEARS, YEARS**0], 1), (YEARS / 5).sin()


class OwnBox(dmd.geometry.Geometry):
    """A user's set, which gives no constraints."""

    def __init__(self, size, half):
        self.shape, self.half = (size,), half

    def project(self, point):
        return point.clamp(-self.half, self.half)

    def linear_minimizer(self, direction):
        return -self.half * direction.sign()


class Outside(torch.autograd.Function):
    """(x − 0.3)², computed where autograd cannot follow."""

    @staticmethod
    def forward(ctx, x):
        ctx.miss = x.detach().numpy() - 0.3
        return torch.from_numpy(ctx.miss**2)

    @staticmethod
    def backward(ctx, outer):
        return torch.from_numpy(2 * ctx.miss * outer.detach().numpy())


def least_squares(features, targets, x):
    return dmd.Game(lambda w, _: (features @ w - targets).square().mean(), x, NOBODY)


def least_residual(features, targets):
    weights = np.linalg.lstsq(features / features.norm(dim=0), targets, rcond=None)
    return float(weights[1][0]) / len(targets)


@pytest.mark.parametrize("units", [(1, 1), (1e-12, 1e-12), (1e12, 1e12), (1e9, 1e-9)])
@pytest.mark.parametrize("solve", [equilibrium, quick_equilibrium])
def test_a_trend_is_fitted_in_any_units(solve, units):
    features = TREND[0] * torch.tensor(units, dtype=torch.float64)
    found = solve(least_squares(features, TREND[1], dmd.Reals(2)))
    assert found.value == pytest.approx(least_residual(*TREND), rel=1e-11)
    assert found.unique == (True, True)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_kinked_game_is_right_or_refused_in_any_units(unit):
    targets = torch.tensor([1.0, 2.0, 7.0], dtype=torch.float64)
    game = dmd.Game(lambda x, _: (x / unit - targets).abs().sum(), dmd.Reals(1), NOBODY)
    try:
        assert equilibrium(game, steps=80).value == pytest.approx(6, rel=1e-9)
    except NumericalError:
        assert unit != 1


@pytest.mark.parametrize("seed", range(3))
def test_a_badly_scaled_linear_programme_as_its_lagrangian(seed):
    random = np.random.default_rng(seed)
    A, b, c = random.random((8, 12)), random.random(8), random.random(12)
    right = linprog(c, -A, -b).fun
    across, down = 10 ** random.uniform(-5, 5, 12), 10 ** random.uniform(-5, 5, 8)
    A, b, c = map(torch.from_numpy, (down[:, None] * A * across, down * b, c * across))
    game = dmd.Game(lambda x, y: c @ x + y @ (b - A @ x), dmd.Orthant(12), dmd.Orthant(8))
    found = equilibrium(game)
    assert found.value == pytest.approx(right, rel=1e-10)
    assert found.unique == (True, True)


SQUARE = dmd.Box([-1, -1], 2)


@pytest.mark.parametrize(
    ("cost", "x", "unique"),
    [
        (lambda x: (x.sum() - 1) ** 2, SQUARE, False),
        (lambda x: (x.sum() - 1) ** 2, dmd.Reals(2), False),
        (lambda x: (x.sum() - 1) ** 2, dmd.Orthant(2), False),
        (lambda x: (x.sum() - 1) ** 2, dmd.Ball([0, 0], 3.0), False),
        (lambda x: (x.sum() - 1) ** 2, OwnBox(2, 3.0), False),
        (lambda x: (1e9 * x.sum() - 1) ** 2, dmd.Orthant(2), False),
        (lambda x: (x.sum() - 4) ** 2, SQUARE, True),
        (lambda x: x[0], SQUARE, False),
        (lambda x: x.sum(), SQUARE, True),
        (lambda x: x.sum(), dmd.Ball([0, 0], 3.0), True),
        (lambda x: x[0] ** 2, dmd.Box([-1, 1], [2, 1]), True),
        (lambda x: x @ x, dmd.Orthant(2), True),
        (lambda x: (1 - x).relu().square().sum(), SQUARE, False),
        (lambda x: x[0, 0] + x[1, 1], dmd.Spectrahedron(3), True),
        (lambda x: x[0, 0], dmd.Spectrahedron(3), False),
    ],
)
def test_the_reference_knows_whether_it_is_the_only_one(cost, x, unique):
    assert equilibrium(dmd.Game(lambda x, _: cost(x), x, NOBODY)).unique == (unique, True)


@pytest.mark.parametrize(("weights", "unique"), [([1, 1], False), ([1, 2], True)])
def test_a_lasso_with_one_feature_twice(weights, unique):
    game = dmd.Game(
        lambda x, _: (x.sum() - 3) ** 2, dmd.Reals(2), NOBODY, x_penalty=dmd.L1(weights)
    )
    found = equilibrium(game)
    assert (found.value, found.unique[0]) == (pytest.approx(2.75, abs=1e-12), unique)


def test_correlated_features_on_a_set_without_constraints():
    features = TREND[0] - torch.tensor([1900, 0])
    found = equilibrium(least_squares(features, TREND[1], OwnBox(2, 100.0)))
    assert found.value == pytest.approx(least_residual(*TREND), rel=1e-9)
    assert found.unique == (True, True)


def test_an_objective_without_second_derivatives():
    weights = torch.tensor([1, 1e6], dtype=torch.float64)
    game = dmd.Game(lambda x, _: weights @ Outside.apply(x), SQUARE, NOBODY)
    assert equilibrium(game, steps=50).x.tolist() == pytest.approx([0.3, 0.3], abs=1e-6)


def test_a_game_too_large_for_a_matrix():
    target = torch.linspace(-2, 2, 2500, dtype=torch.float64)
    cube = dmd.Box([-1] * 2500, 1)
    game = dmd.Game(lambda x, _: (x - target).square().sum(), cube, NOBODY, convex=True)
    torch.testing.assert_close(equilibrium(game).x, target.clamp(-1, 1))


def test_constraints_that_contradict_each_other_have_no_reference():
    game = dmd.Game(lambda x, y: x @ x + y[0] * (3 - x[0]), SQUARE, dmd.Orthant(1))
    with pytest.raises(NumericalError, match="no saddle point"):
        equilibrium(game, steps=30)
