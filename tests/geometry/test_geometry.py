"""One property suite for every set. A new geometry joins by adding a line to GEOMETRIES."""

import by_hand
import numpy as np
import pytest
import torch
from torch.testing import assert_close

from dmdtorch import Ball, Box, ModuleWeights, Product, Simplex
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
    for scale in (1e-3, 1.0, 1e6, 1e200):
        assert geometry.contains(geometry.step(points, scale * torch.randn_like(points), 1.0)).all()


def test_the_step_meets_its_optimality_condition_over_the_whole_set(geometry):
    points = draw(geometry, 0)
    gradient = torch.randn_like(points)
    moved = geometry.step(points, gradient, 0.7)
    slope = 0.7 * gradient + geometry.mirror_gradient(moved) - geometry.mirror_gradient(points)
    assert geometry.inner(slope, geometry.linear_minimizer(slope) - moved).min() > -1e-12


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
        (lambda: Ball([0], 0), "radius"),
        (lambda: Product(), "one or more"),
        (lambda: ModuleWeights(torch.nn.ReLU(), 1), "no trainable"),
    ],
)
def test_bad_sets_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
