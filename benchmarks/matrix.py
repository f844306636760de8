"""`solve` on matrix games, against HiGHS's interior point method and OR-Tools' PDLP."""

import functools
import os
import statistics
from collections.abc import Callable, Iterator

import numpy as np
from scipy import optimize, sparse

import dmdtorch as dmd
from benchmarks import rounds, timing, workloads

Answer = tuple[np.ndarray, np.ndarray]
Solver = Callable[[], Answer]

_PDLP_SECONDS = 60


def _gap(payoffs: np.ndarray, answer: Answer) -> float:
    """As a share of the payoffs' range. A peer's answer may lie just outside the simplex."""
    x, y = (weights.clip(0) / weights.clip(0).sum() for weights in answer)
    return float(((payoffs @ y).max() - (x @ payoffs).min()) / np.ptp(payoffs))


def _ours(payoffs: np.ndarray, share: float, algorithm: str | None = None) -> Answer:
    result = dmd.solve(dmd.games.matrix(payoffs), tol=share * np.ptp(payoffs), algorithm=algorithm)
    return result.x.numpy(), result.y.numpy()


def _program(payoffs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Minimise v over (y, v) with Ay ≤ v and Σy = 1: the cost and the two kinds of rows."""
    rows, columns = payoffs.shape
    cost = np.append(np.zeros(columns), 1)
    beside = sparse.hstack if sparse.issparse(payoffs) else np.hstack
    return cost, beside([payoffs, -np.ones((rows, 1))]), 1 - cost[None]


def _highs(payoffs: np.ndarray, method: str) -> Answer:
    cost, upper, equal = _program(payoffs)
    bounds = [(0, None)] * payoffs.shape[1] + [(None, None)]
    found = optimize.linprog(cost, upper, np.zeros(len(upper)), equal, [1], bounds, method=method)
    return -found.ineqlin.marginals, found.x[:-1]


def pdlp(
    payoffs: np.ndarray, tolerance: float, threads: int, seconds: float = _PDLP_SECONDS
) -> Answer:
    from ortools.pdlp import solvers_pb2
    from ortools.pdlp.python import pdlp as solver

    cost, upper, equal = _program(payoffs)
    program = solver.QuadraticProgram()
    program.objective_vector = cost
    program.constraint_matrix = sparse.csc_matrix(sparse.vstack([sparse.coo_array(upper), equal]))
    program.constraint_lower_bounds = np.append(np.full(upper.shape[0], -np.inf), 1)
    program.constraint_upper_bounds = np.append(np.zeros(upper.shape[0]), 1)
    program.variable_lower_bounds = np.where(cost, -np.inf, 0)
    program.variable_upper_bounds = np.full(len(cost), np.inf)
    options = solvers_pb2.PrimalDualHybridGradientParams(num_threads=threads)
    options.termination_criteria.time_sec_limit = seconds
    criteria = options.termination_criteria.simple_optimality_criteria
    criteria.eps_optimal_absolute = criteria.eps_optimal_relative = tolerance
    found = solver.primal_dual_hybrid_gradient(program, options)
    return -found.dual_solution[:-1], found.primal_solution[:-1]


def _timed(payoffs: np.ndarray, solver: Solver) -> tuple[float, float]:
    """The solver's seconds and its gap."""
    answers = []
    return timing.seconds(lambda: answers.append(solver())), _gap(payoffs, answers[0])


def _pdlp_to(payoffs: np.ndarray, share: float, threads: int) -> tuple[float, float]:
    """PDLP stops on residuals. It is given the loosest tolerance at which it reaches the gap."""
    for factor in (30, 10, 3, 1, 0.1):
        taken, gap = _timed(payoffs, functools.partial(pdlp, payoffs, factor * share, threads))
        if gap <= share or taken > _PDLP_SECONDS:
            break
    return taken, gap


def _dense_rows(payoffs: np.ndarray) -> Iterator[list[str]]:
    _ours(payoffs, 1e-3, "tracking")
    exact = _timed(payoffs, functools.partial(_highs, payoffs, "highs-ipm"))
    # PDLP gets one thread or all, whichever is faster at a loose tolerance.
    threads = min(
        (os.cpu_count() or 1, 1), key=lambda n: _timed(payoffs, lambda: pdlp(payoffs, 1e-3, n))
    )
    for share in (1e-6, 1e-9):
        solver = functools.partial(_ours, payoffs, share)
        ours = sorted(_timed(payoffs, solver) for _ in range(3))[1]
        if ours[1] > 1.001 * share:
            raise RuntimeError(f"solve missed the tolerance {share:g}: {ours[1]:g}")
        tracking = _timed(payoffs, functools.partial(solver, "tracking"))
        peers = exact, _pdlp_to(payoffs, share, threads)
        runs = ours, tracking, *peers
        cells = [f"{timing.duration(taken)}, gap {gap:.0e}" for taken, gap in runs]
        yield [f"{share:g}", *cells, *(f"{taken / ours[0]:.2f}×" for taken, _ in peers)]


def dense() -> None:
    size = timing.sized(1000, 30)
    payoffs = np.random.default_rng(0).normal(size=(size, size))
    header = ["gap / range", "`solve`", "tracking", "HiGHS", "PDLP"]
    header += ["our speed / HiGHS", "our speed / PDLP"]
    timing.table(f"A dense {size}×{size} matrix", header, _dense_rows(payoffs))
    work = workloads.Workload("", dmd.games.matrix(payoffs), dmd.Network.complete(1), 200)
    run = rounds.session(work, "compiled", algorithm="tracking")
    rounds.play(run, 5 * work.rounds)
    each = [rounds.per_round(run, work.rounds) for _ in range(5)]
    share = timing.bandwidth_share(payoffs.nbytes, each)
    print(f"\nA round of tracking takes {timing.duration(each)}: {share} of the memory bandwidth.")


def small() -> None:
    first, *games = np.random.default_rng(0).normal(size=(timing.sized(101, 3), 5, 5))
    solvers: dict[str, Callable[[np.ndarray], Answer]] = {
        "solve": functools.partial(_ours, share=1e-9),
        "highs": functools.partial(_highs, method="highs"),
    }
    once = [timing.seconds(functools.partial(solver, first)) for solver in solvers.values()]
    runs = [[_timed(a, functools.partial(s, a)) for s in solvers.values()] for a in games]
    if (worst := max(gap for run in runs for _, gap in run)) > 1.001e-9:
        raise RuntimeError(f"a solver missed the tolerance: {worst:g}")
    ours, theirs = (statistics.mean(taken for taken, _ in own) for own in zip(*runs, strict=True))
    header = ["`solve`, first call", "`solve`, each later one", "HiGHS", "our time / HiGHS's"]
    row = [*map(timing.duration, (once[0], ours, theirs)), f"{ours / theirs:.1f}×"]
    timing.table(f"{len(games)} games of 5×5 in one process", header, [row])
