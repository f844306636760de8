"""Several processes compute what one does."""

import itertools

import pytest
import torch
from support import scenarios

from dmdtorch.distributed.ranks import Ranks

ALGORITHMS = ("mirror_descent", "tracking")
CASES = list(itertools.product(scenarios.ALL, ALGORITHMS))


# Three ranks on two cores are slow. They play where a rank has two peers, no neighbour or no agent.
ON_THREE = [
    *((own, "mirror_descent") for own in (scenarios.silent_rank, scenarios.every_fault)),
    *((own, "tracking") for own in (scenarios.unequal_teams, scenarios.more_ranks_than_agents)),
    *((own, "mirror_descent") for own in (scenarios.pool, scenarios.large_team)),
]


def cases_on(size):
    return [case for case in CASES if (case in ON_THREE) == (size == 3)]


def play_all(engine, cases):
    return {case: scenarios.figures(scenarios.play(*case, engine)) for case in cases}


@pytest.mark.parametrize("size", [2, 3])
def test_ranks_match_one_process(size, launcher):
    alone = play_all("eager", cases_on(size))
    ranks = launcher.values(size, play_all, "distributed", cases_on(size))
    failures = []
    for scenario, algorithm in cases_on(size):
        expected = alone[scenario, algorithm]
        for rank, found in enumerate(ranks):
            estimates = expected["estimates"]
            if rank:
                own = {name: Ranks(rank, size).rows(len(rows)) for name, rows in estimates.items()}
                estimates = {name: rows[list(own[name])] for name, rows in estimates.items()}
            try:
                scenarios.assert_agree(
                    found[scenario, algorithm], expected | {"estimates": estimates}
                )
            except AssertionError as error:
                failures.append(f"{scenario.__name__}, {algorithm}, rank {rank}: {error}")
    assert not failures, "\n".join(failures)


def test_the_scenarios_do_what_their_names_say():
    named = (
        scenarios.growing_paths,
        scenarios.stops_at_tol,
        scenarios.nonlinear,
        scenarios.directed,
    )
    alone = play_all("eager", itertools.product(named, ALGORITHMS))
    for algorithm in ALGORITHMS:
        assert len(alone[scenarios.growing_paths, algorithm]["x"]) > 2
        assert alone[scenarios.stops_at_tol, algorithm]["steps"] < 1000
        assert len(alone[scenarios.nonlinear, algorithm]["average_regret"]["team2"]) == 4
        assert not torch.equal(*alone[scenarios.directed, algorithm]["estimates"]["x"][:2])


@pytest.mark.parametrize(("agents", "size"), [(7, 3), (6, 3), (2, 3), (1, 4), (1000, 7)])
def test_agents_are_split_evenly_and_in_order(agents, size):
    shares = [Ranks(rank, size).rows(agents) for rank in range(size)]
    assert [agent for share in shares for agent in share] == list(range(agents))
    assert max(map(len, shares)) - min(map(len, shares)) <= 1
