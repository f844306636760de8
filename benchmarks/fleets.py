"""Fleets with private variables: growth with the generators, and vehicles against HiGHS."""

import functools
import json
import subprocess
import sys
from collections.abc import Callable, Iterator

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import brentq, linprog

import dmdtorch as dmd
from benchmarks import scale, timing

_SLOTS, _SHARE = 24, 1e-8


def _generators(count: int) -> dict[str, float]:
    """From the first call to the result, beside the price at which supply meets the load."""
    dmd.solve(dmd.games.dispatch(private=True))
    results = []

    def solve() -> None:
        game = dmd.games.dispatch(generators=count, private=True)
        results.append(dmd.solve(game, tol=_SHARE * game.load))

    taken = min(timing.seconds(solve) for _ in range(3))
    result, game = results[-1], dmd.games.dispatch(generators=count, private=True)

    def surplus(price: float) -> float:
        wanted = (price - game.costs["linear"]) / (2 * game.costs["quadratic"])
        return float(game.limits.project(wanted).sum()) - game.load

    error = abs(result.report["price"] / brentq(surplus, 0, 100, xtol=1e-13) - 1)
    sent = result.cost["numbers_sent"] / count / result.steps
    found = {"seconds": taken, "steps": result.steps, "sent": sent, "error": error}
    return found | {"peak": scale._peak_gb()}


def _by_generators() -> Iterator[list[str]]:
    for count in timing.sized([5_000, 15_000, 50_000], [50]):
        command = [sys.executable, "-m", "benchmarks.fleets", str(count)]
        found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        yield [
            f"{count:,}",
            f"{found['steps']}",
            timing.duration(found["seconds"]),
            timing.duration(found["seconds"] / count),
            f"{found['peak']:.2f} GB",
            f"{found['sent']:.0f}",
            f"{found['error']:.0e}",
        ]


def _vehicles(count: int, repeats: int) -> list[str]:
    generator = np.random.default_rng(0)
    tariff = generator.uniform(0.019, 0.035, _SLOTS)
    rates, needs = generator.uniform(3, 5, count), generator.uniform(4, 24, count)
    values: dict[str, float] = {}

    def ours(convex: bool | None) -> float:
        plans = [dmd.CappedSimplex(_SLOTS, *own) for own in zip(rates, needs, strict=True)]
        prices, sets = torch.tensor(tariff), (dmd.Private(plans), dmd.Orthant(_SLOTS))
        game = dmd.Game(lambda x, y: prices @ x + y @ (x - 1), *sets, convex=convex)
        return dmd.solve(game, tol=_SHARE * 0.3).value

    def highs(method: str) -> float:
        feeder = sparse.kron(np.ones((1, count)), sparse.eye(_SLOTS)), np.full(_SLOTS, count)
        totals = sparse.kron(sparse.eye(count), np.ones((1, _SLOTS))), needs
        bounds = np.c_[np.zeros(count * _SLOTS), rates.repeat(_SLOTS)]
        return linprog(np.tile(tariff, count), *feeder, *totals, bounds, method).fun / count

    solvers: dict[str, Callable[[], float]] = {
        "solve": functools.partial(ours, None),
        "declared": functools.partial(ours, True),
        "highs": functools.partial(highs, "highs"),
        "ipm": functools.partial(highs, "highs-ipm"),
    }

    def timed(name: str) -> float:
        return timing.seconds(lambda: values.update({name: solvers[name]()}))

    times = timing.interleaved({name: functools.partial(timed, name) for name in solvers}, repeats)
    if np.ptp(list(values.values())) > _SHARE:
        raise RuntimeError(f"the solvers disagree on the value: {values}")
    speeds = [f"{timing.ratio(times, rival, 'solve'):.2g}×" for rival in ("highs", "ipm")]
    return [f"{count:,}", *(timing.duration(times[name]) for name in solvers), ", ".join(speeds)]


def main() -> None:
    header = ["generators", "steps", "time", "for each", "peak memory"]
    header += ["numbers sent for each in a step", "error in the price"]
    timing.table("Dispatch with private outputs", header, _by_generators())
    dmd.solve(dmd.games.dispatch(private=True))
    header = ["vehicles", "`solve`", "with `convex=True`", "HiGHS", "HiGHS's interior point"]
    sizes = timing.sized([(1_000, 3), (5_000, 1)], [(20, 1)])
    rows = (_vehicles(*size) for size in sizes)
    timing.table("Vehicles under a feeder's limit", [*header, "our speed against the two"], rows)


if __name__ == "__main__":
    print(json.dumps(_generators(int(sys.argv[1]))))
