"""Users' own algorithms, on the contract of `Teams`."""

import by_hand
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import dmdtorch as dmd
from dmdtorch.algorithms import Algorithm
from dmdtorch.errors import InputError
from examples.own_algorithm import MyExtragradient

A, B, WEIGHTS = by_hand.matrix_case()
FAULTS = dmd.faults.combine(drop=0.2, one_way=True, sleep=0.1, stale=0.3, noise=0.01)


def played(algorithm, engine):
    settings = {"lr": 0.2, "steps": 30, "faults": FAULTS, "engine": engine}
    result = dmd.train(
        dmd.games.matrix(A, B), dmd.Network(**WEIGHTS), algorithm=algorithm, **settings
    )
    spent = [result.history[-1][f"cost/{n}"] - result.history[0][f"cost/{n}"] for n in result.cost]
    return result.estimates["x"], result.estimates["y"], result.average_regret, spent


@pytest.mark.parametrize("engine", ["eager", "compiled"])
def test_the_example_is_the_built_in_extragradient(engine):
    expected = played("extragradient", "eager")
    assert_close(played(MyExtragradient(), engine), expected, atol=1e-12, rtol=0)


def played_on_ranks():
    return played(MyExtragradient(), "distributed")


def test_the_example_over_two_ranks(launcher):
    found = launcher.values(2, played_on_ranks)[0]
    assert_close(found, played("extragradient", "eager"), atol=1e-12, rtol=0)


class Busy(Algorithm):
    """Three gossips of a wide quantity and a gradient in every other round, and two hearings."""

    def play(self, state, teams):
        x = state["estimate"]
        heard = (teams.hear(x) + teams.hear(x)) / 2

        def work():
            wide = torch.cat([x, teams.gradient(x, heard)], 1)
            return teams.repeat(3, lambda turn, rows: teams.gossip(rows), wide)

        wide = teams.when(teams.k % 2 == 0, work, torch.cat([x, 0 * x], 1))
        return {"estimate": teams.step(x, wide[:, -3:])}


@pytest.mark.parametrize("engine", ["eager", "compiled"])
def test_costs_are_what_was_really_done(engine):
    game, network = dmd.games.matrix(A[:, :3, :3]), dmd.Network.ring(3)
    result = dmd.train(game, network, algorithm=Busy(), steps=10, engine=engine, track=0)
    within, between = 5 * 3 * (2 * 6) * 6, 10 * 2 * (2 * 3) * 3
    assert result.cost == {"gradient_calls": 5, "exchanges": 15, "numbers_sent": within + between}


def test_a_round_with_no_links_is_no_exchange():
    network = dmd.Network([np.full((3, 3), 1 / 3), np.eye(3), np.eye(3)])
    assert dmd.train(dmd.games.matrix(A), network, steps=9).cost["exchanges"] == 3


def test_each_gradient_call_has_noise_of_its_own():
    class Difference(Algorithm):
        def play(self, state, teams):
            x = state["estimate"]
            heard = teams.hear(x)
            return {"estimate": teams.gradient(x, heard) - teams.gradient(x, heard)}

    game = dmd.Game(lambda x, y: x.sum() + y.sum(), dmd.Reals(500), dmd.Reals(1), agents=4)
    result = dmd.train(game, algorithm=Difference(), steps=1, faults=dmd.faults.Noise(1.0), track=0)
    assert result.estimates["x"].var().item() == pytest.approx(2, rel=0.1)


def test_mistakes_are_explained():
    class Nothing(Algorithm):
        pass

    class OneTeam(Algorithm):
        def play(self, state, teams):
            return {"estimate": teams.mix(state["estimate"].first)}

    class NoDict(Algorithm):
        def play(self, state, teams):
            return state["estimate"]

    for algorithm, message in ((Nothing, "play"), (OneTeam, "both teams'"), (NoDict, "a dict")):
        with pytest.raises(InputError, match=message):
            dmd.train(dmd.games.matrix(A), algorithm=algorithm(), steps=1)
