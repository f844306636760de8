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


def long_ring(engine):
    """Each rank has enough agents to play most of them before its messages have come."""
    rounds = count_compiled_rounds() if engine == "distributed" else []
    game, network = scenarios.bilinear(150, 150), dmd.Network.ring(150)
    settings = {"steps": 6, "log_every": 6, "track": 0, "faults": dmd.faults.Drop(0.3)}
    return dmd.train(game, network, engine=engine, **settings).estimates["x"], sum(rounds)


def test_rounds_that_overlap_their_messages_match_too(launcher):
    found = launcher.values(2, long_ring, "distributed")[0]
    torch.testing.assert_close(found, (long_ring("eager")[0], 6), atol=1e-12, rtol=0)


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
