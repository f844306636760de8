"""Prints the tables of docs/performance.md and docs/tracking.md. Run nothing else beside it."""

import argparse
import os
import platform
from importlib.metadata import version

from benchmarks import accuracy, commands, matrix, rounds, scale

PARTS = {
    "rounds": rounds.main,
    "matrix": matrix.main,
    "scale": scale.main,
    "commands": commands.engines,
    "overhead": commands.overhead,
    "accuracy": accuracy.main,
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    chosen = parser.parse_args().parts or list(PARTS)
    if unknown := [part for part in chosen if part not in PARTS]:
        parser.error(f"there is no part named {unknown[0]}")
    libraries = ", ".join(
        f"{name} {version(name)}" for name in ("torch", "numpy", "scipy", "jax", "nashpy")
    )
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    print(libraries)
    for part in chosen:
        PARTS[part]()


if __name__ == "__main__":
    main()
