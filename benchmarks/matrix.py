"""`solve` on a large dense matrix, against Nashpy's exact linear program."""

import numpy as np

import dmdtorch as dmd
from benchmarks import timing

_SIZE = 1000


def main() -> None:
    import nashpy

    payoffs = np.random.default_rng(0).normal(size=(_SIZE, _SIZE))
    tol = 1e-6 * np.ptp(payoffs)
    answers = {}

    def ours() -> None:
        result = dmd.solve(dmd.games.matrix(payoffs), tol=tol)
        answers["solve"] = (result.x.numpy(), result.y.numpy())

    def theirs() -> None:
        answers["nashpy"] = nashpy.Game(payoffs).linear_program()

    contenders = {"solve": lambda: timing.seconds(ours), "nashpy": lambda: timing.seconds(theirs)}
    times = timing.interleaved(contenders, 3)
    gaps = {name: (payoffs @ y).max() - (x @ payoffs).min() for name, (x, y) in answers.items()}
    if max(gaps.values()) > tol:
        raise RuntimeError(f"a solver missed the tolerance {tol:g}: {gaps}")
    speed = timing.ratio(times, "nashpy", "solve")
    row = [
        f"{timing.duration(times[name])}, gap {gaps[name] / np.ptp(payoffs):.0e}"
        for name in contenders
    ]
    header = ["`solve`", "Nashpy", "our speed", "target"]
    timing.table(
        f"A dense {_SIZE}×{_SIZE} matrix",
        header,
        [[*row, f"{speed:.1f}×", f"5×, {timing.verdict(speed >= 5)}"]],
    )
