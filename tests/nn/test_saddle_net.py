import pytest
import torch

import dmdtorch as dmd
from dmdtorch.errors import InputError
from dmdtorch.nn import SaddleNet

SETS = (dmd.Simplex(3, total=20), dmd.Box([-5, 1], [-4, 9]))
LINE = dmd.Box(0, 1)


def samples(count=200):
    x, y = torch.rand(2, count, 1, dtype=torch.float64)
    return x, y, torch.log1p(4 * x / (1 + y))[:, 0]


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("spread", [0.3, 3.0])
def test_any_weights_give_a_saddle_with_coupling(maximize, spread):
    net = SaddleNet(*SETS, maximize=maximize).requires_grad_(False)
    for weight in net.parameters():
        weight.normal_(std=spread)
    generator = torch.Generator().manual_seed(0)
    x, y = (
        torch.cat([s.sample(50, generator), s.linear_minimizer(torch.randn(50, s.size).double())])
        for s in SETS
    )
    hessian = torch.func.jacrev(torch.func.grad(net, (0, 1)), (0, 1))
    (xx, xy), (_, yy) = torch.vmap(hessian)(x, y)
    sign = -1 if maximize else 1
    assert torch.linalg.eigvalsh(sign * xx).min() >= -1e-12 * xx.abs().max()
    assert torch.linalg.eigvalsh(sign * yy).max() <= 1e-12 * yy.abs().max()
    assert xy.std(0).min() > 0


def test_it_learns_a_coupling_that_no_bilinear_term_has():
    def cost(x, y):
        return (x**2 * (1 - y**2))[:, 0]

    net = SaddleNet(dmd.Box(-1, 1), dmd.Box(-1, 1), seed=0)
    seen, unseen = 2 * torch.rand(2, 2, 400, 1, dtype=torch.float64) - 1
    net.fit(*seen, cost(*seen))
    # The best g(x) − h(y) + axy misses by the variance of x², which is 4/45.
    assert (net(*unseen) - cost(*unseen)).square().mean().sqrt() < 4 / 45 / 5


@pytest.mark.parametrize(("width", "steps"), [(4, 60), (20, 10)], ids=["small", "large"])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_fit_holds_on_new_points_in_any_unit(width, steps, unit):
    net = SaddleNet(LINE, LINE, width, maximize=True, seed=0)
    x, y, values = samples()
    error = net.fit(x.numpy(), y.float(), unit * (values + 100), steps=steps)
    assert error == pytest.approx(
        (net(x, y.float()) - unit * (values + 100)).square().mean().sqrt().item()
    )
    x, y, values = samples()
    assert (net(x, y) / unit - 100 - values).square().mean().sqrt() < 0.01
    assert all(weight.grad is None for weight in net.parameters())


def test_constant_samples_and_matrix_actions():
    square = dmd.Box(torch.zeros(2, 2), 1)
    net = SaddleNet(square, dmd.Simplex(1))
    net.fit(torch.rand(9, 2, 2), torch.ones(9, 1), [3] * 9, steps=2)
    assert net(torch.rand(2, 2), torch.ones(1)).item() == pytest.approx(3)


def test_the_fit_ignores_threads_and_leaves_global_state_alone():
    data, threads = samples(3000), torch.get_num_threads()
    random_state, fits = torch.get_rng_state(), []
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            net = SaddleNet(LINE, LINE, maximize=True, seed=1)
            with torch.no_grad():
                net.fit(*data, steps=4)
            assert torch.get_num_threads() == count
            fits.append(torch.nn.utils.parameters_to_vector(net.parameters()))
    finally:
        torch.set_num_threads(threads)
    assert torch.equal(*fits)
    assert torch.equal(random_state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda net: SaddleNet(3, 3), "takes the two sets"),
        (lambda net: SaddleNet(LINE, LINE, 0), "width must be"),
        (lambda net: net.fit([[0], [1]], [[0]], [1, 2]), r"y has shape \(1, 1\)"),
        (lambda net: net.fit([[0]], [[0]], [1]), "two or more"),
        (lambda net: net.fit([[0], [1]], [[0], [1]], [1, torch.nan]), "values holds a NaN"),
        (lambda net: net.fit([[0], [1e200]], [[0], [1]], [1, 2]), "overflow"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call(SaddleNet(LINE, LINE))
