"""A list of sets acts as each of them does alone, and the whole set as their product."""

import math

import pytest
import torch
from support.penalties import Square
from torch.testing import assert_close

import dmdtorch as dmd
from dmdtorch.errors import InputError
from dmdtorch.geometry.stacking import OneByOne
from dmdtorch.geometry.whole import whole_set

BATCHED = {
    "boxes": [dmd.Box([0, 1], [2, 1]), dmd.Orthant(2), dmd.Reals(2), dmd.Box(-3, [0, math.inf])],
    "matrices": [dmd.Box(torch.zeros(2, 3), high) for high in (1, 2, 5)],
    "simplices": [dmd.Simplex(3, total, mirror="euclidean") for total in (1, 0.01, 40)],
    "entropic": [dmd.Simplex(3, total) for total in (1, 0.01, 40)],
    "capped": [dmd.CappedSimplex(4, *own) for own in ((0.5, 1), (0.3, 1), (2, 8), (9, 2))],
    "balls": [dmd.Ball([0, 0], 1), dmd.Ball([3, -1], 0.1), dmd.Ball([0, 1], 50)],
    "spectrahedra": [dmd.Spectrahedron(2, trace) for trace in (1, 3, 0.2)],
    "products": [dmd.Product(dmd.Box(0, high), dmd.Ball([0, 0], high)) for high in (1, 2, 3)],
}
UNLIKE = {"unlike": [dmd.Ball([0, 0], 1), dmd.Box(0, [1, 2]), dmd.Polytope([[1, 1]], [1], low=0)]}
LISTS = BATCHED | UNLIKE


@pytest.mark.parametrize("name", LISTS)
def test_each_agent_gets_what_its_own_set_gives(name):
    sets, private = LISTS[name], dmd.Private(LISTS[name])
    assert isinstance(private.parts[0], OneByOne) == (name in UNLIKE)
    points = private.sample(5, torch.Generator().manual_seed(0))
    slopes = 3 * torch.randn_like(points)
    steps = private.fit_steps(torch.rand_like(points) + 0.1)
    calls = {
        **dict.fromkeys(("project", "retract", "linear_minimizer", "tangent"), (slopes,)),
        "step": (points, slopes, steps.amin(private.axes, keepdim=True)),
        "scaled_step": (points, slopes, steps),
        "linear_gain": (points, slopes),
    }
    penalties = [] if name == "spectrahedra" else [dmd.L1(0.7)]
    for penalty in [None, *penalties, *[Square()] * (name in ("boxes", "capped", "balls"))]:
        batched, *alone = (own.penalised(penalty) if penalty else own for own in (private, *sets))
        for method, given in calls.items():
            each = [getattr(own, method)(*(t[:, i] for t in given)) for i, own in enumerate(alone)]
            assert_close(getattr(batched, method)(*given), torch.stack(each, 1), msg=method)
    assert private.contains(points).all()
    for method in ("start", "extent"):
        assert_close(getattr(private, method)(), torch.stack([getattr(s, method)() for s in sets]))


def test_the_whole_set_is_the_product_of_all_blocks_with_the_mean_penalty():
    blocks = BATCHED["balls"]
    row = dmd.Product(dmd.Private(blocks), dmd.Box(-1, 1)).penalised(dmd.L1([0.6, 0.9, 0.5]))
    plain = dmd.Product(*blocks, dmd.Box(-1, 1)).penalised(dmd.L1([0.2, 0.3] * 3 + [0.5]))
    whole, generator = whole_set(row, 3), torch.Generator().manual_seed(0)
    points = whole.sample(4, generator)
    slopes, steps = torch.randn_like(points), torch.rand_like(points) + 0.1
    assert plain.contains(points).all()
    assert_close(whole.penalty(points), plain.penalty(points))
    assert_close(whole.scaled_step(points, slopes, steps), plain.scaled_step(points, slopes, steps))
    assert_close(whole.linear_gain(points, slopes), plain.linear_gain(points, slopes))


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ([], "takes a set, or a list"),
        ([dmd.Box(0, 1), 3], "takes a set, or a list"),
        ([dmd.Reals(2), dmd.Reals(3)], r"agent 1's private set has shape \(3,\)"),
        (dmd.Product(dmd.Private(dmd.Reals(1))), "only once"),
    ],
)
def test_bad_lists_are_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        dmd.Private(given)
