"""Prints the tables of docs/performance.md and docs/tracking.md. Run nothing else beside it."""

import argparse
import os
import platform
from importlib.metadata import version

from benchmarks import (
    accuracy,
    commands,
    cvar,
    fleets,
    layer,
    matrix,
    modules,
    poker,
    raw_data,
    rounds,
    scale,
    sparse_data,
    sparse_games,
    timing,
)

LIBRARIES = ("torch", "numpy", "scipy", "jax", "ortools", "cvxpy", "clarabel")
PARTS = {
    "rounds": rounds.main,
    "eager": rounds.eager,
    "matrix": matrix.dense,
    "small": matrix.small,
    "sparse": sparse_games.main,
    "cvar": cvar.main,
    "raw": raw_data.main,
    "shards": sparse_data.main,
    "fleets": fleets.main,
    "poker": poker.main,
    "layer": layer.main,
    "scale": scale.main,
    "ranks": scale.ranks,
    "commands": commands.commands,
    "overhead": commands.overhead,
    "modules": modules.main,
    "accuracy": accuracy.main,
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    arguments = parser.parse_args()
    chosen = arguments.parts or list(PARTS)
    if arguments.quick:
        os.environ[timing.QUICK] = "1"
    if unknown := [part for part in chosen if part not in PARTS]:
        parser.error(f"there is no part named {unknown[0]}")
    libraries = ", ".join(f"{name} {version(name)}" for name in LIBRARIES)
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    print(libraries)
    print(f"Memory bandwidth: {timing.bandwidth() / 1e9:.1f} GB/s")
    for part in chosen:
        PARTS[part]()


if __name__ == "__main__":
    main()
