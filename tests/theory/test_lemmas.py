"""Lemmas 2 to 5, on random sets, games and time-varying graphs."""

import numpy as np
import pytest
import torch

import dmdtorch as dmd
from dmdtorch import theory

ROUNDS = 40
ROUNDING = 1e-12
SETS = {
    "entropy": dmd.Simplex(5, mirror="entropy"),
    "budget": dmd.Simplex(4, total=7.0, mirror="entropy"),
    "euclidean": dmd.Simplex(5, mirror="euclidean"),
    "box": dmd.Box([-1, 0, 2], [1, 5, 3]),
    "ball": dmd.Ball([1, -1, 0], 2.0),
}
seeded = pytest.mark.parametrize("seed", range(8))


def random_period(rng, agents):
    """Doubly stochastic, directed weights that may connect the team only over several rounds."""
    identity, order = np.eye(agents), rng.permutation(agents)
    cycle = identity[np.roll(order, 1)][np.argsort(order)]
    shuffles = [identity[rng.permutation(agents)] for _ in range(rng.integers(4))]
    shares = rng.uniform(0.2, 0.8, len(shuffles) + 1)
    return [s * identity + (1 - s) * p for s, p in zip(shares, [*shuffles, cycle], strict=True)]


def random_match(rng):
    """A game with private matrices and starts, on teams of different sizes."""
    n1, n2, rows, columns = map(int, rng.integers(2, 7, 4))
    mean = rng.normal(size=(rows, columns))
    noises = [rng.normal(size=(n, rows, columns)) for n in (n1, n2)]
    x0, y0 = rng.dirichlet(np.ones(rows), n1), rng.dirichlet(np.ones(columns), n2)
    game = dmd.games.matrix(*(mean + noise - noise.mean(0) for noise in noises), x0=x0, y0=y0)
    crosses = rng.dirichlet(np.ones(n2), (2, n1)), rng.dirichlet(np.ones(n1), (3, n2))
    return game, dmd.Network(random_period(rng, n1), random_period(rng, n2), *crosses)


def play(game, network, geometry, steps):
    """For each round and team: x(t), v(t), what the rivals hear of it, g(t) and x(t+1)."""
    model = dmd.nn.Arena(game, network, geometry=geometry)
    optimizer = dmd.optim.MirrorDescent(model.parameters(), lr=1.0)
    for k, step in enumerate(steps):
        optimizer.param_groups[0]["lr"] = float(step)
        optimizer.zero_grad()
        before = [own.detach().clone() for own in (model.x, model.y)]
        model.mix(k)
        mixed = [own.detach().clone() for own in (model.x, model.y)]
        model().backward()
        optimizer.step()
        yield [
            (before[t], mixed[t], model.inboxes[1 - t].heard, own.grad, own.detach().clone())
            for t, own in enumerate((model.x, model.y))
        ]


@seeded
@pytest.mark.parametrize("name", SETS)
def test_lemma_2_three_points_and_strong_convexity(name, seed):
    space = SETS[name]
    x, y, z = space.sample(150, torch.Generator().manual_seed(seed)).chunk(3)
    left = space.divergence(y, x) - space.divergence(y, z) - space.divergence(z, x)
    right = space.inner(space.mirror_gradient(z) - space.mirror_gradient(x), y - z)
    torch.testing.assert_close(left, right, rtol=0, atol=ROUNDING)
    assert (space.divergence(x, y) >= space.modulus / 2 * space.norm(x - y) ** 2 - ROUNDING).all()


@seeded
def test_lemma_3_products_of_weights_approach_the_mean(seed):
    rng = np.random.default_rng(seed)
    agents = int(rng.integers(2, 6))
    period = random_period(rng, agents)
    graphs, _ = theory.mixing(dmd.Network(period))
    # Γ exceeds 1, so the bound says something only after many rounds.
    rounds = int(np.log(1e-3) / np.log(graphs.theta))
    for first in range(len(period)):
        product, furthest = np.eye(agents), np.empty(rounds)
        for lag in range(rounds):
            product = period[(first + lag) % len(period)] @ product
            furthest[lag] = abs(product - 1 / agents).max()
        assert (furthest <= graphs.gamma * graphs.theta ** np.arange(rounds)).all()


@seeded
@pytest.mark.parametrize("name", SETS)
def test_lemma_4_a_step_is_no_longer_than_its_gradient_allows(name, seed):
    space, generator = SETS[name], torch.Generator().manual_seed(seed)
    points = space.sample(50, generator)
    gradients = torch.randn(points.shape, generator=generator, dtype=torch.float64)
    for step in (1e-3, 0.1, 10.0):
        moves = space.norm(space.step(points, gradients, step) - points)
        assert (moves <= step / space.modulus * space.dual_norm(gradients) + ROUNDING).all()


@seeded
@pytest.mark.parametrize("geometry", ["entropy", "euclidean"])
def test_lemmas_4_and_5_along_a_run(geometry, seed):
    rng = np.random.default_rng(seed)
    game, network = random_match(rng)
    steps = 10 ** rng.uniform(-2, 0) / np.arange(1, ROUNDS + 1) ** rng.uniform(0, 1)
    teams = theory.constants(game, network, geometry=geometry)
    limits = [theory.consensus_bound(team, steps) for team in teams]
    spaces = [space.with_mirror(geometry) for space in (game.x, game.y)]
    for t, sides in enumerate(play(game, network, geometry, steps)):
        for side, team, space, limit in zip(sides, teams, spaces, limits, strict=True):
            estimates, mixed, heard, gradients, moved = side
            assert space.dual_norm(gradients).max() <= team.lipschitz + ROUNDING
            longest = steps[t] * space.dual_norm(gradients) / team.modulus
            assert (space.norm(moved - mixed) <= longest + ROUNDING).all()
            if t:
                apart = space.norm(torch.cat([estimates, mixed, heard]) - estimates.mean(0))
                assert apart.max() <= limit[t - 1]
