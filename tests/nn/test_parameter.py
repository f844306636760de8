"""A parameter keeps its geometry, and torch's own optimizers respect it."""

import pytest
import torch
from torch import __future__ as future
from torch.testing import assert_close

import dmdtorch as dmd
from dmdtorch.nn import GeometricParameter


@pytest.fixture
def swapping():
    future.set_swap_module_params_on_conversion(True)
    yield
    future.set_swap_module_params_on_conversion(False)


def own_module():
    return torch.nn.ParameterList([GeometricParameter(dmd.Simplex(3).start(), dmd.Simplex(3))])


def module_arena():
    weights = own_module()[0]
    return dmd.nn.ModuleArena(weights, weights, lambda x, y, _: x @ y, dmd.Network.ring(3))


@pytest.mark.usefixtures("swapping")
@pytest.mark.parametrize(
    "make",
    [own_module, module_arena, lambda: dmd.nn.Arena(dmd.games.power_alloc(), dmd.Network.ring(6))],
    ids=["a user's module", "ModuleArena", "Arena"],
)
def test_swapped_parameters_keep_their_geometry_and_their_optimizer(make):
    model = make()
    optimizer = dmd.optim.MirrorDescent(model.parameters())
    model.float().to("cpu").to(torch.float64).double().share_memory()
    for assign in (False, True):
        model.load_state_dict({k: v.clone() for k, v in model.state_dict().items()}, assign=assign)
    slope = torch.tensor([1.0, 2.0, 4.0]).double()
    sum((p * -slope.log()).sum() for p in model.parameters()).backward()
    optimizer.step()
    for parameter in model.parameters():
        assert type(parameter) is GeometricParameter
        assert_close(parameter.data, (slope / 7).expand_as(parameter))
    assert {type(value) for value in model.state_dict().values()} == {torch.Tensor}


@pytest.mark.usefixtures("swapping")
def test_a_team_keeps_its_parameter_through_to_empty():
    team = dmd.nn.Team(dmd.Box(0, 1), 3)
    parameter = team.estimates
    assert team.to("meta").to_empty(device="cpu").estimates is parameter
    assert parameter.geometry is team.geometry


TARGET = torch.tensor([2.7, 2.3, 1.0, -0.05]).double()


@pytest.mark.parametrize(
    ("geometry", "nearest"),
    [
        (dmd.Simplex(4), [0.7, 0.3, 0, 0]),
        (dmd.Ball(torch.zeros(4), 1), (TARGET / TARGET.norm()).tolist()),
        (dmd.Box(torch.zeros(4), 2), [2, 2, 1, 0]),
        (dmd.Reals(4).penalised(dmd.L1(0.5)), [2.2, 1.8, 0.5, 0]),
    ],
    ids=["simplex", "ball", "box", "penalty"],
)
@pytest.mark.parametrize(
    "make",
    [
        lambda p: torch.optim.Adam(p, lr=0.1, betas=(0.7, 0.99)),
        lambda p: torch.optim.SGD(p, lr=0.2, momentum=0.5),
    ],
    ids=["Adam", "SGD"],
)
def test_torchs_optimizers_find_the_nearest_point_of_the_set(geometry, nearest, make):
    point = GeometricParameter(geometry.start(), geometry)
    optimizer = make([point])

    def closure():
        optimizer.zero_grad()
        ((point - TARGET).square().sum() / 2).backward()

    for k in range(200):
        optimizer.step(closure if k % 2 else closure())
        assert geometry.contains(point.data)
    assert point.tolist() == pytest.approx(nearest, abs=1e-4)


def test_sgd_takes_the_proximal_step_also_when_it_maximises():
    point = GeometricParameter(torch.tensor([1.0, 0.1]), dmd.Reals(2).penalised(dmd.L1(1.0)))
    point.grad = torch.tensor([4.0, 0.2])
    torch.optim.SGD([point], lr=0.5, maximize=True).step()
    assert point.tolist() == pytest.approx([2.5, 0], abs=1e-7)


def test_an_optimizer_of_your_own_sees_the_plain_gradient():
    class Mine(torch.optim.Optimizer):
        def step(self, closure=None):
            point.data -= point.grad

    point = GeometricParameter(torch.tensor([1.0, 0.0]), dmd.Simplex(2))
    point.grad = torch.tensor([1.0, 3.0])
    Mine([point], {}).step()
    assert point.tolist() == [0, -3]
