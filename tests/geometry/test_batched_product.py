"""A product of many like sets acts as its parts do, and its compiled round does not grow."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import dmdtorch as dmd


class Tilted(dmd.Penalty):
    separable = True

    def __init__(self, weights):
        self.weights = weights

    def value(self, point):
        return self.weights * point.square()

    def prox(self, point, steps):
        return point / (1 + 2 * self.weights * steps)


def shuffled():
    repeated = dmd.CappedSimplex(3, 0.5)
    parts = [dmd.Simplex(2 + n % 2, 1 + n, mirror="euclidean") for n in range(12)]
    parts += [dmd.Box(-torch.ones(2, 2), n) for n in range(5)] + [repeated] * 5
    parts += [
        dmd.Product(dmd.Ball([n, 0], 1), dmd.Simplex(2, mirror="euclidean")) for n in range(6)
    ]
    parts += [dmd.Box(0, 1)]
    return [parts[at] for at in torch.randperm(len(parts))]


@pytest.mark.parametrize("penalty", [None, dmd.L1, Tilted])
def test_every_part_gets_what_it_gives_alone(penalty):
    product = dmd.Product(*shuffled())
    assert len(product._batches.sets) == 6
    weights = torch.rand(product.size).double()
    whole, parts = product, product.parts
    if penalty:
        whole = product.penalised(penalty(weights))
        parts = [
            p.penalised(penalty(w)) for p, w in zip(parts, product.split(weights), strict=True)
        ]
    points = whole.sample(3, torch.Generator().manual_seed(0))
    slopes, steps = torch.randn_like(points), torch.rand_like(points) + 0.1

    def alone(method, *given):
        pieces = zip(parts, *map(product.split, given), strict=True)
        return [getattr(part, method)(*own) for part, *own in pieces]

    calls = {"start": (), "extent": (), "scaled_step": (points, slopes, steps)}
    calls |= dict.fromkeys(("project", "linear_minimizer", "tangent"), (slopes,))
    for method, given in calls.items():
        assert_close(list(product.split(getattr(whole, method)(*given))), alone(method, *given))
    assert all(inside.all() for inside in alone("contains", points))
    assert_close(whole.linear_gain(points, slopes), sum(alone("linear_gain", points, slopes)))


@pytest.mark.parametrize("private", [False, True])
def test_five_hundred_simplices_of_three_sizes_compile(private):
    parts = [dmd.Simplex(size, 1 + size) for size in np.random.default_rng(0).integers(2, 5, 500)]
    x = dmd.Product(*parts, dmd.Private(dmd.Box(0, 1)) if private else dmd.Box(0, 1))
    targets = torch.randn(2, x.size).double()
    game = dmd.Game(
        lambda x, y, own: (x - own).square().sum() / 2, x, dmd.Simplex(1), targets, convex=True
    )
    result = dmd.train(game, algorithm="gt_gda", lr=0.5, steps=200, engine="compiled", track=0)
    found, wanted = (x.split(own.view(-1, x.size)[0]) for own in (result.x, targets.mean(0)))
    for part, ours, target in zip(parts, found, wanted, strict=False):
        assert_close(ours, part.project(target))
