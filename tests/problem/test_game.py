"""What a game does with its data, its penalties and its hooks."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import dmdtorch as dmd
from dmdtorch.errors import DmdWarning, InputError
from dmdtorch.metrics import evaluate

SETS = (dmd.Box(-1, 1), dmd.Simplex(1))
HIDDEN = np.ma.masked_equal([[1.0], [-999.0]], -999)


def linear(x, y, slope):
    return (slope * x).sum()


def value(game):
    return evaluate(game, [1], [1])[0]


@pytest.mark.parametrize("make", [np.array, torch.FloatTensor, torch.DoubleTensor])
def test_a_game_keeps_its_own_copy_until_data_is_assigned(make):
    slopes = make([[1.0], [3.0]])
    game = dmd.Game(linear, *SETS, slopes)
    slopes *= 2
    assert value(game) == 2
    game.data = slopes
    assert value(game) == 4
    game.data = [[1.0]] * 5
    assert (value(game), game.agents, game.data.shape) == (1, (5, 5), (5, 1))


def test_the_copy_of_expanded_data_stays_small():
    game = dmd.Game(linear, *SETS, torch.ones(1, 1).expand(10**6, 1))
    assert game.data.untyped_storage().nbytes() == 4


def test_a_refused_assignment_leaves_the_game_as_it_was():
    game = dmd.Game(linear, *SETS, [[1.0], [3.0]], agents=2)
    with pytest.raises(InputError, match="agents says 2, data says 1"):
        game.data = [[7.0]]
    assert value(game) == 2
    with pytest.raises(InputError, match="Build a new game"):
        dmd.games.power_alloc().data = torch.ones(6)


def test_a_subclass_may_have_an_attribute_called_data():
    class Own(dmd.Game):
        def __init__(self):
            super().__init__(linear, *SETS, [[2.0]])
            self.data = "a table"

    assert (Own().data, value(Own())) == ("a table", 2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dmd.Game(linear, *SETS, HIDDEN), "data is a masked array"),
        (lambda: dmd.Game(linear, *SETS, {"a": list(HIDDEN)}), r"data\['a'\] is a masked"),
        (lambda: dmd.games.matrix(HIDDEN), r"payoff matrix is a masked.*filled"),
        (lambda: dmd.Game(linear, *SETS, [{"a": 1}, {"a": [1, 2]}]), "not the number of axes"),
        (lambda: dmd.games.pad_shards({"a": [[1], [2]], "b": [[1], [2, 3]]}), "as many"),
        (lambda: dmd.Game(linear, *SETS, x_penalty=0.2), r"x_penalty: .*L1"),
        (lambda: dmd.Game(linear, *SETS, y_penalty=dmd.L1([1, 2])), r"y_penalty: .*shape"),
        (lambda: dmd.Game(linear, *SETS, convex="no"), "convex must be"),
        (lambda: dmd.Game(linear, *SETS, by_round=True), "needs data"),
        (lambda: dmd.Game(linear, *SETS, [1.0], by_round=True), r"\[agents, rounds, …\]"),
        (lambda: dmd.Game(linear, *SETS, [[1.0]], by_round=True, batch_size=1), "rounds, rows"),
        (
            lambda: value(dmd.Game(linear, *SETS, [[1.0]], data2=[[0.0, 2.0]], by_round=True)),
            "same number of rounds",
        ),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_a_mask_that_hides_nothing_is_harmless():
    assert value(dmd.Game(linear, *SETS, HIDDEN[:1])) == 1


def test_data_that_expects_a_gradient_is_warned_of():
    with pytest.warns(DmdWarning, match="EquilibriumLayer"):
        dmd.Game(linear, *SETS, torch.ones(2, 1, requires_grad=True))


def test_padded_shards_give_the_pooled_mean():
    shards = [{"a": torch.randn(n, 2).double(), "b": torch.randn(n).double()} for n in (7, 1, 3)]

    def cost(x, y, own):
        return (own["weight"] * (own["a"] @ x - own["b"]).square()).mean()

    game = dmd.Game(cost, dmd.Reals(2), dmd.Simplex(1), dmd.games.pad_shards(shards))
    a, b = (torch.cat([shard[name] for shard in shards]) for name in "ab")
    assert evaluate(game, [1, 1], [1])[0] == pytest.approx((a.sum(1) - b).square().mean().item())


def penalised(weight=0.3, x=None, maximize=False):
    sign, x = -1 if maximize else 1, x or dmd.Reals(2)
    targets = torch.tensor([[1.0, 0.25], [2.0, 0.0]])
    return dmd.Game(
        lambda x, y, t: sign * ((x - t).square().sum() - (y - 1).square().sum()) / 2,
        x,
        dmd.Box(-3, 3),
        targets,
        x_penalty=weight and dmd.L1(weight),
        y_penalty=dmd.L1(0.5),
        maximize=maximize,
    )


@pytest.mark.parametrize("maximize", [False, True])
def test_a_penalty_is_a_cost_to_its_team_and_part_of_the_value(maximize):
    result = dmd.train(penalised(maximize=maximize), steps=60, schedule="constant", lr=0.5)
    assert_close(result.x, torch.tensor([1.2, 0.0]).double())
    assert_close(result.y, torch.tensor([0.5]).double())
    expected = (0.04 + 0.64 + 0.0625) / 4 + 0.36 - 0.125 - 0.25
    assert result.value == pytest.approx(-expected if maximize else expected)


def test_resuming_needs_the_same_penalty_and_the_same_bounds(tmp_path):
    dmd.train(penalised(), steps=2, folder=tmp_path, reference=False)
    for game, what in [
        (penalised(0.4), "x_penalty"),
        (penalised(None), "x_penalty"),
        (penalised(x=dmd.Box([-1, -1], 1)), "the set of x"),
    ]:
        with pytest.raises(InputError, match=f"{what} is not the one"):
            dmd.train(game, steps=4, resume=tmp_path)


def test_a_changed_closure_is_seen_by_the_next_run():
    bend = torch.zeros(())
    game = dmd.Game(lambda x, y: x[0] + bend * x[0] ** 2, *SETS)
    assert dmd.train(game, steps=5, regret_history=0).regret_kind["team1"] == "exact"
    bend += 1
    assert dmd.train(game, steps=5, regret_history=0).regret_kind["team1"] == "upper bound"


def test_a_game_of_ones_own_reports_on_its_answer_and_draws_it(tmp_path):
    from matplotlib.figure import Figure
    from matplotlib.image import imread

    class Drawn(dmd.Game):
        def report(self, x, y):
            return {"twice": 2 * float(x)}

        def figures(self, x, y):
            return {"answer": Figure(figsize=(1, 1), facecolor=(-float(x), 0, 0))}

    result = dmd.train(Drawn(linear, *SETS, [[1.0]]), steps=5, folder=tmp_path, reference=False)
    assert result.report == {"twice": -2}
    assert imread(tmp_path / "answer.png")[0, 0].tolist() == [1, 0, 0, 1]
