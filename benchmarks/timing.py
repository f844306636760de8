"""Interleaved timing: every contender runs once in each repeat, and ratios are medians."""

import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

Times = dict[str, list[float]]


def seconds(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def interleaved(contenders: Mapping[str, Callable[[], float]], repeats: int) -> Times:
    """Each contender returns the time of one go."""
    times: Times = {name: [] for name in contenders}
    for _ in range(repeats):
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


def verdict(holds: bool) -> str:
    return "met" if holds else "**missed**"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print Markdown, a row at a time as it is measured."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)
