"""Whole commands, as a user waits for them: what `auto` costs, and what measuring costs."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import dmdtorch as dmd
from benchmarks import rounds, timing, workloads

_TRAIN = Path(__file__).parents[1] / "scripts" / "train.py"
# Past this many rounds an eager command takes minutes, and is timed no further than it must be.
_EAGER_LIMIT = 100_000


def _command(cache: str | None, *arguments: str) -> float:
    with tempfile.TemporaryDirectory() as scratch:
        environment = os.environ | {"DMDTORCH_CACHE": cache or scratch}
        command = [sys.executable, str(_TRAIN), *arguments]
        return timing.seconds(
            lambda: subprocess.run(
                command, cwd=scratch, env=environment, check=True, capture_output=True
            )
        )


def _engines() -> Iterator[list[str]]:
    for game in ("power_alloc", "interdiction"):
        for steps in (10**3, 10**5, 10**6):
            base = (f"game={game}", f"steps={steps}")
            with tempfile.TemporaryDirectory() as cache:
                _command(cache, *base, "engine=compiled")
                plans = {
                    f"{e} {c}": (e, kept)
                    for e in ("auto", "compiled")
                    for c, kept in (("cold", None), ("cached", cache))
                }
                plans |= {"eager": ("eager", None)} if steps <= _EAGER_LIMIT else {}
                contenders = {
                    name: lambda e=e, kept=kept, base=base: _command(kept, *base, f"engine={e}")
                    for name, (e, kept) in plans.items()
                }
                times = timing.interleaved(contenders, 3)
            worst = max(
                timing.ratio(times, f"auto {state}", other)
                for state in ("cold", "cached")
                for other in (f"compiled {state}", "eager")
                if other in times
            )
            cells = [
                timing.duration(times[name]) if name in times else "not run"
                for name in (
                    "eager",
                    "compiled cold",
                    "compiled cached",
                    "auto cold",
                    "auto cached",
                )
            ]
            yield [game, f"{steps:,}", *cells, f"{worst:.2f}×, {timing.verdict(worst <= 1.2)}"]


def _train(work: workloads.Workload, engine: str, steps: int, track: int | None) -> float:
    with tempfile.TemporaryDirectory() as scratch:
        return timing.seconds(
            lambda: dmd.train(
                work.game, work.network, steps=steps, engine=engine, track=track, folder=scratch
            )
        )


def _overhead(work: workloads.Workload, engine: str, steps: int) -> list[str]:
    def bare() -> float:
        return timing.seconds(lambda: rounds.play(rounds.session(work, engine), steps))

    contenders = {
        "bare": bare,
        "default": lambda: _train(work, engine, steps, None),
        "untracked": lambda: _train(work, engine, steps, 0),
    }
    times = timing.interleaved(contenders, 3)
    default, untracked = (
        1 - timing.ratio(times, "bare", name) for name in ("default", "untracked")
    )
    cells = [
        timing.duration(times["default"]),
        f"{default:.0%}, {timing.verdict(default < 0.15)}",
        f"{untracked:.0%}",
    ]
    return [work.name, engine, f"{steps:,}", *cells]


def engines() -> None:
    header = [
        "game",
        "rounds",
        "eager",
        "compiled, cold",
        "cached",
        "auto, cold",
        "cached",
        "auto / best, target 1.2×",
    ]
    timing.table("Whole commands", header, _engines())


def overhead() -> None:
    plans = [
        (workloads.power_allocation, "eager", 60_000),
        (workloads.power_allocation, "compiled", 20_000_000),
        (workloads.interdiction, "compiled", 2_000_000),
        (workloads.crowd, "compiled", 1500),
        (workloads.neural, "compiled", 100_000),
    ]
    header = [
        "workload",
        "engine",
        "rounds",
        "run",
        "share, target 15%",
        "share with `regret.track=0`",
    ]
    rows = (_overhead(build(), engine, steps) for build, engine, steps in plans)
    timing.table("Metrics, logs and checkpoints", header, rows)
