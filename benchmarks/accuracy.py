"""Rounds that tracking needs, and the gaps that both algorithms reach under faults.

Gaps are shares of the range of the mean payoffs. These figures do not depend on the machine.
"""

import statistics
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import dmdtorch as dmd
from benchmarks import timing
from dmdtorch import faults
from dmdtorch.errors import DmdWarning

Problem = tuple[dmd.Game, dmd.Network, float]

_FAULTY_ROUNDS = 100_000


def _interdiction(seed: int) -> Problem:
    game = dmd.games.interdiction(seed=seed)
    return game, dmd.Network.pool(10, seed=seed), game.mean_detection.max()


def _power(seed: int) -> Problem:
    game = dmd.games.power_alloc()
    values = [dmd.metrics.evaluate(game, x, y)[0] for x in np.eye(3) for y in np.eye(3)]
    return game, dmd.Network.ring(6), max(values) - min(values)


def _private(seed: int, directed: bool = False) -> Problem:
    payoffs = np.random.default_rng(seed).normal(size=(10, 20, 20))
    graph = (
        dmd.graphs.random(10, degree=1.4, directed=True, seed=seed)
        if directed
        else dmd.graphs.ring(10)
    )
    return dmd.games.matrix(payoffs), dmd.Network(graph), np.ptp(payoffs.mean(0))


def _on(network: dmd.Network) -> Callable[[int], Problem]:
    def build(seed: int) -> Problem:
        payoffs = np.random.default_rng(seed).normal(size=(network.agents[0], 8, 8))
        return dmd.games.matrix(payoffs), network, np.ptp(payoffs.mean(0))

    return build


def _rounds() -> Iterator[list[str]]:
    cases: list[tuple[str, Callable[[int], Problem], int, Any]] = [
        ("interdiction, graph pool", _interdiction, 10, ()),
        ("power allocation, ring", _power, 1, ()),
        ("private 20×20, ring of 10", _private, 10, ()),
        ("… unbalanced digraph", lambda seed: _private(seed, directed=True), 10, ()),
        ("… ring, `drop=0.3`", _private, 10, faults.Drop(0.3)),
        ("private 8×8, path of 50", _on(dmd.Network.of(dmd.graphs.path, 50)), 3, ()),
        (
            "… directed ring of 20, `drop=0.5` `one_way=true`",
            _on(dmd.Network.ring(20, directed=True)),
            3,
            faults.Drop(0.5, one_way=True),
        ),
    ]
    for name, build, seeds, fault in cases:
        results = []
        for seed in range(seeds):
            game, network, span = build(seed)
            results.append(
                dmd.solve(
                    game, network, algorithm="tracking", tol=1e-9 * span, seed=seed, faults=fault
                )
            )
        steps = [result.steps for result in results]
        exchanges = statistics.median(r.cost["exchanges"] for r in results)
        met = f"{sum(bool(r.converged) for r in results)} of {seeds}"
        yield [
            name,
            met,
            f"{statistics.median(steps):,.0f}",
            f"{max(steps):,}",
            f"{exchanges:,.0f}",
        ]


def _faults() -> Iterator[list[str]]:
    levels: list[dict[str, Any]] = [
        {},
        {"drop": 0.3},
        {"drop": 0.3, "one_way": True},
        {"sleep": 0.2},
    ]
    levels += [{"stale": 0.2}, {"stale": 0.7}, {"noise": 0.01}, {"bits": 16}, {"bits": 8}]
    for level in levels:
        cells = []
        for algorithm in ("mirror_descent", "tracking"):
            for build in (_power, _interdiction, _private):
                gaps = []
                for seed in range(3):
                    game, network, span = build(seed)
                    settings: dict[str, Any] = {
                        "algorithm": algorithm,
                        "faults": faults.combine(**level),
                        "seed": seed,
                    }
                    gaps.append(
                        dmd.solve(
                            game, network, tol=1e-9 * span, steps=_FAULTY_ROUNDS, **settings
                        ).gap
                        / span
                    )
                cells.append(
                    "≤ 1e-9" if max(gaps) <= 1e-9 else f"{max(gaps):.0e}".replace("e-0", "e-")
                )
        yield [
            " ".join(f"`{key}={str(value).lower()}`" for key, value in level.items()) or "none",
            *cells,
        ]


def main() -> None:
    warnings.simplefilter("ignore", DmdWarning)
    header = [
        "problem",
        "seeds that reach 1e-9",
        "median rounds",
        "most rounds",
        "median exchanges",
    ]
    timing.table("Rounds for tracking", header, _rounds())
    games = [
        f"{method}: {game}"
        for method in ("descent", "tracking")
        for game in ("power", "interdiction", "20×20")
    ]
    timing.table(
        f"Best gap in {_FAULTY_ROUNDS:,} rounds, worst of 3 seeds", ["fault", *games], _faults()
    )
