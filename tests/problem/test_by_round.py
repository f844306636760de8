"""Costs that change with the round, against a plain loop that shares no code with the package."""

import numpy as np
import pytest
import torch
from support.processes import Launcher
from torch.testing import assert_close

import dmdtorch as dmd
from dmdtorch.errors import InputError
from dmdtorch.metrics import evaluate
from dmdtorch.metrics.regret import Regret

AGENTS, SLICES, STEPS, LR = 3, 7, 45, 0.2
RNG = np.random.default_rng(0)
DATA = {
    "bend": RNG.uniform(0.5, 2, (AGENTS, SLICES)),
    "pull": RNG.normal(size=(AGENTS, SLICES, 2)),
    "link": RNG.normal(size=(AGENTS, SLICES, 2, 3)),
}
WEIGHTS = 0.6 * np.eye(AGENTS) + 0.4 * np.roll(np.eye(AGENTS), 1, 0)
SETS = (dmd.Box([-1, -1], 1), dmd.Box([0, 0, 0], 1))


def cost(x, y, own):
    return own["bend"] * (x @ x) / 2 - own["pull"] @ x + x @ own["link"] @ y


def branching(x, y, own):
    return cost(x, y, own) if own["bend"] > 0 else x.sum()


def network():
    same = np.eye(AGENTS)
    return dmd.Network(team1=WEIGHTS, team2=WEIGHTS, cross1=same, cross2=same)


def play(objective=cost, data=DATA, steps=STEPS, options=(), **settings):
    game = dmd.Game(objective, *SETS, data, by_round=True, **dict(options))
    return dmd.train(game, network(), steps=steps, schedule="constant", lr=LR, **settings)


@pytest.fixture(scope="module")
def by_hand():
    x, y, trail = np.zeros((AGENTS, 2)), np.full((AGENTS, 3), 0.5), []
    for k in range(STEPS):
        bend, pull, link = (part[:, k % SLICES] for part in DATA.values())
        trail.append((x, y, bend.mean(), pull.mean(0), link.mean(0)))
        v, w = WEIGHTS @ x, WEIGHTS @ y
        slope = bend[:, None] * v - pull + np.einsum("ijk,ik->ij", link, y)
        x, y = (v - LR * slope).clip(-1, 1), (w + LR * np.einsum("ij,ijk->ik", x, link)).clip(0, 1)
    xs, ys, bends, pulls, links = map(np.array, zip(*trail, strict=True))
    tilts = np.einsum("tjk,tik->tij", links, ys) - pulls[:, None]
    best = (-tilts.sum(0) / bends.sum()).clip(-1, 1)
    first = (bends[:, None, None] * (xs**2 - best**2) / 2 + tilts * (xs - best)).sum(2).mean(0)
    gains = np.einsum("tij,tjk->tik", xs, links)
    second = gains.mean(0).clip(0).sum(1) - (gains * ys).sum(2).mean(0)
    return {"x": x, "y": y, "team1": first, "team2": second}


def assert_matches(result, by_hand):
    assert result.regret_kind == {"team1": "exact", "team2": "exact"}
    for name, expected in by_hand.items():
        found = (result.estimates | result.average_regret)[name]
        np.testing.assert_allclose(found, expected, atol=1e-10, rtol=0)


@pytest.mark.parametrize(
    ("engine", "options"), [("eager", {}), ("compiled", {}), ("eager", {"linear_in_data": True})]
)
def test_play_and_regret_match_a_plain_loop(by_hand, engine, options):
    assert_matches(play(engine=engine, options=options), by_hand)


@pytest.mark.filterwarnings("ignore:the objective runs one agent")
@pytest.mark.parametrize("objective", [[cost] * AGENTS, branching], ids=["list", "branch"])
def test_objectives_that_cannot_be_batched_do_too(objective):
    data = {name: part[:, :2] for name, part in DATA.items()}
    found, expected = (play(f, data, 3, {"convex": True}, track=1) for f in (objective, cost))
    assert_close(found.estimates, expected.estimates, atol=1e-12, rtol=0)
    assert_close(found.average_regret, expected.average_regret, atol=1e-10, rtol=0)


def test_a_search_guided_by_a_sketch_of_the_history_finds_the_same_regret(by_hand, monkeypatch):
    monkeypatch.setattr(Regret, "_is_long", lambda *_: True)
    assert_matches(play(engine="eager"), by_hand)


def test_a_resumed_run_goes_on_with_the_right_slice(by_hand, tmp_path):
    play(steps=17, folder=tmp_path, reference=False)
    assert_matches(play(resume=tmp_path), by_hand)
    with pytest.raises(InputError, match="the data of team 1's agent 0"):
        play(data=DATA | {"bend": np.roll(DATA["bend"], 1, 1)}, resume=tmp_path)


def over_ranks():
    result = play(engine="distributed")
    return result.estimates, result.average_regret, result.value


def test_two_ranks_match_one_process(tmp_path):
    alone = play(engine="eager")
    expected = (alone.estimates, alone.average_regret, alone.value)
    with Launcher(tmp_path) as launcher:
        assert_close(launcher.values(2, over_ranks)[0], expected, atol=1e-10, rtol=0)


def test_a_hand_written_loop_plays_each_rounds_slice(by_hand):
    model = dmd.nn.Arena(dmd.Game(cost, *SETS, DATA, by_round=True), network())
    optimizer = dmd.optim.MirrorDescent(model.parameters(), lr=LR)
    for k in range(STEPS):
        optimizer.zero_grad()
        model.mix(k)
        model().backward()
        optimizer.step()
    np.testing.assert_allclose(model.x.detach(), by_hand["x"], atol=1e-12, rtol=0)


def test_value_and_gap_are_those_of_the_mean_game():
    mean = dmd.Game(cost, *SETS, {name: part.mean(1) for name, part in DATA.items()})
    point = [0.3, -0.8], [0.1, 1, 0.4]
    found = evaluate(dmd.Game(cost, *SETS, DATA, by_round=True), *point)
    assert found == pytest.approx(evaluate(mean, *point), abs=1e-14)


@pytest.mark.parametrize("engine", ["eager", "compiled"])
def test_a_batch_is_drawn_from_the_rounds_own_slice(engine):
    # Each row of slice s is 100·s plus its number, and a step of 1 lands on the row drawn.
    rows = (100 * torch.arange(4)[:, None] + torch.arange(5)).expand(3, 4, 5).double()
    sets = dmd.Box(0, 400), dmd.Simplex(1)
    game = dmd.Game(
        lambda x, y, r: (x - r).square().mean() / 2, *sets, rows, by_round=True, batch_size=1
    )
    result = dmd.train(game, steps=7, schedule="constant", lr=1, track=0, engine=engine)
    drawn = set(result.estimates["x"].flatten().round(decimals=9).tolist())
    assert len(drawn) > 1
    assert drawn <= {200, 201, 202, 203, 204}


def test_regret_is_not_called_exact_if_only_the_mean_cost_is_convex():
    bends = np.tile([3.0, -1, 1, 1, 1, 1, 1], (AGENTS, 1))
    kinds = play(data=DATA | {"bend": bends}, steps=5).regret_kind
    assert kinds == {"team1": "estimate", "team2": "exact"}


@pytest.mark.parametrize("agents", [None, (4, 7)])
def test_fading_channels_have_rayleigh_gains(agents):
    game = dmd.games.power_alloc(fading=2000, coherence=2, agents=agents)
    strength = dmd.games.power_alloc(fading=2000, coherence=2).data["gain"].sum(-1) / 8
    assert strength.mean().item() == pytest.approx(1, abs=0.05)
    assert (strength > 1).double().mean().item() == pytest.approx(np.exp(-1), abs=0.02)
    lagged = np.corrcoef(strength.flatten(), strength.roll(1, 1).flatten())[0, 1]
    assert lagged == pytest.approx(np.exp(-1), abs=0.05)

    def mean_rate(x, y):
        noise = torch.arange(1, 7) + y[[0, 0, 1, 1, 2, 2]]
        return (8 * strength.T * x[[0, 1, 2, 0, 1, 2]] / noise).log1p().mean()

    point = torch.tensor([[0.5, 0.3, 0.2], [0.1, 0.6, 0.3]], dtype=torch.float64)
    expected = evaluate(dmd.Game(mean_rate, game.x, game.y, maximize=True), *point)
    assert evaluate(game, *point) == pytest.approx(expected, abs=1e-12)
