"""The implicit gradient against differences of the forward pass, and against closed forms."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import dmdtorch as dmd
from dmdtorch.errors import DmdWarning, InputError
from dmdtorch.nn import EquilibriumLayer

# Compiling takes longer than any of these solves.
QUICK = {"convex": True, "engine": "eager", "steps": 5000}
# For games of unit scale: a fixed step spares each of gradcheck's solves its probing rounds.
FIXED = QUICK | {"algorithm": "extragradient", "schedule": "constant", "lr": 0.4}


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def bilinear(x, y, payoffs):
    return x @ payoffs @ y


def pulled(x, y, target):
    """x is drawn to the target, and y follows its first and last coordinates."""
    x = x.flatten()
    return ((x - target).square().sum() + 0.1 * x.pow(4).sum() - y @ y) / 2 + y @ x[[0, -1]] / 2


class Bisected(dmd.Geometry):
    """A simplex whose projection autograd gets wrong."""

    shape = (4,)

    def project(self, point):
        high = point.detach().amax(-1, keepdim=True)
        low = high - 1
        for _ in range(54):
            middle = (low + high) / 2
            over = (point - middle).clamp_min(0).sum(-1, keepdim=True) > 1
            low, high = middle.where(over, low), high.where(over, middle)
        return (point - low).clamp_min(0)

    def linear_minimizer(self, direction):
        return dmd.Simplex(4).linear_minimizer(direction)


class Weighted(dmd.Box):
    """A box with a mirror map of its own."""

    def step(self, point, gradient, lr):
        return self.project(point - lr * gradient * tensor([1, 0.5, 0.7, 0.9]))


SETS = {
    "box": (dmd.Box([0.0] * 4, 0.8), None),
    "simplex": (dmd.Simplex(4), None),
    "ball": (dmd.Ball([0.1] * 4, 0.5), None),
    "product": (dmd.Product(dmd.Ball([0, 0], 0.5), dmd.Orthant(2)), None),
    "capped": (dmd.CappedSimplex(4, cap=0.5), None),
    "spectrahedron": (dmd.Spectrahedron(2), None),
    "polytope": (dmd.Polytope(A_ub=[[1, 2, 0, 1]], b_ub=[1], low=0, high=2), None),
    "lasso": (dmd.Reals(4), dmd.L1(0.55)),
    "own projection": (Bisected(), None),
    "own mirror": (Weighted([0.0] * 4, 0.8), None),
}
TARGET = tensor([[1.2, 0.8, 0.6, -0.4]])


@pytest.mark.parametrize(("geometry", "penalty"), SETS.values(), ids=SETS)
def test_gradcheck_on_a_face_of_every_set(geometry, penalty):
    layer = EquilibriumLayer(pulled, geometry, dmd.Reals(2), tol=1e-4, x_penalty=penalty, **FIXED)
    target = TARGET.clone().requires_grad_()
    assert torch.autograd.gradcheck(layer, target, atol=1e-7, rtol=1e-6, fast_mode=True)


PAYOFFS = tensor([[3, -1, -3], [-2, 1.5, -4], [4, 3, 0]])


@pytest.mark.parametrize(
    ("maximize", "unit", "offset"), [(False, 1, 0), (True, 1e-6, 0), (False, 1e4, 1e7)]
)
def test_a_matrix_game_with_unplayed_actions_has_its_closed_form(maximize, unit, offset):
    payoffs = ((-unit if maximize else unit) * PAYOFFS + offset).requires_grad_()
    shares = torch.stack([payoffs + unit * PAYOFFS.T, payoffs - unit * PAYOFFS.T])
    sets = dmd.Simplex(3), dmd.Simplex(3)
    layer = EquilibriumLayer(bilinear, *sets, dmd.Network.ring(2), maximize, 1e-4 * unit, **QUICK)
    x, y = layer(shares)
    assert x[2] == y[2] == 0
    (a, b), (c, d) = payoffs[:2, :2]
    for found, expected in ((x[0], (d - c) / (a - b - c + d)), (y[0], (d - b) / (a - b - c + d))):
        slopes = [torch.autograd.grad(v, payoffs, retain_graph=True)[0] for v in (found, expected)]
        assert_close((found, unit * slopes[0]), (expected, unit * slopes[1]), atol=1e-9, rtol=0)


def test_coordinates_in_very_different_units():
    units = tensor([1e5, 1, 1e-5])

    def cost(x, y, target):
        return pulled(x / units, y, target)

    found = []
    for objective, size in ((cost, units), (pulled, torch.ones(3))):
        target = TARGET[:, :3].clone().requires_grad_()
        x, _ = EquilibriumLayer(objective, dmd.Box(0, size), dmd.Box([-1, -1], 1), **QUICK)(target)
        found += torch.autograd.grad((x / size).square().sum(), target)
    assert_close(*found, atol=1e-9, rtol=0)


class Pull(nn.Module):
    def __init__(self, centre):
        super().__init__()
        self.centre, self.dropout = nn.Parameter(torch.tensor([centre])), nn.Dropout()

    def forward(self, x, y, data=None):
        shift = 0 if data is None else data["shift"] * data["count"]
        return (x - self.dropout(self.centre) - shift).square() + 2 * x * y - y**2


LINE = dmd.Box(-1, 1)


def test_gradients_reach_modules_dicts_and_closures_in_float32():
    module, shift = Pull(0.2), torch.tensor([0.1, 0.2], requires_grad=True)
    layer = EquilibriumLayer(module, LINE, LINE, tol=1e-4, **FIXED | {"lr": 0.2})
    x, _ = layer({"shift": shift, "count": torch.tensor([2, 1])})
    x.backward()
    assert_close((x, module.centre.grad), (torch.tensor([0.2]), torch.tensor([0.5])))
    assert shift.grad.tolist() == [0.5, 0.25]
    assert module.training

    layer = EquilibriumLayer([Pull(0.1), Pull(0.5)], LINE, LINE, tol=1e-4, **FIXED | {"lr": 0.2})
    layer()[1].backward()
    assert [p.grad.item() for p in layer.parameters()] == [0.25, 0.25]

    doubled = 2 * (centre := torch.tensor(0.1, requires_grad=True))
    layer = EquilibriumLayer(
        lambda x, y: (x - doubled) ** 2 - y**2, LINE, LINE, tol=1e-4, **FIXED | {"lr": 0.2}
    )
    layer()[0].backward()
    assert centre.grad.item() == 2


def test_it_starts_from_its_last_answer_and_needs_no_graph():
    layer = EquilibriumLayer(pulled, dmd.Simplex(4), dmd.Reals(2), **FIXED)
    first, cold = layer(TARGET), layer.result.steps
    with torch.inference_mode():
        assert_close(layer(TARGET.clone()), first)
    assert layer.result.steps < cold / 2
    assert not first[0].requires_grad
    layer.reset()
    layer(TARGET)
    assert layer.result.steps == cold


@pytest.mark.parametrize(
    "payoffs",
    [[[1, -1], [-1, 1], [-1, 1]], [[2, 2], [2, 2], [2, 2]], [[0, 0], [1, -1], [3, 2]]],
    ids=["a repeated row", "constant", "a segment of replies"],
)
def test_an_equilibrium_that_is_not_unique_warns(payoffs):
    payoffs = tensor([payoffs]).requires_grad_()
    x, y = EquilibriumLayer(bilinear, dmd.Simplex(3), dmd.Simplex(2), tol=1e-4, **FIXED)(payoffs)
    with pytest.warns(DmdWarning, match="locally unique"):
        (x[1] + y[0]).backward()
    assert payoffs.grad.abs().max() < 10


@pytest.mark.parametrize(
    ("objective", "tol", "message"),
    [
        (lambda x, y, c: (x - 2 * c) ** 2 - y**2, 1e-4, "one-sided"),
        (lambda x, y, c: (x - c) ** 2 + 3 * x.abs() - y**2, 10, "kink"),
    ],
)
def test_an_answer_with_no_derivative_warns(objective, tol, message):
    layer = EquilibriumLayer(objective, LINE, LINE, tol=tol, **FIXED | {"lr": 0.1})
    x, _ = layer(tensor([0.5]).requires_grad_())
    with pytest.warns(DmdWarning, match=message):
        x.backward()


def test_an_unconverged_solve_warns_in_both_passes():
    layer = EquilibriumLayer(bilinear, dmd.Simplex(3), dmd.Simplex(3), **QUICK | {"steps": 2})
    with pytest.warns(DmdWarning, match="not converged"):
        x, _ = layer(PAYOFFS[None].clone().requires_grad_())
    with pytest.warns(DmdWarning, match="did not converge"):
        x[0].backward()


def test_second_derivatives_are_refused():
    target = TARGET.clone().requires_grad_()
    x, _ = EquilibriumLayer(pulled, dmd.Reals(4), dmd.Reals(2), **FIXED)(target)
    (slope,) = torch.autograd.grad(x.sum(), target, create_graph=True)
    with pytest.raises(InputError, match="first derivatives only"):
        slope.sum().backward()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: EquilibriumLayer(bilinear, 3, LINE), "x must be a set"),
        (lambda: EquilibriumLayer(bilinear, LINE, LINE, tol=0), "tol must be"),
        (lambda: EquilibriumLayer(bilinear, LINE, LINE, folder="run"), "no option folder"),
        (lambda: EquilibriumLayer(bilinear, LINE, LINE)(print), "not its loader"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
