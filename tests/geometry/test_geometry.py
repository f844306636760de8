"""One property suite for every set. A new geometry joins by adding a line to GEOMETRIES."""

import by_hand
import numpy as np
import pytest
import torch
from torch.testing import assert_close

from dmdtorch import (
    L1,
    Ball,
    Box,
    CappedSimplex,
    Geometry,
    ModuleWeights,
    Orthant,
    Polytope,
    Product,
    Reals,
    Simplex,
    Spectrahedron,
)
from dmdtorch.errors import InputError

GEOMETRIES = {
    "entropy": Simplex(5),
    "entropy budget": Simplex(4, total=20.0),
    "euclidean": Simplex(5, mirror="euclidean"),
    "euclidean budget": Simplex(7, total=0.3, mirror="euclidean"),
    "one action": Simplex(1),
    "box": Box([-1, 0, 2], [1, 5, 2]),
    "matrix box": Box(torch.zeros(2, 3), 1),
    "ball": Ball([1, -2, 0.5], 2),
    "matrix ball": Ball(torch.ones(2, 2), 0.1),
    "product": Product(Simplex(3), Box(torch.zeros(2, 2), 3), Ball([0, 0], 1)),
    "weights": ModuleWeights(torch.nn.Linear(2, 2), 3),
    "reals": Reals((2, 2)),
    "orthant": Orthant(3),
    "half-open box": Box([-np.inf, 2, -np.inf], [1, np.inf, np.inf]),
    "capped": CappedSimplex(7, cap=0.5, total=1.7),
    "whole caps": CappedSimplex(6, cap=1 / 3),
    "all at the cap": CappedSimplex(49, cap=1 / 49),
    "spectrahedron": Spectrahedron(4, trace=2.0),
    "polytope": Polytope([[1, 2, 0, -1]], [1], [[1, 1, 1, 1]], [1], low=[0, -1, 0, -1]),
    "open polytope": Polytope([[1, -1, 0], [-1, -2, 1]], [1, 0]),
    "product of new sets": Product(Spectrahedron(2), Orthant(1), CappedSimplex(3, 0.6)),
}


@pytest.fixture(params=GEOMETRIES.values(), ids=GEOMETRIES)
def geometry(request):
    return request.param


def draw(geometry, seed):
    return geometry.sample(50, torch.Generator().manual_seed(seed))


def test_steps_stay_in_the_set(geometry):
    points = draw(geometry, 0)
    assert geometry.contains(points).all()
    assert geometry.contains(geometry.start())
    assert (geometry.extent() > 0).all()
    for scale in (1e-3, 1.0, 1e6, 1e200):
        assert geometry.contains(geometry.step(points, scale * torch.randn_like(points), 1.0)).all()


def test_the_step_meets_its_optimality_condition_over_the_whole_set(geometry):
    points = draw(geometry, 0)
    gradient = torch.randn_like(points)
    moved = geometry.step(points, gradient, 0.7)
    slope = 0.7 * gradient + geometry.mirror_gradient(moved) - geometry.mirror_gradient(points)
    assert geometry.inner(slope, geometry.linear_minimizer(slope) - moved).min() > -1e-12
    assert geometry.linear_gain(moved, slope).max() < 1e-12


def test_the_scaled_step_meets_its_optimality_condition(geometry):
    geometry = geometry.with_mirror("euclidean")
    points = draw(geometry, 0)
    gradient = torch.randn_like(points)
    wanted = 10 ** (16 * torch.rand_like(points) - 2)
    steps = geometry.fit_steps(wanted)
    assert (steps <= wanted).all()
    moved = geometry.scaled_step(points, gradient, steps)
    sizes = moved.abs().amax(geometry.axes).clamp_min(1)
    assert geometry.contains(moved).all()
    assert (geometry.linear_gain(moved, gradient + (moved - points) / steps) < 1e-12 * sizes).all()


def test_the_gain_is_what_the_linear_minimiser_gains(geometry):
    # On an unbounded set both look within the same window only from the start.
    points = draw(geometry, 0) if geometry.bounded else geometry.start().expand(50, *geometry.shape)
    gradient = torch.randn_like(points)
    gains = geometry.inner(gradient, points - geometry.linear_minimizer(gradient))
    assert_close(geometry.linear_gain(points, gradient), gains, atol=1e-12, rtol=0)
    assert torch.equal(geometry.penalty(points), torch.zeros_like(gains))


def test_retracting_keeps_the_points_inside_and_brings_in_the_rest(geometry):
    points = draw(geometry, 0)
    assert_close(geometry.retract(points), points, atol=1e-13, rtol=0)
    assert geometry.contains(geometry.retract(points + 10 * torch.randn_like(points))).all()


def test_the_tangent_keeps_every_move_within_the_set(geometry):
    moves, vectors = draw(geometry, 0) - draw(geometry, 1), torch.randn_like(draw(geometry, 0))
    assert_close(geometry.inner(geometry.tangent(vectors), moves), geometry.inner(vectors, moves))


@pytest.mark.parametrize("weight", [None, 0.3], ids=["plain", "L1"])
def test_derivatives_of_the_step_match_differences(geometry, weight):
    geometry = geometry.with_mirror("euclidean")
    if weight:
        # A spectrahedron takes only a weight of 0.
        geometry = geometry.penalised(L1(weight * ("Spectrahedron" not in repr(geometry))))
    points = draw(geometry, 0)[:4]
    gradient, lengths = torch.randn_like(points), 0.3 + torch.rand_like(points)
    inputs, probe = (points, gradient, lengths), torch.randn_like(points)

    def score(point, gradient, lengths, probe):
        moved = geometry.scaled_step(point, gradient, geometry.fit_steps(lengths))
        return ((moved + geometry.project(point - gradient)) * probe).sum()

    leaves = [tensor.clone().requires_grad_() for tensor in inputs]
    slopes = torch.autograd.grad(score(*leaves, probe), leaves)
    assert_close(torch.vmap(torch.func.grad(score, (0, 1, 2)))(*inputs, probe), slopes)
    moves = [1e-6 * torch.randn_like(points) for _ in inputs]
    ahead, behind = (
        score(*(tensor + sign * move for tensor, move in zip(inputs, moves, strict=True)), probe)
        for sign in (1, -1)
    )
    change = sum((slope * move).sum() for slope, move in zip(slopes, moves, strict=True))
    assert float(ahead - behind) / 2 == pytest.approx(float(change), abs=1e-12)


def test_a_nan_comes_out_as_one_and_spoils_no_other_row(geometry):
    points = draw(geometry, 0)[:2]
    gradient = torch.ones_like(points)
    gradient[0] = torch.nan
    moved = geometry.scaled_step(points, gradient, torch.ones_like(points))
    assert moved[0].isnan().any()
    assert moved[1].isfinite().all()


def test_three_point_identity_and_strong_convexity(geometry):
    x, y, z = (draw(geometry, seed) for seed in range(3))
    divergence = geometry.divergence
    slope = geometry.mirror_gradient(z) - geometry.mirror_gradient(x)
    assert_close(
        divergence(y, x) - divergence(y, z) - divergence(z, x), geometry.inner(slope, y - z)
    )
    assert (divergence(x, y) >= geometry.modulus / 2 * geometry.norm(x - y) ** 2 - 1e-12).all()


def test_a_batch_equals_its_rows_each_with_its_own_step(geometry):
    points = draw(geometry, 0)
    gradient, steps = torch.randn_like(points), torch.rand(50, dtype=torch.float64)
    together = geometry.step(points, gradient, steps.view(-1, *[1] * len(geometry.shape)))
    apart = [geometry.step(*row) for row in zip(points, gradient, steps.tolist(), strict=True)]
    assert_close(together, torch.stack(apart), atol=1e-14, rtol=0)


def test_the_linear_minimiser_beats_every_sample(geometry):
    points = draw(geometry, 0)
    directions = torch.cat([torch.randn_like(points[1:]), torch.zeros_like(points[:1])])
    best = geometry.linear_minimizer(directions)
    assert geometry.contains(best).all()
    assert (geometry.inner(directions[:, None], points - best[:, None]) >= -1e-12).all()


def test_float32_stays_float32(geometry):
    points = draw(geometry, 0).float()
    moved = geometry.step(points, 1e6 * torch.randn_like(points), 1.0)
    assert moved.dtype == torch.float32
    assert geometry.contains(moved).all()


def test_projection_matches_bisection():
    points = 3 * np.random.default_rng(0).normal(size=(20, 9))
    points[0] = 1
    found = Simplex(9, total=2.5).project(torch.tensor(points))
    np.testing.assert_allclose(found, [by_hand.project(row, 2.5) for row in points], atol=1e-14)


@pytest.mark.parametrize("eigenvalues", [[3, 0, 0, 0], [1, 1, -1, -1], [2, 2, 2, 2]])
def test_the_spectrahedron_has_a_derivative_where_eigenvalues_repeat(eigenvalues):
    turn = torch.linalg.qr(torch.randn(4, 4, dtype=torch.float64))[0]
    point = (turn * torch.tensor(eigenvalues) @ turn.T).requires_grad_()
    assert torch.autograd.gradcheck(Spectrahedron(4).project, point)


def test_a_set_that_names_its_blocks_gets_a_step_for_each():
    class Sides(Geometry):
        shape, box = (2,), Box(0, [1, 100])
        project, linear_minimizer, extent = box.project, box.linear_minimizer, box.extent

    steps = Sides().fit_steps(torch.tensor([1.0, 10.0]))
    assert steps.tolist() == pytest.approx([1e-3, 10])
    moved = Sides().scaled_step(torch.zeros(2), -torch.ones(2), steps)
    assert moved.tolist() == pytest.approx([1e-3, 10])


def test_a_subclass_that_changes_the_set_inherits_no_shortcut():
    class Halved(CappedSimplex):
        def project(self, point):
            return super().project(2 * point) / 2

        def linear_minimizer(self, direction):
            return super().linear_minimizer(direction) / 2

    halved, same = Halved(4, cap=0.4), CappedSimplex(4, cap=0.2, total=0.5)
    point, gradient = same.start(), torch.randn(4, dtype=torch.float64)
    steps = halved.fit_steps(torch.tensor([0.1, 1, 2, 3], dtype=torch.float64))
    assert_close(halved.scaled_step(point, gradient, steps), same.step(point, gradient, 0.1))
    assert_close(halved.linear_gain(point, gradient), same.linear_gain(point, gradient))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_entropy_never_loses_a_coordinate(dtype):
    simplex, point = Simplex(2), torch.tensor([0.5, 0.5], dtype=dtype)
    push = torch.tensor([1.0, -1.0], dtype=dtype)
    for _ in range(50):
        point = simplex.step(point, torch.finfo(dtype).max * push, 10.0)
    assert point[0] > 0
    for _ in range(300):
        point = simplex.step(point, -push, 1.0)
    assert point[0] > 0.99


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Simplex(0), "dim must be a positive"),
        (lambda: Simplex(3, total=-1), "total must be a positive"),
        (lambda: Simplex(3, mirror="l1"), "entropy, euclidean"),
        (lambda: Box([0, 2], [1, 1]), r"low is above high at index \[1\]"),
        (lambda: Box([0, 0], [1, 1, 1]), "shape"),
        (lambda: Box(float("inf"), float("inf")), "infinity"),
        (lambda: Box(0, float("nan")), "NaN"),
        (lambda: Reals(0), "dim of Reals"),
        (lambda: CappedSimplex(4, cap=0.2), "at least total/dim = 0.25"),
        (lambda: Spectrahedron(2, trace=0), "trace"),
        (lambda: Ball([0], 0), "radius"),
        (lambda: Product(), "one or more"),
        (lambda: ModuleWeights(torch.nn.ReLU(), 1), "no trainable"),
    ],
)
def test_bad_sets_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
