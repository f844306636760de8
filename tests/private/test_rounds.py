"""Private variables under the methods that gossip, against plain loops over the agents."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar
from support import fleets
from torch.testing import assert_close

import dmdtorch as dmd
from dmdtorch import faults, graphs
from dmdtorch.errors import InputError
from dmdtorch.graphs.links import Links

N, ROUNDS, LR = 4, 12, 0.1
ONE_WAY = np.array([[2, 0, 0, 3], [2, 3, 0, 0], [2, 3, 3, 0], [0, 0, 3, 3]]) / 6
ACROSS = (np.eye(N) + np.roll(np.eye(N), 1, 1)) / 2
SHARED = (0, 1)  # The coordinate of x, and of y, that `fleets.quadratic` shares.
GOSSIPING = [
    "mirror_descent",
    "tracking",
    "extragradient",
    "optimistic",
    "gt_gda",
    "gt_extragradient",
]


def network():
    return dmd.Network(ONE_WAY, ONE_WAY, ACROSS, ACROSS)


def cost(game, agent, x, y):
    own = {name: rows[agent] for name, rows in game.data.items()}
    return game.splits[0].objective(x, y, own)


def limits(team, agent):
    return [([-1, -0.2 * agent - 0.1], [1, 1]), ([-1, -1], [1, 0.5])][team]


def by_hand(game):
    """Mirror descent under push-sum. Returns the last rows, and each round's rows and news."""
    rows, mass, trail = [game.starts[t].expand(N, 2).clone() for t in (0, 1)], np.ones(N), []
    for _ in range(ROUNDS):
        mixed, heard = [own.clone() for own in rows], [own.clone() for own in rows[::-1]]
        for team, at in enumerate(SHARED):
            spread = ONE_WAY @ (mass * rows[team][:, at].numpy()) / (ONE_WAY @ mass)
            mixed[team][:, at] = torch.tensor(spread)
            heard[1 - team][:, at] = torch.tensor(ACROSS) @ rows[team][:, at]
        trail.append((rows, heard))
        mass, rows = ONE_WAY @ mass, [own.clone() for own in rows]
        for team, i in np.ndindex(2, N):
            point = mixed[team][i].clone().requires_grad_()
            pair = (heard[1][i], point) if team else (point, heard[0][i])
            (slope,) = torch.autograd.grad((1 - 2 * team) * cost(game, i, *pair), point)
            slope[SHARED[team]] /= mass[i]
            ends = (torch.tensor(end, dtype=torch.float64) for end in limits(team, i))
            rows[team][i] = (point.detach() - LR * slope).clamp(*ends)
    return rows, trail


def regret_by_hand(game, trail, agent):
    """Team 1's: the shared coordinate's under U, and the block's under the agent's own cost."""

    def paid(rows, heard, j, shared=None, block=None):
        x, y = rows[0][j].clone(), heard[0][j].clone()
        x[0], y[1] = rows[0][agent, 0] if shared is None else shared, heard[0][agent, 1]
        x[1] = x[1] if block is None else block
        return float(cost(game, j, x, y))

    def on_shared(value):
        return np.mean([paid(*played, j, shared=value) for played in trail for j in range(N)])

    def on_block(value):
        return np.mean([paid(*played, agent, block=value) for played in trail])

    def saved(function, ends):
        found = minimize_scalar(function, bounds=ends, options={"xatol": 1e-7})
        return function(None) - min(found.fun, *map(function, ends))

    return sum(map(saved, (on_shared, on_block), zip(*limits(0, agent), strict=True)))


@pytest.mark.parametrize(("engine", "track"), [("eager", 2), ("compiled", None)])
def test_rounds_and_regret_match_a_plain_loop(engine, track):
    game = fleets.quadratic(N)
    settings = {"steps": ROUNDS, "lr": LR, "schedule": "constant", "track": track}
    result = dmd.train(game, network(), engine=engine, **settings)
    rows, trail = by_hand(game)
    assert_close([result.estimates[name] for name in "xy"], rows)
    assert result.regret_kind["team1"] == "exact"
    expected = [regret_by_hand(game, trail, agent) for agent in (0, 1)]
    assert result.average_regret["team1"][:2] == pytest.approx(expected, abs=1e-8)
    # Five links carry a number and a mass in each team. Eight across carry one, and four another.
    assert result.cost["numbers_sent"] == ROUNDS * 2 * (5 * 2 + 8 + 4)


def test_an_arena_plays_the_same_rounds():
    game = fleets.quadratic(N)
    arena = dmd.nn.Arena(game, network())
    optimizer = dmd.optim.MirrorDescent(arena.parameters(), lr=LR)
    for k in range(ROUNDS):
        optimizer.zero_grad()
        arena.mix(k)
        arena().backward()
        optimizer.step()
    x, y = by_hand(game)[0]
    assert_close([arena.x.data, arena.y.data], [x, y])
    x[:, 0], y[:, 1] = x[:, 0].mean(), y[:, 1].mean()
    assert (arena.value(), arena.gap()) == pytest.approx(dmd.metrics.evaluate(game, x, y))


def test_the_gap_is_that_of_the_problem_written_out():
    game = fleets.quadratic(N)
    result = dmd.train(game, network(), steps=5, lr=LR)
    assert result.x.shape == result.y.shape == (N, 2)
    assert result.x[:, 0].unique().numel() == 1 < result.x[:, 1].unique().numel()

    def mean_cost(x, y):
        return sum(cost(game, i, x[[0, 1 + i]], y[[1 + i, 0]]) for i in range(N)) / N

    x = dmd.Box([-1, *(limits(0, i)[0][1] for i in range(N))], 1)
    written_out = dmd.Game(mean_cost, x, dmd.Box(-1, [0.5] + [1] * N))
    flat = [
        torch.cat([rows[:1, at], rows[:, 1 - at]])
        for rows, at in zip((result.x, result.y), SHARED, strict=True)
    ]
    assert (result.value, result.gap) == pytest.approx(dmd.metrics.evaluate(written_out, *flat))
    exact = dmd.metrics.equilibrium(game)
    assert_close(exact.x[:, 1], dmd.metrics.equilibrium(written_out).x[1:])


@pytest.mark.parametrize("algorithm", GOSSIPING)
def test_no_private_block_reaches_a_teammate(algorithm, monkeypatch):
    """The blocks affect nothing shared, so whatever goes over any link must not depend on them."""
    sent = []
    for name in ("apply", "largest"):
        plain = getattr(Links, name)
        monkeypatch.setattr(Links, name, lambda *a, f=plain: sent.append(a[1].clone()) or f(*a))

    def messages(secrets):
        def objective(x, y, own):
            return (x[0] - own[0]) ** 2 + x[0] * y[0] + (x[1:] - own[1:]).square().sum()

        x = dmd.Product(dmd.Box(-1, 1), dmd.Private(dmd.Box(-9, [9] * 19)))
        data = torch.cat([torch.arange(N)[:, None], secrets], 1)
        settings = {"lr": LR, "steps": 30, "engine": "eager", "track": 0}
        sent.clear()
        result = dmd.train(
            dmd.Game(objective, x, dmd.Box(-1, 1), data), network(), algorithm=algorithm, **settings
        )
        assert_close(result.estimates["x"][:, 1:], secrets.double(), atol=0.5, rtol=0)
        return list(sent)

    first, second = messages(torch.randn(N, 19)), messages(torch.randn(N, 19))
    assert first
    assert all(rows[0].numel() < 19 for rows in first)
    # Tracking's step rule also passes on a few lengths, which are sums over all coordinates.
    assert algorithm == "tracking" or all(map(torch.equal, first, second))


def test_what_an_agent_sends_does_not_grow_with_the_team():
    def each(agents):
        game = dmd.games.dispatch(generators=agents, private=True)
        return (
            dmd.train(game, dmd.Network.ring(agents), steps=5, lr=1e-3).cost["numbers_sent"]
            / agents
        )

    # The price goes to two neighbours and the rival, and the output to the rival.
    assert each(5) == each(500) == 5 * 4


@pytest.mark.parametrize(
    ("make", "settings"),
    [
        (fleets.charging, {"faults": faults.combine(drop=0.2, one_way=True, sleep=0.1, stale=0.1)}),
        (fleets.sparse_corrections, {"network": dmd.Network.ring(5, directed=True)}),
        (fleets.recourse, {}),
    ],
)
def test_tracking_reaches_the_value(make, settings):
    game, right = make(5)
    result = dmd.solve(game, algorithm="tracking", tol=1e-7 * right, steps=30_000, **settings)
    assert result.value == pytest.approx(right, rel=2e-7)


def test_sets_that_serve_one_by_one_compile_too():
    sets = dmd.Private([dmd.Ball([0, 0], 1), dmd.Box(0, [1, 2]), dmd.Simplex(2)])
    game = dmd.Game(
        lambda x, y, c: (x - c).square().sum() + x @ y, sets, dmd.Simplex(2), torch.randn(3, 2)
    )
    eager, compiled = (dmd.train(game, steps=9, lr=LR, engine=e) for e in ("eager", "compiled"))
    assert_close(compiled.estimates, eager.estimates)


def test_costs_by_round_and_minibatches_follow_each_agents_own_rows():
    targets = torch.randn(3, 2, 5).double()
    game = dmd.Game(
        lambda x, _, rows: (x - rows).square().mean(),
        *(dmd.Private(dmd.Box(-5, 5)), dmd.Simplex(1), targets),
        by_round=True,
        batch_size=4,
    )
    result = dmd.train(game, steps=400, lr=0.3, engine="eager", track=1)
    assert_close(result.x[:, 0], targets.mean((1, 2)), atol=0.1, rtol=0)
    assert result.value == pytest.approx(float((result.x[..., None] - targets).square().mean()))


def test_a_tie_at_the_start_does_not_hold_a_private_block():
    def objective(x, _, target):
        return (x.relu() - (-x).relu()).sum() * target + x @ x / 2

    sets = dmd.Private([dmd.Box(-high, high) for high in (1, 2, 3)])
    game = dmd.Game(objective, sets, dmd.Simplex(1), torch.tensor([2.0, -1, 1]))
    result = dmd.train(game, steps=60, lr=0.5, schedule="constant", engine="eager", track=0)
    assert_close(result.x[:, 0], torch.tensor([-1.0, 1, -1]).double())


def test_teams_and_networks_that_do_not_face_each_other_are_refused():
    def game(x=None, **options):
        return dmd.Game(
            lambda x, y: x @ y, x or dmd.Private(dmd.Box(0, 1)), dmd.Box(0, 1), **options
        )

    with pytest.raises(InputError, match="teams of equal size, not 3 and 4"):
        game(agents=(3, 4))
    with pytest.raises(InputError, match="teams of equal size, not 3 and 4"):
        dmd.train(game(), dmd.Network.ring(3, 4))
    with pytest.raises(InputError, match="x lists private sets for 2 agents, and the game has 3"):
        game(dmd.Private([dmd.Box(0, 1)] * 2), agents=3)
    shifted = np.roll(np.eye(3), 1, 1)
    for across in (shifted, lambda k: shifted if k == 700 else np.eye(3)):
        with pytest.raises(InputError, match="agent 0 of team 2 has no link to its rival 0"):
            dmd.train(game(), dmd.Network(graphs.ring(3), cross2=across), engine="eager", track=0)
    with pytest.raises(InputError, match="a row for each agent"):
        dmd.metrics.evaluate(game(agents=3), [0.5], [0.5])
    with pytest.raises(InputError, match="does not take Private"):
        dmd.nn.EquilibriumLayer(lambda x, y: x @ y, game().x, game().y)
