"""Proximal steps and their certificates, against SciPy's general solver."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from torch.testing import assert_close

import dmdtorch as dmd
from dmdtorch.errors import InputError


class ElasticNet(dmd.Penalty):
    separable = True

    def value(self, point):
        return 0.3 * point.abs() + point.square() / 2

    def prox(self, point, steps):
        return point.sign() * (point.abs() - 0.3 * steps).clamp_min(0) / (1 + steps)


class Length(dmd.Penalty):
    def value(self, point):
        return 0.3 * point.norm(dim=-1)

    def prox(self, point, steps):
        return point * (1 - 0.3 * steps / point.norm(dim=-1, keepdim=True).clamp_min(1e-30)).relu()


CENTER = np.array([0.5, -0.2, 0.0, 0.1])
ROUND = {"type": "ineq", "fun": lambda x: 1 - (x - CENTER) @ (x - CENTER)}
BUDGET = {"type": "eq", "fun": lambda x: x.sum() - 1}
# Each set, with its bounds and its other constraint as SciPy takes them.
SETS = {
    "box": (dmd.Box([-1] * 4, 2), [(-1, 2)] * 4, None),
    "ball": (dmd.Ball(CENTER, 1), [(-9, 9)] * 4, ROUND),
    "simplex": (dmd.Simplex(4, mirror="euclidean"), [(0, 1)] * 4, BUDGET),
    "capped": (dmd.CappedSimplex(4, 0.4), [(0, 0.4)] * 4, BUDGET),
    "product": (
        dmd.Product(dmd.Box(-1, 2), dmd.Simplex(3, mirror="euclidean")),
        [(-1, 2), *[(0, 1)] * 3],
        {"type": "eq", "fun": lambda x: x[1:].sum() - 1},
    ),
}
WEIGHTS = np.array([0.0, 0.3, 1.0, 0.6])
# Each penalty, as a smooth function of x and |x|.
PENALTIES = {
    "L1": (dmd.L1(WEIGHTS), lambda x, sizes: WEIGHTS @ sizes),
    "elastic": (ElasticNet(), lambda x, sizes: 0.3 * sizes.sum() + x @ x / 2),
    "length": (Length(), lambda x, sizes: 0.3 * np.sqrt(x @ x)),
}
PAIRS = [(name, term) for name in SETS for term in ("L1", "elastic")] + [("ball", "length")]


def least(name, term, cost):
    """SLSQP on the positive and negative parts of x, in which the penalties are smooth."""
    geometry, bounds, constraint = SETS[name]
    start = geometry.start().numpy()
    found = minimize(
        lambda z: cost(z[:4] - z[4:]) + PENALTIES[term][1](z[:4] - z[4:], z[:4] + z[4:]),
        np.r_[start.clip(0), (-start).clip(0)],
        method="SLSQP",
        bounds=[(0, high) for _, high in bounds] + [(0, -low) for low, _ in bounds],
        constraints=[constraint | {"fun": lambda z: constraint["fun"](z[:4] - z[4:])}]
        if constraint
        else [],
        tol=1e-13,
    )
    return found.x[:4] - found.x[4:], found.fun


@pytest.mark.parametrize(("name", "term"), PAIRS)
def test_the_step_and_the_gain_are_those_of_a_general_solver(name, term):
    geometry = SETS[name][0].penalised(PENALTIES[term][0])
    points = geometry.sample(3, torch.Generator().manual_seed(0))
    gradients, steps = (
        torch.randn_like(points),
        geometry.fit_steps(0.2 + 3 * torch.rand_like(points)),
    )
    moved, gains = (
        geometry.scaled_step(points, gradients, steps),
        geometry.linear_gain(points, gradients),
    )
    for i, (p, g, s) in enumerate(
        zip(points.numpy(), gradients.numpy(), steps.numpy(), strict=True)
    ):
        best = least(name, term, lambda x, p=p, g=g, s=s: g @ x + ((x - p) ** 2 / s).sum() / 2)[0]
        np.testing.assert_allclose(moved[i], best, atol=1e-5)
        assert (moved[i][np.abs(best) < 1e-9] == 0).all()
        floor = least(name, term, lambda x, g=g: g @ x)[1]
        cost = g @ p + float(geometry.penalty(points[i]))
        assert float(gains[i]) == pytest.approx(cost - floor, abs=1e-7)


@pytest.mark.parametrize(("name", "term"), PAIRS)
def test_steps_far_apart_end_where_nothing_is_gained(name, term):
    geometry = SETS[name][0].penalised(PENALTIES[term][0])
    points = geometry.sample(40, torch.Generator().manual_seed(0))
    gradients = torch.randn_like(points)
    steps = geometry.fit_steps(10 ** (16 * torch.rand_like(points) - 4))
    moved = geometry.scaled_step(points, gradients, steps)
    assert_close(geometry.project(moved), moved, atol=1e-14, rtol=0)
    assert geometry.linear_gain(moved, gradients + (moved - points) / steps).max() < 1e-10


@pytest.mark.parametrize("term", PENALTIES)
def test_on_all_of_space_the_gain_is_zero_only_at_the_minimum(term):
    geometry = dmd.Reals(4).penalised(PENALTIES[term][0])
    target = torch.tensor([2.0, -0.1, 0.5, -3.0]).double()
    best = geometry.step(target, torch.zeros_like(target), 1.0)
    assert geometry.linear_gain(best, best - target) < 1e-14
    near = best + 1e-6 * torch.eye(4)
    assert geometry.linear_gain(near, near - target).min() > 1e-14


def test_l1_with_the_entropy_is_the_step_with_a_steeper_gradient():
    geometry = dmd.Simplex(2).penalised(dmd.L1([0, np.log(3)]))
    moved = geometry.step(geometry.start(), torch.zeros(2).double(), 1.0)
    assert moved.tolist() == pytest.approx([0.75, 0.25])


def test_a_product_may_hold_a_set_that_takes_no_penalty():
    both = dmd.Product(dmd.Spectrahedron(2), dmd.Reals(1)).penalised(dmd.L1([0, 0, 0, 0, 2]))
    moved = both.step(torch.tensor([1.0, 0, 0, 0, 3]), torch.zeros(5), 0.5)
    assert moved.tolist() == pytest.approx([1, 0, 0, 0, 2])


class Summed(ElasticNet):
    def value(self, point):
        return super().value(point).sum(-1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dmd.L1(-1), "zero or positive"),
        (lambda: dmd.Reals(3).penalised(dmd.L1([1, 2])), r"shape \(2,\)"),
        (lambda: dmd.Reals(3).penalised(0.2), "must be L1"),
        (lambda: dmd.Reals(3).penalised(Summed()), "a term for each coordinate"),
        (lambda: dmd.Reals(3).penalised(dmd.L1()).penalised(dmd.L1()), "already"),
        (lambda: dmd.Product(dmd.Reals(3).penalised(dmd.L1())), "whole product"),
        (lambda: dmd.Spectrahedron(2).penalised(dmd.L1()), "no exact proximal step"),
        (lambda: dmd.Orthant(2).penalised(Length()), "no exact proximal step"),
        (lambda: dmd.Simplex(2).penalised(Length()), "no exact proximal step"),
        (lambda: dmd.Polytope(low=[0, 0]).penalised(ElasticNet()), "no exact proximal step"),
        (lambda: dmd.Simplex(2, mirror="entropy").penalised(ElasticNet()), "euclidean"),
    ],
)
def test_penalties_with_no_exact_step_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
