"""Whole calls and commands, as a user waits for them, and what measuring costs."""

import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import dmdtorch as dmd
from benchmarks import rounds, timing, workloads

_TRAIN = str(Path(__file__).parents[1] / "scripts" / "train.py")


def _python(cache: str | None, *arguments: str) -> float:
    """The time of a process, with this cache of compiled rounds or else an empty one."""
    with tempfile.TemporaryDirectory() as scratch:
        environment = os.environ | {"DMDTORCH_CACHE": cache or scratch}
        command = [sys.executable, *arguments]
        return timing.seconds(
            lambda: subprocess.run(
                command, cwd=scratch, env=environment, check=True, capture_output=True
            )
        )


def _commands() -> Iterator[list[str]]:
    longer = [["algorithm=tracking"], ["steps=1000000"], ["game=interdiction", "steps=100000"]]
    for overrides in [[], *timing.sized(longer, [])]:
        with tempfile.TemporaryDirectory() as cache:
            cold = _python(cache, _TRAIN, *overrides)
            contenders = {
                "command": functools.partial(_python, cache, _TRAIN, *overrides),
                "import": functools.partial(_python, None, "-c", "import torch"),
            }
            times = timing.interleaved(contenders, 1 if overrides else 5)
        durations = map(timing.duration, ([cold], times["command"], times["import"]))
        name = f"`{' '.join(overrides)}`" if overrides else "none"
        yield [name, *durations, f"{timing.ratio(times, 'command', 'import'):.2f}×"]


def commands() -> None:
    header = ["overrides", "empty cache", "cached", "`import torch`", "cached / `import torch`"]
    timing.table("The command `scripts/train.py`", header, _commands())


def _train(
    work: workloads.Workload, engine: str, steps: int, track: int | None, folder: bool
) -> float:
    with tempfile.TemporaryDirectory() as scratch:
        return timing.seconds(
            lambda: dmd.train(
                work.game,
                work.network,
                steps=steps,
                engine=engine,
                track=track,
                folder=scratch if folder else None,
            )
        )


def _overhead(work: workloads.Workload, engine: str, steps: int, folder: bool) -> list[str]:
    run = rounds.session(work, engine)
    rounds.play(run, 1)
    _train(work, engine, min(steps, 100), None, folder)
    contenders = {
        "bare": lambda: steps * rounds.per_round(run, steps),
        "default": lambda: _train(work, engine, steps, None, folder),
        "untracked": lambda: _train(work, engine, steps, 0, folder),
    }
    times = timing.interleaved(contenders, 3)
    durations = (timing.duration(times[name]) for name in contenders)
    return [work.name, engine, f"{steps:,}", "yes" if folder else "no", *durations]


def overhead() -> None:
    plans = [
        (workloads.power_allocation, "compiled", 10_000, False),
        (workloads.power_allocation, "compiled", 1_000_000, True),
        (workloads.power_allocation, "eager", 3000, True),
        (workloads.interdiction, "compiled", 200_000, True),
        (workloads.neural, "compiled", 4000, True),
    ]
    header = ["workload", "engine", "rounds", "folder", "the rounds alone", "`train`"]
    rows = (
        _overhead(build(), engine, steps, folder)
        for build, engine, steps, folder in timing.sized(plans, plans[:1])
    )
    timing.table("A warm call of `train`", [*header, "`train` with `track=0`"], rows)
