"""Time per round of both engines against the hand-written loops."""

import functools
import os
import tempfile
import warnings
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
import torch

import dmdtorch as dmd
from benchmarks import baselines, timing, workloads
from benchmarks.workloads import Workload
from dmdtorch.distributed.ranks import ALONE, Ranks
from dmdtorch.run.session import Session
from dmdtorch.run.settings import Settings

_REPEATS = 5
_BUILDS = ("empty cache", "again in that process")
_CHECKED_ROUNDS = 16
_PEERS = {"numpy": "NumPy", "jax": "JAX", "modules": "a loop over modules", "torch": "bare PyTorch"}


def _workloads() -> Iterator[Workload]:
    yield workloads.power_allocation()
    yield workloads.interdiction()
    yield workloads.logistic(timing.sized(2500, 40))
    yield workloads.perceptron(timing.sized(128, 8))
    yield workloads.crowd(timing.sized(100_000, 100))
    yield workloads.neural()


def session(work: Workload, engine: str, ranks: Ranks = ALONE, **settings: Any) -> Session:
    """A run that measures nothing, so that it does the baselines' work and no more."""
    chosen = Settings(
        steps=10**9, engine=engine, track=0, log_every=10**9, **settings | work.settings
    )
    return Session(work.game, work.network, chosen, ranks)


@torch.no_grad()
def play(run: Session, rounds: int) -> None:
    stop = run.k + rounds
    while run.k < stop:
        run.advance(stop)


def per_round(run: Session, rounds: int) -> float:
    return timing.seconds(lambda: play(run, rounds)) / rounds


def _loops(work: Workload, rounds: int) -> dict[str, baselines.Loop]:
    if "features" in work.arrays:
        return {"jax": baselines.jax_learning_loop(work, rounds)}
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
    tolerance = 1e-4 if work.settings.get("dtype") == torch.float32 else 1e-10
    for result in results[1:]:
        for found, expected in zip(result, results[0], strict=True):
            np.testing.assert_allclose(np.asarray(found), expected, atol=tolerance, rtol=0)


def measure(work: Workload) -> timing.Times:
    """Seconds per round of each contender, and the seconds that compiling takes."""
    builds = []
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, DMDTORCH_CACHE=cache):
        for _ in _BUILDS:
            compiled = session(work, "compiled")
            builds.append(per_round(compiled, 1))
    runs = {"compiled": compiled, "eager": session(work, "eager")}
    _check(work, runs)
    contenders: dict[str, Callable[..., float]] = {
        "compiled": lambda: per_round(compiled, work.rounds)
    }
    # The slow contenders play fewer rounds; the time of one does not depend on how many.
    few = min(work.rounds, max(20, work.rounds // 10))
    for name, loop in _loops(work, few).items():
        count = work.rounds if name == "jax" else few
        loop = _loops(work, count)[name] if name == "jax" else loop
        loop()
        contenders[name] = lambda loop=loop, count=count: timing.seconds(loop) / count
    if "torch" in contenders:
        contenders["eager"] = lambda: per_round(runs["eager"], few)
    built = {state: [taken] for state, taken in zip(_BUILDS, builds, strict=True)}
    return timing.interleaved(contenders, _REPEATS) | built


def _rows(work: Workload, times: timing.Times) -> Iterator[list[str]]:
    for peer in (peer for peer in _PEERS if peer in times):
        engine = "eager" if peer == "torch" else "compiled"
        ours, theirs = (timing.duration(times[name]) for name in (engine, peer))
        speed = f"{timing.ratio(times, peer, engine):.2f}×"
        share = timing.bandwidth_share(work.traffic, times[engine])
        yield [work.name, engine, ours, _PEERS[peer], theirs, speed, share]


def main() -> None:
    warnings.filterwarnings("ignore", "Sparse CSR tensor support")
    builds = []

    def rows() -> Iterator[list[str]]:
        for work in _workloads():
            work.rounds = timing.sized(work.rounds, 4)
            times = measure(work)
            builds.append([work.name, *(timing.duration(times[state]) for state in _BUILDS)])
            yield from _rows(work, times)

    header = ["workload", "engine", "per round", "against", "per round", "our speed"]
    timing.table("Time per round", [*header, "share of memory bandwidth"], rows())
    timing.table("Time to the first compiled round", ["workload", *_BUILDS], builds)


def _whole_calls(work: Workload) -> list[str]:
    rounds = timing.sized(2000, 4)
    train = functools.partial(dmd.train, work.game, work.network, steps=rounds, engine="eager")
    calls: dict[str, Callable[[], Any]] = {
        "bare": baselines.torch_loop(work, rounds),
        "plain": functools.partial(train, track=0),
        "regret": train,
    }
    found = {name: call() for name, call in calls.items()}
    np.testing.assert_allclose(found["plain"].estimates["x"], found["bare"][0], atol=1e-10, rtol=0)
    contenders = {name: functools.partial(timing.seconds, call) for name, call in calls.items()}
    times = timing.interleaved(contenders, 7)
    speeds = (f"{timing.ratio(times, 'bare', name):.2f}×" for name in ("plain", "regret"))
    return [work.name, timing.duration(times["plain"]), timing.duration(times["bare"]), *speeds]


def eager() -> None:
    small = workloads.power_allocation(), workloads.own_objective(), workloads.interdiction()
    header = ["game", "train", "bare PyTorch", "our speed", "with regret"]
    timing.table("Whole calls of eager train", header, map(_whole_calls, small))
