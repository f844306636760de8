"""Gradients in the tensors that sets and L1 were built from."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import dmdtorch as dmd
from dmdtorch.errors import DmdWarning, InputError
from dmdtorch.nn import EquilibriumLayer

NOBODY = dmd.Simplex(1)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def learned(values):
    return nn.Parameter(tensor(values))


def pulled(x, y, target):
    """x is drawn to the target, and y follows its first and last coordinates."""
    x = x.flatten()
    return ((x - target).square().sum() + 0.1 * x.pow(4).sum() - y @ y) / 2 + y @ x[[0, -1]] / 2


def nearest(x, y, target):
    return (x - target).square().sum() / 2


TARGETS = tensor([[[1.2, 0.8, 0.6, -0.4]], [[-0.3, 0.1, 1.4, 0.9]]])
ROWS = [[1, 2, 0.3, 1], [1, 0, 0, -3]]
SETS = {
    "box": (lambda low, high: (dmd.Box(low, high), None), [[0, 0.2, 0, -0.1], 0.8]),
    "ball": (lambda c, r: (dmd.Ball(c, r), None), [[0.1, 0, -0.2, 0.3], 0.5]),
    "simplex": (lambda total: (dmd.Simplex(4, total), None), [1.3]),
    "capped": (lambda cap, total: (dmd.CappedSimplex(4, cap, total), None), [0.45, 1.1]),
    "spectrahedron": (lambda trace: (dmd.Spectrahedron(2, trace), None), [0.7]),
    "polytope": (
        lambda *parts: (dmd.Polytope(*parts), None),
        [ROWS, [0.9, 4], [[1, -1, 1, 0.2]], [0.7], [-0.1, -0.2, 0, -0.3], 0.75],
    ),
    "product": (
        lambda r, high: (dmd.Product(dmd.Ball([0, 0], r), dmd.Box([0, 0], high)), None),
        [0.5, 0.4],
    ),
    "lasso": (lambda weight: (dmd.Reals(4), dmd.L1(weight)), [[0.55, 0.2, 0.7, 0.1]]),
    "sparse ball": (
        lambda c, r, weight: (dmd.Ball(c, r).penalised(dmd.L1(weight)), None),
        [[0.1, 0, -0.1, 0.05], 0.4, 0.55],
    ),
    "sparse polytope": (
        lambda A, b, weight: (dmd.Polytope(A, b), dmd.L1(weight)),
        [ROWS, [0.2, 4], 0.35],
    ),
}


@pytest.mark.parametrize(("build", "values"), SETS.values(), ids=SETS)
def test_gradcheck_in_every_tensor_of_every_set(build, values):
    tensors = [tensor(value) for value in values]
    flat = torch.cat([part.flatten() for part in tensors]).requires_grad_()

    def loss(flat):
        pieces = flat.split([part.numel() for part in tensors])
        geometry, penalty = build(*map(torch.Tensor.view_as, pieces, tensors))
        options = {"x_penalty": penalty, "convex": True, "batch": True}
        x, y = EquilibriumLayer(pulled, geometry, dmd.Reals(2), **options)(TARGETS)
        return x.exp().sum() + y.exp().sum()

    assert torch.autograd.gradcheck(loss, flat, atol=1e-7, rtol=1e-6, fast_mode=True)


@pytest.mark.parametrize(("maximize", "size"), [(False, 300), (True, 12)])
def test_a_lasso_in_a_box_has_its_closed_form_for_team_2_at_any_size(maximize, size):
    target = torch.linspace(-2, 2, size, dtype=torch.float64)
    high, weight = learned([1.1] * size), learned(0.3)
    box = dmd.Box(-torch.inf, high)

    def gain(x, y, target):
        return (1 if maximize else -1) * nearest(y, x, target)

    layer = EquilibriumLayer(
        gain, NOBODY, box, None, maximize, y_penalty=dmd.L1(weight), convex=True
    )
    expected = (target.sign() * (target.abs() - weight).relu()).minimum(high)
    found = layer(target[None])[1]
    slopes = [torch.autograd.grad(y @ target, (high, weight)) for y in (found, expected)]
    assert_close((found, slopes[0]), (expected, slopes[1]), atol=1e-10, rtol=0)


def test_parameters_are_the_layers_and_each_call_uses_their_present_values():
    high, weight, limit = nn.Parameter(torch.tensor([0.5])), learned(0.25), learned([1.0])
    both = dmd.Product(dmd.Box(0, high), dmd.Polytope([[2]], limit), dmd.Reals(1))
    layer = EquilibriumLayer(nearest, both, NOBODY, x_penalty=dmd.L1(weight), convex=True)
    assert set(layer.parameters()) == {high, weight, limit}
    target, optimizer = tensor([[2, 2, 2]]), torch.optim.SGD(layer.parameters(), lr=0.25)
    layer(target)[0].sum().backward()
    twin = copy.deepcopy(layer)
    optimizer.step()
    assert_close(layer(target)[0], tensor([0.25, 0.4375, 1.5]))

    twin.zero_grad()
    (x := twin(target)[0]).sum().backward()
    assert_close(x, tensor([0.5, 0.5, 1.75]))
    assert [p.grad.item() for p in twin.parameters()] == pytest.approx([1, 0.5, -1])
    twin.load_state_dict(layer.state_dict(), assign=True)
    assert_close(twin(target)[0], tensor([0.25, 0.4375, 1.5]))

    high.data.fill_(-1)
    with pytest.raises(InputError, match="low is above high"):
        layer(target)


def test_a_set_of_computed_tensors_is_copied_pickled_and_compiled_like_any_other():
    box, weight = dmd.Box(0, 2 * learned([0.2, 1])), dmd.L1(learned(0.1).exp() / 10)
    both = box, weight
    for own, term in copy.deepcopy(both), pickle.loads(pickle.dumps(both)), both:
        assert_close(term.weight, tensor(0.1).exp() / 10)
        assert own.high.tolist() == [0.4, 2]
        assert not own.project(tensor([1, 1])).requires_grad
    game = dmd.Game(nearest, own, NOBODY, tensor([[1, 1]]), x_penalty=term, convex=True)
    result = dmd.solve(game, engine="compiled", tol=1e-13)
    assert_close(result.x, tensor([0.4, 1 - term.weight]), atol=1e-6, rtol=0)


class Scaled(dmd.Geometry):
    shape = (2,)

    def __init__(self, size):
        self.size_of = lambda: size

    def project(self, point):
        return point.clamp(-self.size_of(), self.size_of())

    def linear_minimizer(self, direction):
        return -self.size_of() * direction.sign()


class Shrunk(dmd.L1):
    pass


@pytest.mark.parametrize(
    ("geometry", "penalty"),
    [
        (Scaled(learned(0.5)), None),
        (dmd.Reals(2), Shrunk(learned(0.5))),
        (dmd.Ball([0, 0], learned(0.5)), Shrunk(0.1)),
    ],
    ids=["own set", "own penalty", "a ball under an own penalty"],
)
def test_a_tensor_that_gets_no_gradient_is_named(geometry, penalty):
    options = {"convex": True, "engine": "eager", "tol": 1e-4}
    layer = EquilibriumLayer(nearest, geometry, NOBODY, x_penalty=penalty, **options)
    with pytest.warns(DmdWarning, match="no gradient reaches the tensors of"):
        layer(tensor([[1, 2]]))


@pytest.mark.parametrize(
    "geometry",
    [
        dmd.Polytope([[1, 0], [0, 1], [1, 1]], learned([0.5, 0.5, 1])),
        dmd.CappedSimplex(2, learned(0.5)),
        dmd.Box(learned([0, 1]), 1),
    ],
    ids=["three rows at a corner", "caps that make the total", "equal bounds"],
)
def test_a_corner_with_a_constraint_to_spare_warns(geometry):
    x, _ = EquilibriumLayer(nearest, geometry, NOBODY, convex=True)(tensor([[2, 3]]))
    with pytest.warns(DmdWarning, match="one-sided derivatives in the tensors of its sets"):
        x.sum().backward()


def test_a_list_of_tensors_that_require_grad_is_refused():
    with pytest.raises(InputError, match="Join them with"):
        dmd.Box(0, [learned(1.0), 2])
