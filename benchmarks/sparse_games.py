"""Large sparse matrix games against PDLP, and growth with the entries. Each run has a process."""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

import dmdtorch as dmd
from benchmarks import matrix, rounds, scale, timing, workloads

_GAP, _PDLP_SECONDS = 1e-5, 12
_KINDS = ("normal", "uniform", "skew-symmetric")


def _payoffs(kind: str, size: int, entries: int) -> sparse.csr_array:
    """Standard normal entries, or uniform ones in [0, 1], at random places.

    A skew-symmetric game has the value 0.
    """
    rng, halves = np.random.default_rng(0), 1 + (kind == "skew-symmetric")
    places = rng.integers(size, size=(2, entries // halves), dtype=np.int32)
    values = (rng.uniform if kind == "uniform" else rng.normal)(size=places.shape[1])
    drawn = sparse.csr_array((values, tuple(places)), (size, size))
    return drawn if halves == 1 else drawn - drawn.T


def _bounds(payoffs: sparse.csr_array, answer: matrix.Answer) -> tuple[float, float]:
    """What each player's mixture guarantees, by SciPy alone. The value lies between the two."""
    x, y = (weights.clip(0) / weights.clip(0).sum() for weights in answer)
    return float((x @ payoffs).min()), float((payoffs @ y).max())


def _solved(kind: str, size: int, entries: int) -> dict[str, Any]:
    payoffs, started = _payoffs(kind, size, entries), time.perf_counter()
    result = dmd.solve(dmd.games.matrix(payoffs), tol=_GAP)
    found = {"seconds": time.perf_counter() - started, "peak": scale._peak_gb()}
    found["again"] = timing.seconds(lambda: dmd.solve(dmd.games.matrix(payoffs), tol=_GAP))
    low, high = _bounds(payoffs, (result.x.numpy(), result.y.numpy()))
    return found | {"value": result.value, "gap": high - low}


def _played(kind: str, size: int, entries: int) -> dict[str, Any]:
    """Memory is counted from after a tiny game, which loads all that any run needs."""

    def session(payoffs: sparse.csr_array) -> Any:
        work = workloads.Workload("", dmd.games.matrix(payoffs), dmd.Network.complete(1), 0)
        run = rounds.session(work, "compiled", algorithm="tracking")
        rounds.play(run, 64)
        return run

    session(_payoffs(kind, 100, 1000))
    idle = scale._peak_gb()
    run = session(_payoffs(kind, size, entries))
    each = statistics.median(rounds.per_round(run, 24) for _ in range(5))
    return {"round": each, "memory": scale._peak_gb() - idle}


_TASKS = {"solved": _solved, "played": _played}


def _apart(task: str, *game: Any) -> Any:
    command = [sys.executable, "-m", "benchmarks.sparse_games", task, json.dumps(game)]
    return json.loads(subprocess.check_output(command).splitlines()[-1])


def _pdlp(payoffs: sparse.csr_array) -> tuple[float, float, tuple[float, float]]:
    """Its longest run that misses the gap, the next one, and that one's bounds on the value."""
    threads = min(
        (os.cpu_count() or 1, 1),
        key=lambda n: timing.seconds(lambda: matrix.pdlp(payoffs, 1e-3, n)),
    )
    missed = 0.0
    for tolerance in (1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 1e-7, 1e-8):
        started = time.perf_counter()
        low, high = _bounds(payoffs, matrix.pdlp(payoffs, tolerance, threads, _PDLP_SECONDS))
        taken = time.perf_counter() - started
        if high - low <= _GAP or taken > _PDLP_SECONDS:
            break
        missed = taken
    return missed, taken, (low, high)


def _against_pdlp(size: int) -> Iterator[list[str]]:
    for kind in _KINDS:
        game = kind, size, 20 * size
        runs = [_apart("solved", *game) for _ in range(timing.sized(3, 1))]
        ours = sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]
        missed, taken, (low, high) = _pdlp(_payoffs(*game))
        if ours["gap"] > 1.001 * _GAP or not low - _GAP <= ours["value"] <= high + _GAP:
            raise RuntimeError(f"solve gave {ours}, and PDLP a value in [{low:g}, {high:g}]")
        yield [
            kind,
            *(timing.duration(ours[call]) for call in ("seconds", "again")),
            f"{ours['peak']:.2f} GB",
            f"{ours['value']:.2e}, gap {ours['gap']:.1e}",
            f"{timing.duration(missed)} to {timing.duration(taken)}",
            f"{low:.2e} to {high:.2e}",
            f"{missed / ours['seconds']:.1f}× to {taken / ours['seconds']:.1f}×",
        ]


def _growth(size: int) -> Iterator[list[str]]:
    first = None
    for rows, entries in ((size, 20 * size), (size, 200 * size), (10 * size, 200 * size)):
        found = _apart("played", _KINDS[0], rows, entries)
        first = first or found
        more = [f"{found[key] / max(first[key], 1e-9):.1f}×" for key in ("round", "memory")]
        each, memory = timing.duration(found["round"]), f"{found['memory'] * 1e3:.0f} MB"
        yield [f"{rows:,}", f"{entries:,}", each, more[0], memory, more[1]]


def main() -> None:
    size = timing.sized(20_000, 100)
    header = ["payoffs", "`solve`", "again", "peak memory", "value"]
    header += ["PDLP", "PDLP's value", "first call's speed"]
    timing.table(f"Sparse {size:,}×{size:,} games to {_GAP:g}", header, _against_pdlp(size))
    header = ["rows and columns", "entries", "per round", "growth", "memory", "growth"]
    timing.table("Growth with entries", header, _growth(size))


if __name__ == "__main__":
    print(json.dumps(_TASKS[sys.argv[1]](*json.loads(sys.argv[2]))))
