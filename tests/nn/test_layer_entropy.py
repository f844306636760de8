"""Entropy-regularised layers against softmax, sigmoid and plain fixed-point loops."""

import pytest
import torch
from torch.testing import assert_close

import dmdtorch as dmd
from dmdtorch.nn import EquilibriumLayer

NOBODY = dmd.Simplex(1)


def normal(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def xlogy(x):
    return torch.xlogy(x, x).sum()


def times_log(x):
    return (x * x.log()).sum()


def agree(found, expected, inputs, tolerance=1e-10):
    """In value, and in the gradient of a random mixture."""
    weights = normal(*expected.shape, seed=1)
    slopes = [torch.autograd.grad(v, inputs, weights, retain_graph=True) for v in (found, expected)]
    assert_close((found, slopes[0]), (expected, slopes[1]), atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize(
    ("entropy", "heat", "size"),
    [(xlogy, 1, 6), (xlogy, 0.03, 6), (times_log, 0.01, 6), (times_log, 0.03, 300)],
)
def test_softmax_is_right_in_the_logarithm_of_its_least_weights(entropy, heat, size):
    layer = EquilibriumLayer(lambda x, y, s: heat * entropy(x) - s @ x, dmd.Simplex(size), NOBODY)
    for seed in range(2 if size < 10 else 1):  # The second call starts from the first's answer.
        scores = (0.8 * normal(1, size, seed=seed)).requires_grad_()
        x, _ = layer(scores)
        agree(x, (scores[0] / heat).softmax(0), scores)
        agree(x.log(), (scores[0] / heat).log_softmax(0), scores, 1e-9)
    assert heat == 1 or x.min() < 1e-12


def test_weights_that_underflow_are_zero():
    scores = torch.tensor([[1, 0.999, 0, -5]], dtype=torch.float64, requires_grad=True)
    layer = EquilibriumLayer(lambda x, y, s: 1e-3 * times_log(x) - s @ x, dmd.Simplex(4), NOBODY)
    x, _ = layer(scores)
    agree(x, (scores[0] / 1e-3).softmax(0), scores)
    assert x[2:].tolist() == [0, 0]


def test_a_sigmoid_has_poles_at_both_ends():
    scores = torch.tensor([[-2, -0.3, 0.01, 0.5, 2]], dtype=torch.float64, requires_grad=True)

    def cost(x, y, s):
        return 0.03 * (xlogy(x) + xlogy(1 - x)) - s @ x

    x, _ = EquilibriumLayer(cost, dmd.Box([0] * 5, 1), NOBODY)(scores)
    agree(x, (scores[0] / 0.03).sigmoid(), scores)


def test_a_quantal_response_equilibrium_matches_its_fixed_point_loop():
    heat, payoffs = 0.03, 0.02 * normal(2, 4, 3, 3)
    payoffs[:, :, 2] += 2  # Team 1's last action gets a weight of 1e-29.
    payoffs.requires_grad_()
    mean, y = payoffs.mean(1), torch.full((2, 3), 1 / 3, dtype=torch.float64)
    for _ in range(40):
        x = (-torch.einsum("gij,gj->gi", mean, y) / heat).softmax(1)
        y = (torch.einsum("gij,gi->gj", mean, x) / heat).softmax(1)
    expected = torch.cat([x, y], 1).log()

    def cost(x, y, a):
        return x @ a @ y + heat * (xlogy(x) - xlogy(y))

    sets = dmd.Simplex(3), dmd.Simplex(3)
    agree(torch.cat(EquilibriumLayer(cost, *sets)(payoffs[0])).log(), expected[0], payoffs)
    found = EquilibriumLayer(cost, *sets, batch=True)(payoffs)
    agree(torch.cat(found, 1).log(), expected, payoffs)


def test_entropic_transport_matches_sinkhorn_in_its_costs_and_its_marginals():
    heat, costs = 0.03, torch.tensor([[0, 0.02, 1.5], [0.05, 0, 0.03]], dtype=torch.float64)
    logits = torch.tensor([0.2, 0, 0, 0.3, -0.4], dtype=torch.float64, requires_grad=True)
    supply, demand = logits[:2].softmax(0), logits[2:].softmax(0)
    plan = (-costs.requires_grad_() / heat).exp()
    for _ in range(150):
        plan = plan * (supply / plan.sum(1))[:, None]
        plan = plan * (demand / plan.sum(0))
    rows = torch.cat([torch.eye(2).repeat_interleave(3, 1), torch.eye(3).repeat(1, 2)]).double()
    plans = dmd.Polytope(A_eq=rows, b_eq=torch.cat([supply, demand]), low=0)
    layer = EquilibriumLayer(lambda x, y, c: c @ x + heat * xlogy(x), plans, NOBODY)
    agree(layer(costs.view(1, 6))[0], plan.flatten(), (costs, logits))
