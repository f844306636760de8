"""Ranks that run compiled rounds compute what one eager process does, and fail together."""

import os
import warnings

import pytest
import torch
from support import scenarios

import dmdtorch as dmd
from dmdtorch.engines import choice
from dmdtorch.engines.compiled import Compiled
from dmdtorch.errors import NumericalError


def count_compiled_rounds():
    """Make even a short run compile. This is called in a rank, which ends with its test."""
    choice._COMPILE_SECONDS, advance, rounds = 0, Compiled.advance, []

    def counting(self, states, start, steps):
        states = advance(self, states, start, steps)
        rounds.append(len(steps))
        return states

    Compiled.advance = counting
    return rounds


def play(scenario, algorithm):
    rounds = count_compiled_rounds()
    return scenarios.figures(scenarios.play(scenario, algorithm, "distributed")), sum(rounds)


@pytest.mark.parametrize(
    ("size", "scenario", "algorithm"),
    [(3, scenarios.every_fault, "mirror_descent"), (2, scenarios.nonlinear, "tracking")],
)
def test_compiled_ranks_match_one_eager_process(size, scenario, algorithm, launcher):
    expected = scenarios.figures(scenarios.play(scenario, algorithm, "eager"))
    ranks = launcher.values(size, play, scenario, algorithm)
    assert [rounds for _, rounds in ranks] == [expected["steps"]] * size
    scenarios.assert_agree(ranks[0][0], expected)


def drift(engine):
    """x rises from 0, and the last agent's gradient ends at 0.5."""
    box, edges = dmd.Box([0.0], [1.0]), torch.tensor([9, 9, 9, 0.5])
    game = dmd.Game(
        lambda x, y, edge: (y - x + 0 * (edge - x).sqrt()).sum(), box, box, edges, x0=0, convex=True
    )
    with pytest.raises(NumericalError) as caught:
        dmd.train(game, dmd.Network.ring(4), steps=40, lr=0.2, engine=engine, log_every=40, track=0)
    return str(caught.value)


def fail_twice():
    rounds = count_compiled_rounds()
    message = drift("distributed")
    if os.environ["RANK"] == "1":
        os.environ["CXX"] = "no-such-compiler"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        gap = scenarios.play(scenarios.dropped_links, "mirror_descent", "distributed").gap
    return message, gap, sum(rounds), ["no C++ compiler" in str(w.message) for w in caught]


def test_a_nan_or_a_missing_compiler_on_one_rank_reaches_all(launcher):
    gap = pytest.approx(scenarios.play(scenarios.dropped_links, "mirror_descent", "eager").gap)
    expected = (drift("eager"), gap, 0)
    assert launcher.values(2, fail_twice) == [(*expected, [True]), (*expected, [])]
