"""A parameter keeps its geometry, and torch's own optimizers respect it."""

import copy
import functools
import pickle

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


def product(x, y, batch):
    return x @ y


def module_arena():
    weights = own_module()[0]
    return dmd.nn.ModuleArena(weights, weights, product, dmd.Network.ring(3))


HOLDERS = pytest.mark.parametrize(
    "make",
    [own_module, module_arena, lambda: dmd.nn.Arena(dmd.games.power_alloc(), dmd.Network.ring(6))],
    ids=["a user's module", "ModuleArena", "Arena"],
)


@HOLDERS
def test_assigned_parameters_keep_their_geometry(make):
    state = make().state_dict()
    for model in (
        make(),
        copy.deepcopy(make()),
        pickle.loads(pickle.dumps(make())),
        make().to("meta"),
    ):
        model.load_state_dict(state, assign=True)
        assert {type(p.geometry) for p in model.parameters()} == {dmd.Simplex}
        assert_close(model.state_dict(), state)
    assert {type(value) for value in state.values()} == {torch.Tensor}
    assert {type(p) for p in make().to("meta").to_empty(device="cpu").parameters()} == {
        GeometricParameter
    }


@pytest.mark.usefixtures("swapping")
@HOLDERS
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


class Derived(torch.optim.Adam):
    def step(self, closure=None):
        return super().step(closure)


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
        lambda p: Derived(p, lr=0.1, betas=(0.7, 0.99)),
    ],
    ids=["Adam", "SGD", "a subclass"],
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


SLOPES = torch.tensor([[1.0, 4.0], [2.0, 9.0]]).double()
SETS = [
    dmd.Simplex(2),
    dmd.Ball(torch.zeros(2), 1),
    dmd.Box([0, 0], 2),
    dmd.Reals(2).penalised(dmd.L1(0.5)),
]


def bowl(point):
    return ((point - TARGET.view(2, 2)).square() * SLOPES).sum() / 2 + point[0].prod() / 2


@functools.cache
def lowest(geometry, decay=0.0):
    """By proximal gradient steps, which are written out here."""
    point = geometry.start().expand(2, 2)
    for _ in range(300):
        slope = torch.autograd.functional.jacobian(bowl, point) + decay * point
        if isinstance(geometry, dmd.geometry.Penalised):
            point = torch.nn.functional.softshrink(point - slope / 10, 0.05)
        else:
            point = geometry.project(point - slope / 10)
    return point


def start(geometry, dtype=torch.float64):
    return GeometricParameter(geometry.start().repeat(2, 1).to(dtype), geometry)


@pytest.mark.parametrize("geometry", SETS, ids=["simplex", "ball", "box", "penalty"])
@pytest.mark.parametrize(
    ("kind", "options", "decay"),
    [
        ("Adam", {"betas": (0.5, 0.99), "weight_decay": 2.0}, 2.0),
        ("RMSprop", {"weight_decay": 2.0, "maximize": True}, 2.0),
        ("Adam", {"betas": (0.5, 0.99), "fused": True}, 0.0),
        ("Adafactor", {}, 0.0),
        ("Muon", {"weight_decay": 0.0, "momentum": 0.0}, 0.0),
    ],
    ids=["weight decay", "maximising", "fused and scaled", "Adafactor", "Muon"],
)
def test_every_optimizer_rests_at_the_lowest_point(geometry, kind, options, decay):
    point = start(geometry, torch.float32)
    point.data.fill_(0.5)  # Adafactor's steps are in proportion to the point.
    optimizer = getattr(torch.optim, kind)([point], lr=0.3, **options)
    scaler = torch.amp.GradScaler("cpu", enabled="fused" in options)
    for k in range(150):
        optimizer.zero_grad()
        optimizer.param_groups[0]["lr"] *= 0.96
        overflow = torch.inf if k == 5 and "fused" in options else 1
        scaler.scale(bowl(point) * (-1 if "maximize" in options else overflow)).backward()
        scaler.step(optimizer)
        scaler.update()
    assert_close(point.data.double(), lowest(geometry, decay), atol=5e-3, rtol=0)


@pytest.mark.parametrize("geometry", SETS, ids=["simplex", "ball", "box", "penalty"])
@pytest.mark.parametrize("scale", [1e-2, 1e4])
def test_lbfgs_finds_it_in_three_steps_and_stays_in_the_set(geometry, scale):
    scale = scale if geometry.bounded else 1
    point, free = start(geometry), torch.zeros(2, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS([free, point], tolerance_grad=1e-12, tolerance_change=1e-14)

    def closure():
        assert geometry.contains(point.data).all()
        optimizer.zero_grad()
        (loss := scale * (bowl(point) + (free - point[1]).square().sum())).backward()
        return loss

    assert closure() == optimizer.step(closure)
    for _ in range(2):
        optimizer.load_state_dict(copy.deepcopy(optimizer.state_dict()))
        optimizer.step(closure)
    assert_close((point.data, free.data), (lowest(geometry), point.data[1]), atol=1e-6, rtol=0)


def test_another_optimizers_compiled_step_stays_one_graph():
    sleepy = dmd.nn.Arena(
        dmd.games.power_alloc(), dmd.Network.ring(6), faults=dmd.faults.Sleep(0.5)
    )
    sleepy.mix(0)
    weight, graphs = torch.ones(2, requires_grad=True), []
    weight.grad, optimizer = torch.ones(2), torch.optim.Adam([weight], lr=0.5)
    torch.compile(
        lambda: optimizer.step(), backend=lambda graph, _: graphs.append(graph) or graph
    )()
    assert (len(graphs), weight.tolist()) == (1, pytest.approx([0.5, 0.5], abs=1e-5))
