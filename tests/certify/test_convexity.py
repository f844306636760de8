"""Games that are not convex-concave get no certificate, and those that are get no false alarm."""

import numpy as np
import pytest
import torch
from torch.nn.functional import softplus

import dmdtorch as dmd
from dmdtorch.certify import checks
from dmdtorch.certify.gap import Certifier, central
from dmdtorch.errors import DmdWarning

ALONE = dmd.Simplex(1)


def cube(size, half):
    return dmd.Box([-half] * size, half)


def planted(seed, size, depth=None):
    """A quadratic with one concave direction at random, for either team and on any kind of set."""
    rng = np.random.default_rng(seed)
    own = [cube(size, 1), dmd.Ball([0] * size, 50), dmd.Simplex(size), dmd.Reals(size)][seed % 4]
    spanning = rng.normal(size=(size, size))
    spanning[:, 0] -= spanning[:, 0].mean()
    axes = np.linalg.qr(spanning)[0]
    curvatures = np.r_[-(depth or 10 ** rng.uniform(-3, 0)), 10 ** rng.uniform(-1, 1, size - 1)]
    units = 10 ** rng.uniform(-3, 3, size) if seed % 4 == 0 else np.ones(size)
    matrix = torch.tensor(units[:, None] * (axes * curvatures @ axes.T) * units)
    if seed % 3:
        return dmd.Game(lambda x, y: x @ matrix @ x + x[0] * y[0] - y @ y, own, cube(2, 1))
    return dmd.Game(lambda x, y: x @ x + x[0] * y[0] - y @ matrix @ y, cube(2, 1), own)


@pytest.mark.parametrize("seed", range(20))
def test_a_planted_concave_direction_is_found(seed):
    size = [2, 10, 30, 64, 100][seed % 5]
    assert checks.examine(central(planted(seed, size))).convexity == "violated"


@pytest.mark.parametrize("seed", [1, 2])
def test_lanczos_finds_it_where_the_hessian_is_too_large(seed):
    assert checks.examine(central(planted(seed, 400, depth=0.1))).convexity == "violated"


RNG = np.random.default_rng(0)
NORMAL = torch.tensor(RNG.normal(size=30)) / 30**0.5
ROWS = torch.tensor(RNG.normal(size=(40, 6)))
DOLLARS = ROWS[:4] * torch.logspace(-2, 6, 6)
SINGLE = (lambda factor: (factor @ factor.T).double())(
    torch.tensor(RNG.normal(size=(60, 3))).float()
)


def well(t):
    return (t**4 - t**2).sum()


DENTED = {
    "double well": (lambda x, y: well(x), cube(4, 1e6), ALONE),
    "one well of many": (lambda x, y: well(x[:1] - 3) + x[1:] @ x[1:], cube(30, 100), ALONE),
    "slanted well": (lambda x, y: well(x @ NORMAL - 3) + 0.1 * x @ x, cube(30, 100), ALONE),
    "concave kink": (lambda x, y: x @ x - 0.1 * (x @ NORMAL - 0.1).abs(), cube(30, 1), ALONE),
    "far out": (
        lambda x, y: (x / 50).cosh().sum() - 2 * x.square().log1p().sum() ** 0.5,
        dmd.Reals(2),
        ALONE,
    ),
    "against one rival": (
        lambda x, y: (y[1:].sum() - 0.1 * y[0]) * x @ x,
        cube(3, 1),
        dmd.Simplex(4),
    ),
    "step": (lambda x, y: x @ x - (x[0] > 0.5) * 1.0, cube(2, 1), ALONE),
}

HONEST = {
    "overflow": (lambda x, y: ((ROWS @ x).exp() - ROWS @ x).mean(), cube(6, 100), ALONE),
    "unbounded overflow": (
        lambda x, y: (ROWS @ x).exp().view(4, -1).mean(1) @ y,
        dmd.Reals(6),
        dmd.Simplex(4),
    ),
    "dollars of low rank": (
        lambda x, y: (DOLLARS @ x - 1e5).square() @ y,
        dmd.Reals(6),
        dmd.Simplex(4),
    ),
    "entries of 1e9": (
        lambda x, y: x @ (ROWS[:6] + 1e9 * ROWS[6:12].sign()) @ y,
        dmd.Simplex(6),
        dmd.Simplex(6),
    ),
    "cancellation": (
        lambda x, y: (x * x - 2e9 * x + 1e18).sum(),
        dmd.Box([1e9 - 9] * 2, 1e9 + 9),
        ALONE,
    ),
    "hidden constant": (lambda x, y: (x @ x + 1e10) - 1e10, cube(3, 1), ALONE),
    "float32 matrix": (lambda x, y: x @ SINGLE @ x, cube(60, 1), ALONE),
    "float32 inside": (
        lambda x, y: (x[0].float() + 3 * x[1].float() - 1).square(),
        cube(6, 5),
        ALONE,
    ),
    "softplus": (lambda x, y: (softplus(x) - x * y).sum(), cube(2, 100), dmd.Box([0, 0], 1)),
    "naive logistic": (lambda x, y: -(1 - (ROWS @ x).sigmoid()).log().mean(), cube(6, 10), ALONE),
    "guarded logarithm": (
        lambda x, y: -x.clamp_min(1e-8).log() @ y,
        dmd.Simplex(5),
        dmd.Simplex(5),
    ),
    "convex only on the set": (
        lambda x, y: -(x.sum() ** 2) + (x * x.log()).sum(),
        dmd.Simplex(5),
        ALONE,
    ),
    "norms": (
        lambda x, y: (ROWS @ x).abs().max() + x.norm() - y.norm(p=1),
        dmd.Ball([0] * 6, 3),
        cube(3, 1),
    ),
    "undefined in part": (lambda x, y: (x - x.log()).sum(), dmd.Reals(2), ALONE),
    "quotient": (lambda x, y: (y / x).sum(), dmd.Orthant(3), dmd.Simplex(3)),
    "log determinant": (
        lambda x, y: -torch.linalg.cholesky(x).diagonal().log().sum(),
        dmd.Spectrahedron(3),
        ALONE,
    ),
}


def test_a_polytope_is_searched_within_its_equalities():
    plane = dmd.Polytope(A_eq=[[1, 1, 0]], b_eq=[1], low=0, high=1)
    for sign, verdict in ((1, "tested"), (-1, "violated")):
        game = dmd.Game(lambda x, y, s=sign: x[2] ** 2 - s * x[0] * x[1], plane, ALONE)
        assert checks.examine(central(game)).convexity == verdict


@pytest.mark.parametrize("name", DENTED)
def test_a_dent_is_found_at_any_scale(name):
    assert checks.examine(central(dmd.Game(*DENTED[name]))).convexity == "violated"


@pytest.mark.parametrize("name", HONEST)
def test_an_honest_game_raises_no_alarm_however_it_is_scaled(name):
    placed = central(dmd.Game(*HONEST[name]))
    assert checks.examine(placed) == ("tested", [])
    assert Certifier(placed).violation(*placed.game.starts, thorough=True) is None


def test_a_dent_that_shows_only_at_the_answer_voids_the_claim():
    def objective(x, y):
        return (x - 0.7).square().sum() * 50 + (-1e3 * (x - 0.7).square().sum()).exp() * 0.2

    game = dmd.Game(objective, cube(6, 1), ALONE)
    with pytest.warns(DmdWarning, match="not convex in x"):
        result = dmd.train(game, steps=100, lr=1e-3, schedule="constant", track=1, engine="eager")
    assert "gap/last" in result.history[0]
    assert (result.gap_kind, result.convexity) == ("stationarity", "violated")
    assert result.regret_kind["team1"] == "not tracked"


def test_a_failing_tangent_voids_even_a_declared_claim():
    game = dmd.Game(lambda x, y: -x @ x, cube(2, 1), ALONE, convex=True)
    with pytest.warns(DmdWarning, match="wrong side"):
        assert dmd.solve(game, engine="eager").gap_kind == "stationarity"


@pytest.mark.parametrize(
    ("convex", "known"), [(None, "tested"), (True, "declared"), (False, "violated")]
)
def test_the_result_says_how_convexity_is_known(convex, known):
    game = dmd.Game(lambda x, y: x @ x, cube(2, 1), ALONE, convex=convex)
    assert dmd.train(game, steps=1, track=0).convexity == known


def test_a_built_in_game_is_not_searched(monkeypatch):
    monkeypatch.setattr(checks, "Prober", None)
    assert dmd.train(dmd.games.power_alloc(), steps=1, track=0).convexity == "construction"


@pytest.mark.parametrize("seed", [1, 23, 27, 41])
def test_a_slope_that_is_only_rounding_raises_no_alarm(seed):
    """At the answer of a linear programme, each multiplier's slope is a constraint's residual."""
    generator = torch.Generator().manual_seed(seed)
    rows = torch.randn(10, 24, generator=generator).double()
    costs, plan = torch.rand(2, 24, generator=generator).double()
    needs = rows @ plan
    game = dmd.Game(lambda x, y: costs @ x + y @ (needs - rows @ x), dmd.Orthant(24), dmd.Reals(10))
    assert dmd.solve(game).convexity == "tested"


def test_a_backward_pass_that_loses_digits_far_out_raises_no_alarm():
    """Cox's partial likelihood on raw features, written in two ways."""
    from sklearn.datasets import load_diabetes

    features, times = load_diabetes(return_X_y=True, scaled=False)
    rows, at_risk = features[(-times[:60]).argsort()].reshape(3, 20, 10), torch.ones(20, 20).tril()
    forms = [lambda fit: fit.logcumsumexp(0), lambda fit: (fit + at_risk.log()).logsumexp(1)]
    first, second = (
        dmd.solve(
            dmd.Game(
                lambda w, _, a, f=form: (f(a @ w) - a @ w).mean(),
                dmd.Reals(10),
                dmd.Simplex(1),
                rows,
            )
        )
        for form in forms
    )
    assert first.convexity == "tested"
    assert first.value == pytest.approx(second.value, abs=1e-9)


@pytest.mark.parametrize("slope", [1e6, 1e9])
def test_a_steep_slope_hides_no_concavity(slope):
    game = dmd.Game(lambda x, _: slope * x.sum() - x @ x, dmd.Box([-1, -1], 1), dmd.Simplex(1))
    with pytest.warns(dmd.errors.DmdWarning, match="not convex in x"):
        assert dmd.train(game, steps=1).convexity == "violated"
