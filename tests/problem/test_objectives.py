"""Whatever way an objective is written, it plays the same game."""

import copy
import warnings

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import dmdtorch as dmd
from dmdtorch.errors import DmdWarning, InputError

A = torch.randn(3, 4, 5, generator=torch.Generator().manual_seed(0))
SETS = (dmd.Simplex(4), dmd.Simplex(5))


def bilinear(x, y, a):
    return x @ a @ y


def branching(x, y, a):
    return x @ a @ y if x.sum().item() > 0 else -x.sum()


def writing_in_place(x, y, a):
    terms = x.new_zeros(2)
    terms[1] = x @ a @ y
    return terms.sum()


class Payoff(nn.Module):
    def __init__(self, a, scale=1.0):
        super().__init__()
        self.a, self.scale, self.dropout = nn.Parameter(a / scale), scale, nn.Dropout()

    def forward(self, x, y):
        return self.scale * self.dropout(x @ self.a) @ y


def play(game, notices=0, **settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = dmd.train(game, dmd.Network.ring(3), steps=12, **settings)
    assert [w.category for w in caught] == [DmdWarning] * notices
    return result


FORMS = {
    "float32": (lambda: dmd.Game(bilinear, *SETS, A), 0),
    "numpy": (lambda: dmd.Game(bilinear, *SETS, A.numpy()), 0),
    "dict": (lambda: dmd.Game(lambda x, y, d: x @ d["a"] @ y, *SETS, {"a": A}), 0),
    "loader": (lambda: dmd.Game(bilinear, *SETS, lambda rows: A[list(rows)], agents=3), 0),
    "closure": (
        lambda: dmd.Game(lambda x, y, i: x @ torch.tensordot(i, A, 1) @ y, *SETS, torch.eye(3)),
        0,
    ),
    "one element": (lambda: dmd.Game(lambda x, y, a: x[None] @ a @ y[:, None], *SETS, A), 0),
    "in place": (lambda: dmd.Game(writing_in_place, *SETS, A), 0),
    "like modules": (lambda: dmd.Game([Payoff(a) for a in A], *SETS), 0),
    "unlike modules": (lambda: dmd.Game([Payoff(a, 2**i) for i, a in enumerate(A)], *SETS), 1),
    "list": (lambda: dmd.Game([lambda x, y, a=a: x @ a @ y for a in A], *SETS), 1),
    "branch": (lambda: dmd.Game(branching, *SETS, A), 1),
}


# Once placed, these are the same tensor, which would be compiled again for each.
ONLY_STORAGE = ("float32", "numpy", "loader")


@pytest.fixture(scope="module")
def expected():
    return play(dmd.games.matrix(A, maximize=False))


@pytest.mark.parametrize(
    ("form", "engine"),
    [(form, "eager") for form in FORMS]
    + [(form, "compiled") for form in FORMS if form not in ONLY_STORAGE],
)
def test_every_form_plays_the_same_game(form, engine, expected):
    build, notices = FORMS[form]
    if (form, engine) == ("branch", "compiled"):
        with pytest.raises(dmd.errors.DmdError, match=r"cannot be traced.*engine=eager"):
            play(build(), notices, engine=engine)
        return
    found = play(build(), notices, engine=engine)
    assert_close(found.estimates, expected.estimates, atol=1e-12, rtol=0)
    assert_close(found.average_regret, expected.average_regret, atol=1e-12, rtol=0)


@pytest.mark.parametrize("agents", [1, 3])
@pytest.mark.parametrize("loss", [nn.functional.mse_loss, nn.functional.huber_loss])
def test_losses_that_nested_vmap_gets_wrong(loss, agents):
    targets = 0.3 * A[:agents, 0, :3].double()
    box = dmd.Box([-1] * 3, 1)
    result = dmd.solve(dmd.Game(lambda x, y, t: loss(x, t) + x @ y - y @ y, box, box, targets))
    x, y = result.x, result.y
    assert result.value == pytest.approx(
        float(sum(loss(x, t) for t in targets) / agents + x @ y - y @ y)
    )


@pytest.mark.parametrize(
    "cost",
    [
        lambda x, a: nn.functional.binary_cross_entropy_with_logits(a @ x, (a[:, 0] > 0).double()),
        lambda x, a: nn.functional.batch_norm(a * x, a.new_zeros(5), a.new_ones(5)).square().sum(),
        lambda x, a: nn.functional.binary_cross_entropy_with_logits(x, a[0].sigmoid()),
        lambda x, a: nn.functional.mse_loss(x, a[0]),
    ],
)
def test_functional_layers_compile(cost):
    game = dmd.Game(lambda x, y, a: cost(x, a) + x[0] * y[0], dmd.Box([-1] * 5, 1), SETS[0], A)
    assert_close(play(game, engine="compiled").estimates, play(game, engine="eager").estimates)


def test_modules_that_differ_only_in_a_setting_are_not_merged():
    class Pull(nn.Module):
        def __init__(self, target):
            super().__init__()
            self.weight, self.settings = nn.Parameter(torch.ones(())), {"target": target}

        def forward(self, x, y):
            return self.weight * (x[0] - self.settings["target"]) ** 2

    game = dmd.Game([Pull(t) for t in (0, 0.9, 0)], dmd.Box(-1, 1), dmd.Simplex(1))
    with pytest.warns(DmdWarning, match="one agent at a time"):
        assert dmd.solve(game).x.item() == pytest.approx(0.3)


def test_only_the_integers_that_must_become_floats_do():
    data = {"a": (3 * A).long(), "pick": torch.tensor([[0], [2], [1]])}
    mixed = dmd.Game(lambda x, y, d: x @ d["a"] @ y + x[d["pick"]].sum(), *SETS, data)
    plain = data["a"] + torch.eye(4)[[0, 2, 1], :, None]
    assert_close(play(mixed).x, play(dmd.games.matrix(plain, maximize=False)).x)


def test_whole_number_payoffs():
    whole = (3 * A).long()
    assert_close(
        play(dmd.Game(bilinear, *SETS, whole)).x, play(dmd.Game(bilinear, *SETS, 1.0 * whole)).x
    )


def test_playing_leaves_a_module_as_it_was():
    module = Payoff(A[0])
    before = copy.deepcopy(module.state_dict())
    play(dmd.Game(module, *SETS))
    arena = dmd.nn.Arena(dmd.Game(module, *SETS), dmd.Network.ring(3))
    arena.mix(0)
    arena().backward()
    assert_close(module.state_dict(), before, atol=0, rtol=0)
    assert (module.a.grad, module.a.requires_grad, module.training) == (None, True, True)
    assert len(list(arena.parameters())) == 2


def test_subgradients_find_the_median():
    targets = torch.tensor([[0.1], [0.3], [0.9]])
    game = dmd.Game(
        lambda x, y, t: (x - t).abs().sum() - y.square().sum(),
        dmd.Box(0, 1),
        dmd.Box(-1, 1),
        targets,
    )
    assert dmd.train(game, steps=20_000, lr=0.3, track=0).estimates["x"].sub(0.3).abs().max() < 0.01


def test_a_team_may_be_absent_from_the_objective():
    result = dmd.solve(
        dmd.Game(lambda x, y: (x - 0.2).square().sum(), dmd.Box(0, 1), dmd.Simplex(2))
    )
    assert result.x.item() == pytest.approx(0.2)


def test_mini_batches_are_unbiased_and_the_same_in_every_engine():
    rows = torch.randn(3, 50, 1, dtype=torch.float64)
    game = dmd.Game(
        lambda x, y, r: (x - r).square().mean(), dmd.Box(-2, 2), dmd.Simplex(1), rows, batch_size=4
    )
    eager = play(game, engine="eager")
    assert_close(eager.estimates, play(game, engine="compiled").estimates)
    assert not torch.equal(eager.x, play(game, seed=1).x)
    assert dmd.train(game, steps=50_000, lr=0.3).x.item() == pytest.approx(
        rows.mean().item(), abs=0.01
    )


@pytest.mark.parametrize(
    ("objective", "fault"),
    [
        (lambda x, y: -(x * x).sum() + x[0] * y[0], "not convex in x"),
        (lambda x, y: (y * y).sum() + x[0] * y[0], "not concave in y"),
        (lambda x, y: 1e9 - (x * x).sum() + x[0] * y[0], "not convex in x"),
        (lambda x, y: x[0].detach() * y[0], "autograd does not see"),
    ],
)
def test_a_game_that_is_not_convex_concave_gets_no_certificate(objective, fault):
    with pytest.warns(DmdWarning, match=f"{fault}.*at [xy] = \\(0"):
        result = dmd.train(dmd.Game(objective, *SETS), steps=10)
    assert result.gap_kind == "stationarity"
    assert "stationarity/last" in result.history[0]
    assert result.regret_kind["team1"] == "not tracked"


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dmd.Game(bilinear, *SETS, A, data2=A + 0.01), "mean objectives differ"),
        (lambda: dmd.Game(bilinear, *SETS, A, objective2=lambda *a: -bilinear(*a)), "same sign"),
        (lambda: dmd.Game(bilinear, *SETS, A.double() + 1e8, data2=1e8 - A.double()), "differ"),
        (lambda: dmd.Game(bilinear, *SETS, (A[0], A[1])), "tuple of arrays"),
        (lambda: dmd.Game(lambda x, y: x @ A[0].numpy() @ y, *SETS), "torch.as_tensor"),
        (lambda: dmd.Game(bilinear, *SETS, A.mT), r"x of shape \(4,\).*data of shape \(5, 4\)"),
        (lambda: dmd.Game(lambda x, y, a: x @ a, *SETS, A), r"scalar.*shape \(5,\)"),
        (lambda: dmd.Game(bilinear, *SETS, A[:2]), "2 agents in the game and 3 in the network"),
        (lambda: dmd.Game(bilinear, *SETS, {"a": A, "b": A[:2]}), "a: 3, b: 2"),
        (
            lambda: dmd.Game(bilinear, *SETS, A / torch.tensor([1, 0, 1]).view(3, 1, 1)),
            "at agent 1",
        ),
        (lambda: dmd.Game(bilinear, *SETS, A, x0=[1, 1, 0, 0]), "x0 is outside"),
        (lambda: dmd.Game(bilinear, *SETS, A, y0=[1, 0]), r"y0 has shape \(2,\)"),
        (lambda: dmd.Game(bilinear, *SETS, A, x0=torch.eye(4)), "4 starts for 3 agents"),
        (lambda: dmd.Game(bilinear, 4, 5, A), "must be a set"),
        (lambda: dmd.Game(lambda x, y: x[0] * torch.rand(()), *SETS), "two values at one point"),
        (
            lambda: dmd.Game(lambda x, y, a: x @ a.abs() @ y, *SETS, A, linear_in_data=True),
            "does not do",
        ),
    ],
)
def test_bad_games_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        play(build())


@pytest.mark.parametrize(
    "setting",
    [
        {"steps": 0},
        {"steps": 2.5},
        {"lr": -1},
        {"lr": float("nan")},
        {"tol": -1},
        {"engine": "fast"},
        {"algorithm": "adam"},
        {"dtype": torch.int32},
        {"device": "abacus"},
        {"faults": 0.3},
    ],
    ids=str,
)
def test_bad_settings_are_refused_by_name(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        dmd.train(dmd.games.power_alloc(), **setting)


def test_a_size_that_cannot_fit_is_refused_before_it_is_allocated():
    with pytest.raises(InputError, match="GB of memory"):
        dmd.train(dmd.games.matrix(A[0], agents=10**11))
