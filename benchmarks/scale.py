"""Growth with agents and rounds, and two ranks against one. Each size gets a process of its own."""

import functools
import json
import os
import socket
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import dmdtorch as dmd
from benchmarks import rounds, timing, workloads
from dmdtorch.distributed.group import process_group


def _peak_gb() -> float:
    """From Linux's /proc, since getrusage starts from the parent's peak."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1024 / 1e9


def _agents(agents: int) -> dict[str, float]:
    """Set-up is the graph, its checks, the game's checks and the first state."""
    idle, started = _peak_gb(), time.perf_counter()
    run = rounds.session(workloads.crowd(agents), "compiled")
    set_up = time.perf_counter() - started
    rounds.play(run, 8)
    each = statistics.median(rounds.per_round(run, 8) for _ in range(5))
    run.measure()
    return {"set-up": set_up, "round": each, "peak": _peak_gb(), "idle": idle}


def _rounds(steps: int) -> dict[str, float]:
    work = workloads.power_allocation()
    dmd.train(work.game, work.network, steps=100_000)
    taken = timing.seconds(lambda: dmd.train(work.game, work.network, steps=steps))
    return {"seconds": taken, "peak": _peak_gb()}


def _rank(agents: int, ring: bool) -> dict[str, float]:
    with process_group() as ranks:
        engine = "distributed" if ranks.size > 1 else "compiled"
        run = rounds.session(workloads.crowd(agents, ring=ring), engine, ranks)
        rounds.play(run, 8)
        return {"round": statistics.median(rounds.per_round(run, 16) for _ in range(5))}


_TASKS: dict[str, Callable[[int], dict[str, float]]] = {
    "agents": _agents,
    "rounds": _rounds,
    "ring": functools.partial(_rank, ring=True),
    "random": functools.partial(_rank, ring=False),
}


def _apart(task: str, size: int, ranks: int = 0) -> Any:
    """Run a task in a new process, or in `ranks` single-threaded ones on loopback."""
    command = [sys.executable, "-m", "benchmarks.scale", task, str(size)]
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        group = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1])}
    group |= {"GLOO_SOCKET_IFNAME": "lo", "WORLD_SIZE": str(ranks), "OMP_NUM_THREADS": "1"}
    extras = [group | {"RANK": str(rank)} for rank in range(ranks)] or [{}]
    processes = [
        subprocess.Popen(command, env=os.environ | extra, stdout=subprocess.PIPE)
        for extra in extras
    ]
    outputs = [process.communicate()[0] for process in processes]
    return json.loads(outputs[0].splitlines()[-1])


def _by_agents() -> Iterator[list[str]]:
    for agents in timing.sized([10_000, 100_000, 1_000_000], [100]):
        found = _apart("agents", agents)
        each = f"{found['round'] / agents / 2 * 1e9:.0f} ns"
        memory = [
            f"{found['peak']:.2f} GB",
            f"{(found['peak'] - found['idle']) * 1e6 / agents / 2:.2f} kB",
        ]
        yield [
            f"{agents:,}",
            timing.duration(found["set-up"]),
            timing.duration(found["round"]),
            each,
            *memory,
        ]


def _by_rounds() -> Iterator[list[str]]:
    for steps in timing.sized([10**6, 10**7], [10**4]):
        found = _apart("rounds", steps)
        yield [f"{steps:,}", timing.duration(found["seconds"]), f"{found['peak']:.2f} GB"]


def main() -> None:
    header = [
        "agents a side",
        "set-up",
        "per round",
        "per agent",
        "peak memory",
        "per agent, above idle",
    ]
    timing.table("Growth with agents", header, _by_agents())
    timing.table("Growth with rounds", ["rounds", "time", "peak memory"], _by_rounds())


def _by_ranks(agents: int) -> Iterator[list[str]]:
    for graph in ("ring", "random"):
        contenders: dict[str, Callable[..., float]] = {
            str(n): lambda n=n, graph=graph: _apart(graph, agents, n)["round"] for n in (1, 2)
        }
        times = timing.interleaved(contenders, 3 if graph == "ring" else 1)
        speed = f"{timing.ratio(times, '1', '2'):.2f}×"
        share = timing.bandwidth_share(workloads.crowd_traffic(agents), times["2"])
        yield [graph, timing.duration(times["1"]), timing.duration(times["2"]), speed, share]


def ranks() -> None:
    agents = timing.sized(100_000, 100)
    header = ["graph", "one compiled thread", "two ranks", "speed", "share of memory bandwidth"]
    timing.table(f"Two one-thread ranks, {agents:,} agents a side", header, _by_ranks(agents))


if __name__ == "__main__":
    print(json.dumps(_TASKS[sys.argv[1]](int(sys.argv[2]))))
