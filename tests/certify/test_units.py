"""`converged` means that the value is right, whatever the units of the coordinates."""

import functools
import warnings

import numpy as np
import pytest
import torch
from scipy import optimize
from torch.nn.functional import softplus

import dmdtorch as dmd
from dmdtorch.problem.placed import PlacedGame
from dmdtorch.run.observer import Observer
from dmdtorch.run.settings import Settings

TOL, ALONE = 1e-7, dmd.Simplex(1)
tensor = functools.partial(torch.as_tensor, dtype=torch.float64)

# Each of these gives U in natural units, the kinds of sets, an equilibrium, and an L1 weight.


def least_squares(rng):
    rows, targets = rng.normal(size=(8, 2)), rng.normal(size=8)
    rows = np.c_[rows, rows.sum(1)]  # Collinear, so the answer is not unique.
    a, b, best = tensor(rows), tensor(targets), np.linalg.lstsq(rows, targets)[0]
    return lambda u, v: (a @ u - b).square().mean(), (dmd.Reals, dmd.Simplex), (best, [1]), 0


def logistic(rng):
    rows, best = rng.normal(size=(12, 3)), np.zeros(3)
    for _ in range(20):
        p = 1 / (1 + np.exp(-rows @ best))
        best -= np.linalg.solve((rows.T * p * (1 - p)) @ rows + np.eye(3), rows.T @ p + best)
    a = tensor(rows)
    return lambda u, v: softplus(a @ u).sum() + u @ u / 2, (dmd.Reals, dmd.Simplex), (best, [1]), 0


def nonnegative(rng):
    rows, targets = rng.normal(size=(8, 3)), rng.normal(size=8)
    a, b, best = tensor(rows), tensor(targets), optimize.nnls(rows, targets)[0]
    return lambda u, v: (a @ u - b).square().mean(), (dmd.Orthant, dmd.Simplex), (best, [1]), 0


def lasso(rng):
    centre = rng.normal(size=3)
    c, best = tensor(centre), centre - centre.clip(-0.5, 0.5)
    return lambda u, v: (u - c).square().sum() / 2, (dmd.Reals, dmd.Simplex), (best, [1]), 0.5


def lagrangian(rng, curvature=1):
    """Built from its optimality conditions, with a slack constraint and an unused variable."""
    rows, best, prices = rng.normal(size=(3, 3)), np.array([1, 2, 0]), np.array([2, 0, 1])
    limits, costs = rows @ best + (prices == 0), (best == 0) - prices @ rows - curvature * best
    a, b, c = map(tensor, (rows, limits, costs))

    def cost(u, v):
        return c @ u + curvature * u @ u / 2 + v @ (a @ u - b)

    return cost, (dmd.Orthant, dmd.Orthant), (best, prices), 0


def linear_program(rng):
    return lagrangian(rng, curvature=0)


def medians(rng):
    data = rng.normal(size=(5, 2))
    a, best = tensor(data), np.median(data, 0)
    return lambda u, v: (u - a).abs().mean(), (dmd.Reals, dmd.Simplex), (best, [1]), 0


SMOOTH = [least_squares, logistic, nonnegative, lasso, lagrangian, linear_program]


def rescaled(problem, seed):
    """The game with a unit for each coordinate, its value, and its equilibrium.

    With an odd seed the teams change places.
    """
    rng = np.random.default_rng(seed)
    cost, kinds, best, weight = problem(rng)
    best = [tensor(point) for point in best]
    a, b = (
        tensor(10 ** rng.uniform(-12, 12, len(point)) if kind is not dmd.Simplex else [1])
        for kind, point in zip(kinds, best, strict=True)
    )
    first, second = kinds[0](len(a)), kinds[1](len(b))
    penalty = dmd.L1(weight / a) if weight else None
    value, answer = float(cost(*best) + weight * best[0].abs().sum()), [a * best[0], b * best[1]]
    if seed % 2:
        game = dmd.Game(
            lambda y, x: -cost(x / a, y / b), second, first, y_penalty=penalty, convex=True
        )
        return game, -value, answer[::-1]
    game = dmd.Game(lambda x, y: cost(x / a, y / b), first, second, x_penalty=penalty, convex=True)
    return game, value, answer


def observe(game, *pairs, tol=TOL, final=False, dtype=torch.float64):
    """The observer of a run whose estimates are these pairs, from round 1 on."""
    placed = PlacedGame(game, (1, 1), (game.x, game.y), torch.empty(0, dtype=dtype))
    observer = Observer(placed, Settings(tol=tol, dtype=dtype))
    for k, pair in enumerate(pairs, 1):
        estimates = [[tensor(point, dtype=dtype)[None]] * 2 for point in pair]
        observer.history.append(observer.measure(placed, k, estimates))
    if final:
        observer.measure(placed, k, estimates, final=True)
    return observer


def solve(game, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dmd.errors.DmdWarning)
        return dmd.solve(game, **{"tol": TOL} | settings)


@pytest.mark.parametrize("problem", [*SMOOTH, medians])
def test_a_right_answer_is_accepted_at_once_and_a_wrong_one_is_not(problem):
    for seed in range(4):
        game, value, answer = rescaled(problem, seed)
        kinked = problem is medians  # Only the closing measurement spends many tangents so soon.
        assert observe(game, answer, final=kinked).converged(TOL)
        # The slopes of the large coordinates are tiny, wherever those are.
        wrong = observe(game, [point.where(point.abs() < 1e3, 0) for point in answer], final=kinked)
        assert not wrong.converged(TOL) or abs(wrong.best.value - value) <= TOL


@pytest.mark.parametrize(
    ("settings", "problems", "fewest"),
    [
        ({"algorithm": "newton", "steps": 40}, 2 * SMOOTH, 12),
        ({"algorithm": "tracking", "steps": 200, "engine": "eager"}, [*SMOOTH[:5], medians], 3),
        ({"algorithm": "extragradient", "steps": 20, "engine": "eager"}, [*SMOOTH, medians], 0),
    ],
    ids=["newton", "tracking", "extragradient"],
)
def test_no_run_converges_to_a_wrong_value(settings, problems, fewest):
    converged = 0
    for seed, problem in enumerate(problems):
        game, value, _ = rescaled(problem, seed + seed // len(SMOOTH))
        result = solve(game, tol=1e-3, **settings)
        assert not result.converged or max(result.gap, abs(result.value - value)) <= 1e-3
        converged += result.converged
    assert converged >= fewest


FAR = dmd.Game(lambda x, y: (x / 1e12 - 1).square().sum(), dmd.Reals(1), ALONE)


@pytest.mark.parametrize("algorithm", ["mirror_descent", "extragradient"])
def test_a_run_that_hardly_leaves_its_start_says_why_it_has_not_converged(algorithm):
    result = solve(FAR, algorithm=algorithm, lr=1, steps=20, engine="eager")
    assert (result.converged, result.steps) == (False, 20)
    assert "lies beyond" in result.shortfall
    assert min(row["gap/last"] for row in result.history) >= result.value > 0.99


@pytest.mark.parametrize("tol", [1e-9, 1e-13])
def test_a_start_with_a_small_local_gap_gives_way_to_a_better_answer(tol):
    observer = observe(FAR, ([0], [1]), ([0.9e12], [1]), tol=tol, final=True)
    assert observer.best.round == 2
    assert observer.best.gap >= observer.best.value == pytest.approx(0.01)


def test_a_claim_in_an_older_checkpoint_is_examined_on_resuming():
    observer = observe(FAR, ([0], [1]))
    state = observer.state_dict()
    del state["best_audit"], state["referee"]["verdict"], state["referee"]["audited_round"]
    state["best"]["gap"] = 2e-12
    observer.load_state_dict(state, tensor([]))
    assert not observer.meets(TOL, every_agent=False)


def test_a_slope_that_is_lost_in_rounding_is_followed_along_a_flat_valley():
    narrow = tensor([[1, 1], [1e-7, -1e-7]])
    game = dmd.Game(lambda x, y: (narrow @ x - 1).square().sum(), dmd.Reals(2), ALONE, convex=True)
    right, wrong = ([torch.linalg.solve(narrow, tensor([1, fit])), [1]] for fit in (1, 0.99))
    assert observe(game, right).converged(TOL)
    assert not observe(game, wrong).converged(TOL)


def test_a_constraint_must_be_met_even_if_its_multiplier_is_zero():
    game = dmd.Game(lambda x, y: y @ (1 - x), dmd.Reals(1), dmd.Orthant(1))
    assert not observe(game, ([0.99], [0])).converged(TOL)
    assert observe(game, ([1.01], [0])).converged(TOL)


@pytest.mark.parametrize(
    "region",
    [
        dmd.Polytope(A_ub=[[1e-12, -1]], b_ub=[0], low=0),
        dmd.Product(dmd.Orthant(1), dmd.Box(0, 5)),
    ],
    ids=["polytope", "product"],
)
def test_other_unbounded_sets(region):
    game = dmd.Game(lambda x, y: (x[0] / 1e12 - 1) ** 2 + (x[1] - 2) ** 2, region, ALONE)
    assert observe(game, ([1e12, 2], [1])).converged(TOL)
    assert not observe(game, ([1, 2], [1])).converged(TOL)


def test_a_game_too_large_for_a_matrix():
    units = tensor(10 ** np.random.default_rng(0).uniform(-12, 12, 1500))

    def cost(x, y):
        miss = x / units - 1
        return miss.square().mean() + miss.diff().square().mean()

    game = dmd.Game(cost, dmd.Reals(len(units)), ALONE, convex=True)
    assert observe(game, (units * (1 + 1e-10), [1])).converged(TOL)
    assert not observe(game, (units.where(units < 1e11, 0), [1])).converged(TOL)


@pytest.mark.filterwarnings("ignore:the objective runs one agent at a time")
def test_an_opaque_objective_in_single_precision():
    def cost(x, y):
        return (x[0] / 1e9 - 1) ** 2 if x[0].item() < 1e9 else 2 * (x[0] / 1e9 - 1) ** 2

    game = dmd.Game(cost, dmd.Reals(1), ALONE, convex=True)
    single = {"tol": 1e-5, "dtype": torch.float32}
    assert observe(game, ([1e9 + 100], [1]), **single).converged(1e-5)
    assert not observe(game, ([1], [1]), **single).converged(1e-5)


@pytest.mark.parametrize(
    ("degree", "origin", "span"), [(2, 1.7e9, 3600), (2, 5.4e6, 10), (3, 738_000, 30), (4, 2015, 9)]
)
@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_valley_too_flat_for_float64_is_not_taken_for_its_floor(degree, origin, span, noise):
    """A polynomial in raw dates. Its best fit leaves only the noise, far below Newton's."""
    shape = np.linspace(-2, 2, 30) ** degree + np.random.default_rng(0).normal(0, noise, 30)
    rows, targets = tensor(np.vander(origin + np.linspace(0, span, 30), degree + 1)), tensor(shape)
    game = dmd.Game(lambda w, _: (rows @ w - targets).square().mean(), dmd.Reals(degree + 1), ALONE)
    with pytest.warns(dmd.errors.DmdWarning, match="not converged"):
        result = dmd.train(game, algorithm="newton", tol=1e-6, steps=3, track=0)
    assert result.value > 0.5


@pytest.mark.parametrize("seed", range(2))
def test_an_entropy_whose_answer_is_a_hair_inside_its_bounds_is_recognised(seed):
    """Entropic transport, against Sinkhorn's iteration. Its multipliers are not unique."""
    rng = np.random.default_rng(seed)
    costs, (supply, demand) = rng.uniform(0, 45, (9, 9)), 1e4 * rng.dirichlet([2] * 9, 2)
    across = np.ones(9)
    for _ in range(20_000):
        down = supply / (np.exp(-costs) @ across)
        across = demand / (down @ np.exp(-costs))
    value = supply @ np.log(down) + demand @ np.log(across)
    prices, needs = tensor(costs), tensor(np.r_[supply, demand])

    def cost(plan, y):
        shipped = torch.cat([plan.sum(1), plan.sum(0)])
        return (prices * plan + torch.xlogy(plan, plan)).sum() + y @ (shipped - needs)

    result = dmd.solve(
        dmd.Game(cost, dmd.Orthant((9, 9)), dmd.Reals(18)), tol=1e-9 * value, steps=30
    )
    assert result.converged
    assert result.value == pytest.approx(value, rel=1e-8)
