"""A batch of games against a loop over them."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import dmdtorch as dmd
from dmdtorch.errors import DmdWarning, InputError
from dmdtorch.nn import EquilibriumLayer

LINE = dmd.Box(-1, 1)


def normal(*shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def bilinear(x, y, payoffs):
    return x @ payoffs @ y


def test_matrix_games_equal_the_loop_with_exact_zeros():
    payoffs, sets = normal(6, 2, 4, 3).requires_grad_(), (dmd.Simplex(4), dmd.Simplex(3))
    layer = EquilibriumLayer(bilinear, *sets, maximize=True, batch=True)
    single = EquilibriumLayer(bilinear, *sets, maximize=True, convex=True)
    found = torch.cat(layer(payoffs), 1)
    expected = torch.stack([torch.cat(single(game)) for game in payoffs])
    slopes = [torch.autograd.grad(z, payoffs, normal(6, 7)) for z in (found, expected)]
    assert_close((found, slopes[0]), (expected, slopes[1]), atol=1e-10, rtol=0)
    assert torch.equal(found == 0, expected == 0)
    assert (found == 0).any()
    assert layer.result.converged.all()
    assert not layer.result.results


class Pull(nn.Module):
    def __init__(self):
        super().__init__()
        self.centre = nn.Parameter(torch.tensor([0.1]))

    def forward(self, x, y, own):
        return (x - self.centre - own["shift"] * own["count"]).square() + 2 * x * y - y**2


class Interval(dmd.Geometry):
    shape = (1,)

    def project(self, point):
        return point.clamp(-1, 1)

    def linear_minimizer(self, direction):
        return -direction.sign()


@pytest.mark.parametrize(
    ("geometry", "settings", "alone"),
    [
        (LINE, {}, 0),
        (Interval(), {"engine": "eager"}, 2),
        (LINE, {"algorithm": "extragradient", "lr": 0.2, "engine": "eager"}, 2),
    ],
    ids=["together", "own set", "tracking's settings"],
)
def test_dicts_and_modules_in_float32(geometry, settings, alone):
    module, shift = Pull(), torch.tensor([[0.1, 0.2], [-0.3, 0.0]], requires_grad=True)
    layer = EquilibriumLayer(module, geometry, LINE, tol=1e-4, convex=True, batch=True, **settings)
    x, _ = layer({"shift": shift, "count": torch.tensor([[2, 1], [1, 3]])})
    x.sum().backward()
    assert_close((x, module.centre.grad), (torch.tensor([[0.15], [-0.025]]), torch.ones(1)))
    assert_close(shift.grad, torch.tensor([[0.5, 0.25], [0.25, 0.75]]))
    assert len(layer.result.results) == alone


def test_a_game_that_is_not_unique_is_named_and_spoils_no_other():
    good = [[3, -1], [-2, 2], [4, 3]]
    payoffs = tensor([[good], [[[1, -1], [-1, 1], [-1, 1]]], [good]]).requires_grad_()
    x, _ = EquilibriumLayer(bilinear, dmd.Simplex(3), dmd.Simplex(2), batch=True)(payoffs)
    with pytest.warns(DmdWarning, match="through game 1 of the batch is .* not locally unique"):
        x[:, 0].sum().backward()
    assert_close(payoffs.grad[::2, 0], tensor([[[-1, 1], [-1, 1], [0, 0]]] * 2) / 16)


def test_a_game_that_is_not_convex_is_named_and_spoils_no_other():
    def cost(x, y, own):
        return own[0] * x**2 - own[1] * x - y**2

    data = tensor([[[1, 0.5]], [[2, 1]], [[-1, 0.5]]]).requires_grad_()
    with pytest.warns(DmdWarning, match="game 2 of the batch: the objective is not convex"):
        x, _ = EquilibriumLayer(cost, LINE, LINE, batch=True, steps=200)(data)
    x.sum().backward()
    assert_close((x[:2, 0], data.grad[:2, 0, 1]), (tensor([0.25, 0.25]), tensor([0.5, 0.25])))


def test_a_game_with_no_equilibrium_is_named_and_spoils_no_other():
    def cost(x, y, bend):
        return bend * x**2 - x - y**2

    bends = tensor([[1], [0], [2]]).requires_grad_()
    layer = EquilibriumLayer(cost, dmd.Reals(1), LINE, convex=True, batch=True, steps=10)
    with pytest.warns(DmdWarning, match="game 1 of the batch"):
        x, _ = layer(bends)
    with pytest.warns(DmdWarning, match="through game 1 of the batch .* did not converge"):
        x.sum().backward()
    assert layer.result.converged.tolist() == [True, False, True]
    assert_close((x[::2, 0], bends.grad[::2, 0]), (tensor([0.5, 0.25]), tensor([-0.5, -0.125])))


def test_a_cost_that_falls_for_ever_is_not_converged():
    def cost(x, y, bend):
        return (-x[0]).exp() + bend * x[0] ** 2 + (x[1] - 3) ** 2 + x[1] - y @ y

    layer = EquilibriumLayer(cost, dmd.Reals(2), LINE, convex=True, batch=True, steps=100)
    with pytest.warns(DmdWarning, match="game 1 of the batch: not converged"):
        layer(tensor([[1], [0]]))
    assert layer.result.converged.tolist() == [True, False]


def test_a_game_that_breaks_down_is_nan_and_spoils_no_shared_gradient():
    shift, data = tensor(0.0).requires_grad_(), tensor([[1], [-1], [0.25]])

    def cost(x, y, own):
        return x**2 - (own + shift).sqrt() * x - y**2

    with pytest.warns(DmdWarning, match="game 1 of the batch: its actions are NaN"):
        x, _ = EquilibriumLayer(cost, LINE, LINE, convex=True, batch=True)(data)
    x.nansum().backward()
    assert_close(
        (x[:, 0], shift.grad), (tensor([0.5, torch.nan, 0.25]), tensor(0.75)), equal_nan=True
    )


def test_gradients_reach_tensors_in_nested_lists():
    centre = tensor(0.4).requires_grad_()
    layer = EquilibriumLayer(lambda x, y, c: (x - c) ** 2 - y**2, LINE, LINE, batch=True)
    layer([[centre, 0.2], [centre, centre]])[0].sum().backward()
    assert_close(centre.grad, tensor(1.5))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (None, r"needs data of shape \[games, agents"),
        (torch.ones(3), r"needs data of shape \[games, agents"),
        (tensor([[1], [torch.nan]]), "NaN or an infinity, at game 1"),
        ({"a": torch.ones(2, 1), "b": torch.ones(3, 1)}, "number of games"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises(InputError, match=message):
        EquilibriumLayer(bilinear, LINE, LINE, batch=True)(data)
