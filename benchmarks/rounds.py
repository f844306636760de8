"""Time per round of both engines against the hand-written loops."""

import os
import tempfile
import warnings
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
import torch

from benchmarks import baselines, timing, workloads
from benchmarks.workloads import Workload
from dmdtorch.distributed.ranks import ALONE, Ranks
from dmdtorch.run.session import Session
from dmdtorch.run.settings import Settings

_REPEATS = 7
_CHECKED_ROUNDS = 16
_PEERS = {"numpy": "NumPy", "jax": "JAX", "modules": "a loop over modules", "torch": "bare PyTorch"}
# The compiled engine's least speed, as a multiple of each peer's.
_TARGETS: dict[Callable[[], Workload], dict[str, float]] = {
    workloads.power_allocation: {"numpy": 5, "jax": 1 / 1.5},
    workloads.interdiction: {"numpy": 2, "jax": 1 / 1.5},
    workloads.crowd: {"numpy": 2, "jax": 1},
    workloads.neural: {"modules": 10},
}


def session(work: Workload, engine: str, ranks: Ranks = ALONE, **settings: Any) -> Session:
    """A run that measures nothing, so that it does the baselines' work and no more."""
    chosen = Settings(steps=10**9, engine=engine, track=0, log_every=10**9, **settings)
    return Session(work.game, work.network, chosen, ranks)


@torch.no_grad()
def play(run: Session, rounds: int) -> None:
    stop = run.k + rounds
    while run.k < stop:
        run.advance(stop)


def per_round(run: Session, rounds: int) -> float:
    return timing.seconds(lambda: play(run, rounds)) / rounds


def _loops(work: Workload, rounds: int) -> dict[str, baselines.Loop]:
    loops = {"torch": baselines.torch_loop(work, rounds)}
    if "modules" in work.arrays:
        return loops | {"modules": baselines.torch_loop(work, rounds, batched=False)}
    return loops | {
        "numpy": baselines.numpy_loop(work, rounds),
        "jax": baselines.jax_loop(work, rounds),
    }


def _check(work: Workload, runs: dict[str, Session]) -> None:
    """All contenders must give the same iterates and averages."""
    results = [loop() for loop in _loops(work, _CHECKED_ROUNDS).values()]
    for run in runs.values():
        play(run, _CHECKED_ROUNDS - run.k)
        (x, x_average), (y, y_average) = run.estimates()
        results.append((x, y, x_average, y_average))
    for result in results[1:]:
        for found, expected in zip(result, results[0], strict=True):
            np.testing.assert_allclose(np.asarray(found), expected, atol=1e-10, rtol=0)


def measure(work: Workload) -> timing.Times:
    """Seconds per round of each contender, and the seconds that compiling takes."""
    builds = []
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, DMDTORCH_CACHE=cache):
        for _ in ("cold", "cached"):
            compiled = session(work, "compiled")
            builds.append(per_round(compiled, 1))
    runs = {"compiled": compiled, "eager": session(work, "eager")}
    _check(work, runs)
    contenders = {name: lambda run=run: per_round(run, work.rounds) for name, run in runs.items()}
    for name, loop in _loops(work, work.rounds).items():
        loop()
        contenders[name] = lambda loop=loop: timing.seconds(loop) / work.rounds
    return timing.interleaved(contenders, _REPEATS) | {"cold": builds[:1], "cached": builds[1:]}


def _rows(found: dict[str, timing.Times]) -> Iterator[list[str]]:
    for (workload, times), targets in zip(found.items(), _TARGETS.values(), strict=True):
        for peer, least in (targets | {"torch": 1 / 1.3}).items():
            engine = "eager" if peer == "torch" else "compiled"
            speed = timing.ratio(times, peer, engine)
            durations = [timing.duration(times[name]) for name in (engine, peer)]
            yield [
                workload,
                engine,
                durations[0],
                _PEERS[peer],
                durations[1],
                f"{speed:.2f}×",
                f"{least:.2g}×, {timing.verdict(speed >= least)}",
            ]


def main() -> None:
    warnings.filterwarnings("ignore", "Sparse CSR tensor support")
    found = {work.name: measure(work) for work in (build() for build in _TARGETS)}
    header = ["workload", "engine", "per round", "against", "per round", "our speed", "target"]
    timing.table("Time per round", header, _rows(found))
    builds = (
        [name, timing.duration(t["cold"]), timing.duration(t["cached"])]
        for name, t in found.items()
    )
    timing.table("Time to compile", ["workload", "cold", "cached"], builds)
