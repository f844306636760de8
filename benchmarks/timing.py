"""Interleaved timing: every contender runs once in each repeat, and ratios are medians."""

import functools
import os
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import torch

T = TypeVar("T")
Times = dict[str, list[float]]
# In the environment, so that the processes which a benchmark starts see it too.
QUICK = "DMDTORCH_BENCHMARK_QUICK"


def sized(full: T, quick: T) -> T:
    """A size of a benchmark; with `--quick`, one that only shows that the code runs."""
    return quick if os.environ.get(QUICK) else full


def seconds(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def interleaved(contenders: Mapping[str, Callable[[], float]], repeats: int) -> Times:
    """Each contender returns the time of one go."""
    times: Times = {name: [] for name in contenders}
    for _ in range(sized(repeats, 1)):
        for name, contender in contenders.items():
            # Another library's threads may still be spinning.
            time.sleep(0.05)
            times[name].append(contender())
    return times


def ratio(times: Times, above: str, below: str) -> float:
    return statistics.median(a / b for a, b in zip(times[above], times[below], strict=True))


def duration(samples: float | Sequence[float]) -> str:
    value = samples if isinstance(samples, float) else statistics.median(samples)
    unit, scale = next(
        u for u in (("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("µs", 0)) if value >= u[1]
    )
    return f"{value / (scale or 1e-6):.3g} {unit}"


@functools.cache
def bandwidth() -> float:
    """Bytes a second that all cores move in a = b + c, on arrays far larger than any cache."""
    a, b, c = (torch.from_numpy(np.ones(sized(2**25, 2**10))) for _ in range(3))
    return 3 * a.nbytes / min(seconds(lambda: torch.add(b, c, out=a)) for _ in range(5))


def bandwidth_share(traffic: int, samples: Sequence[float]) -> str:
    """The least traffic that a round needs, over what memory could move in the round's time."""
    return f"{traffic / statistics.median(samples) / bandwidth():.0%}" if traffic else "in cache"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print Markdown, a row at a time as it is measured."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)
