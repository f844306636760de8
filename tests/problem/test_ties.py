"""Autograd's answer at a tie never holds a run still, and changes no run that it was right for."""

import pytest
import torch
from torch.nn.functional import softplus
from torch.testing import assert_close

import dmdtorch as dmd
from dmdtorch.certify.gap import central
from dmdtorch.problem import ties

RING = dmd.Network.ring(3)
ROWS = torch.randn(3, 12, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) + 0.3
GAINS = torch.tensor([[1.4, 1.5, 1.9], [1.6, 1.2, 1.7], [1.5, 1.8, 1.5]], dtype=torch.float64)
ALONE, UNIT, WIDE = dmd.Simplex(1), dmd.Box([0] * 3, 1), dmd.Box([-1] * 3, 1)


def safe_logistic(margin):
    return torch.relu(-margin) + torch.log1p(torch.exp(-margin.abs()))


def logistic(loss, **options):
    return dmd.Game(
        lambda w, y, a: loss(a @ w).mean(), dmd.Box([-5] * 3, 5), ALONE, ROWS, **options
    )


def production(output, x=UNIT, **options):
    def profit(x, y, gains):
        return gains @ output(x) - x.sum()

    return dmd.Game(profit, x, ALONE, GAINS, maximize=True, convex=True, **options)


def estimates(game, steps=40, **settings):
    return dmd.train(game, RING, steps=steps, log_every=steps, **settings).estimates["x"]


def test_a_loss_with_false_kinks_plays_like_its_smooth_form():
    found, expected = (
        dmd.train(logistic(loss, convex=True), RING, steps=10, engine=how, regret_history=0)
        for loss, how in ((safe_logistic, "compiled"), (lambda m: softplus(-m), "eager"))
    )
    assert_close(found.estimates, expected.estimates, atol=1e-12, rtol=0)
    assert_close(found.average_regret, expected.average_regret, atol=1e-12, rtol=0)


def test_a_hand_written_loop_gets_the_same_gradients():
    model = dmd.nn.Arena(logistic(safe_logistic, convex=True), RING)
    model.mix(0)
    model().backward()
    assert_close(model.x.grad, -ROWS.mean(1) / 2, atol=1e-14, rtol=0)


MEAN = GAINS.mean(0)
TRAPS = {
    "relu": (lambda x: x.relu().log1p(), MEAN - 1),
    "mask": (lambda x: (x * (x > 0)).log1p(), MEAN - 1),
    "maximum": (lambda x: x.maximum(0 * x).log1p(), MEAN - 1),
    "abs": (lambda x: x.abs().log1p(), MEAN - 1),
    "root": (lambda x: x.clamp_min(1e-12).sqrt(), MEAN**2 / 4),
    "coarse root": (lambda x: x.clamp_min(1e-6).sqrt(), MEAN**2 / 4),
    "logarithm": (lambda x: x.clamp_min(1e-8).log() / 2, MEAN / 2),
    "where": (lambda x: torch.where(x > 0, x.sqrt(), 0), MEAN**2 / 4),
}


@pytest.mark.parametrize("trap", TRAPS)
def test_every_agent_leaves_a_guarded_vertex(trap):
    placed, vertex = central(production(TRAPS[trap][0])), torch.zeros(3, 3).double()
    points = [vertex, placed.start(1)]
    assert (placed.local_gradients(points, points[::-1], 0, 0)[1][0] < -0.19).all()


@pytest.mark.parametrize(
    ("trap", "settings", "error"),
    [
        ("relu", {"steps": 100, "lr": 0.6}, 0.03),
        ("logarithm", {"steps": 100, "lr": 0.6}, 0.03),
        ("root", {"steps": 3000, "algorithm": "tracking", "engine": "compiled"}, 1e-6),
    ],
)
def test_a_run_from_there_finds_the_answer(trap, settings, error):
    output, best = TRAPS[trap]
    found = estimates(production(output, x0=[0, 0, 0]), track=0, **settings)
    assert_close(found.mean(0), best, atol=error, rtol=0)


def test_a_guard_at_an_upper_bound_in_single_precision():
    def cost(x, y):
        return (x - 0.25).square().sum() - 2 * (1 - x).relu().sum() - 2 * x.sum()

    game = dmd.Game(cost, UNIT, ALONE, x0=[1, 1, 1], convex=True)
    found = estimates(game, lr=0.3, dtype=torch.float32, track=0)
    assert_close(found, torch.full((3, 3), 0.25), atol=1e-2, rtol=0)


def test_a_norm_written_out_has_a_gradient_at_zero():
    game = dmd.Game(
        lambda x, y: (x @ x).sqrt() + (x - 0.5).square().sum(), WIDE, ALONE, convex=True
    )
    assert_close(
        estimates(game, 100, lr=0.3, track=0)[0, 0].item(), 0.5 - 12**-0.5, atol=1e-3, rtol=0
    )


def test_a_wrong_tie_is_found_among_many_true_kinks():
    pull = 0.2 * torch.randn(60, dtype=torch.float64)
    pull[7] = 1.1

    def cost(x, y):
        return x.abs().sum() + x @ x - (pull @ x).relu() + (-pull @ x).relu()

    assert central(dmd.Game(cost, dmd.Box([-1] * 60, 1), ALONE)).repairs[0]


RIGHT = {
    "abs": (lambda x, y, a: (a @ x - 1).square().mean() + x.abs().sum(), WIDE),
    "norm": (lambda x, y, a: (a @ x - 1).square().mean() + x.norm(), WIDE),
    "hinge": (lambda x, y, a: (a @ x).relu().mean() - x.sum(), WIDE),
    "max": (lambda x, y, a: (a @ x).max(), WIDE),
    "max on a simplex": (lambda x, y, a: x.max() + a[0] @ x, dmd.Simplex(3)),
    "entropy": (lambda x, y, a: torch.xlogy(x, x).sum() / 50 + a[0] @ x, dmd.Simplex(3)),
    "a root that is safe": (
        lambda x, y, a: a[0] @ x - x.clamp_min(1e-12).sqrt().sum(),
        dmd.Simplex(3),
    ),
}


@pytest.mark.parametrize("name", RIGHT)
def test_a_run_that_autograd_gets_right_is_left_alone(name, monkeypatch):
    game = dmd.Game(*RIGHT[name], ALONE, ROWS, convex=True)
    found = estimates(game, 6, track=0)
    monkeypatch.setattr(ties, "survey", lambda *_: None)
    assert_close(found, estimates(game, 6, track=0), atol=1e-13, rtol=0)


def test_the_kinks_of_a_network_are_not_taken_for_guards():
    def network_game():
        layers = torch.nn.Linear(3, 64), torch.nn.ReLU(), torch.nn.Linear(64, 1)
        net = torch.nn.Sequential(*layers).double()
        return dmd.Game(lambda x, y: net(x).sum(), WIDE, ALONE)

    assert not any(any(central(network_game()).repairs) for _ in range(12))


def test_a_maximum_over_a_box_is_batched():
    assert central(dmd.Game(lambda x, y: x.max() + x @ y, WIDE, WIDE)).slow is None


def test_a_smooth_objective_is_not_searched(monkeypatch):
    monkeypatch.delattr(ties, "survey")
    assert central(logistic(lambda m: softplus(-m) + m**2)).repairs == [None, None]


@pytest.mark.parametrize("seed", range(4))
def test_every_gradient_at_a_vertex_or_the_start_is_a_subgradient(seed):
    """Sums of convex terms, each written with ties, checked against their values alone."""
    generator = torch.Generator().manual_seed(seed)
    a, b, c = torch.randn(3, 4, dtype=torch.float64, generator=generator)
    terms = [
        lambda x: (a @ x).relu() - (-a @ x).relu(),
        lambda x: b @ x.clamp(-1, 1).abs().square(),
        lambda x: c @ ((x + 1).relu() - (x - 1).relu()),
        lambda x: torch.where(b @ x > 0, b @ x, 0) + torch.where(b @ x < 0, b @ x, 0),
        lambda x: x.norm() + x.max(),
        lambda x: safe_logistic(c @ x),
    ]
    b = b.abs()
    chosen = [terms[i] for i in torch.randperm(len(terms), generator=generator)[:3]]
    box = dmd.Box([-1] * 4, 1)
    points = torch.cat([box.start()[None], box.linear_minimizer(torch.stack([a, -a, b, c]))])

    def cost(x, y):
        return sum(term(x) for term in chosen)

    placed, rivals = central(dmd.Game(cost, box, ALONE, agents=5)), torch.ones(5, 1).double()
    values, (slopes, _) = placed.local_gradients([points, rivals], [rivals, points], 0, 0)
    ways = box.sample(300, generator)[:, None] - points
    for share in (1e-4, 1):
        others = torch.vmap(torch.vmap(lambda x: cost(x, None)))(points + share * ways)
        assert (others - values[0] >= share * (slopes * ways).sum(-1) - 1e-7).all()
