"""Logistic regression on the worst fifth of the rows, against CVXPY with Clarabel."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

import dmdtorch as dmd
from benchmarks import timing

_AGENTS, _FEATURES, _SHARE, _RIDGE, _TOL = 4, 30, 0.2, 0.01, 1e-8


def _ours(signed: np.ndarray) -> float:
    """Team 2 weights the rows, none by more than 1 / (a fifth of their number)."""
    rows = len(signed)

    def cost(weights: Tensor, mixture: Tensor, own: dict[str, Tensor]) -> Tensor:
        losses = torch.nn.functional.softplus(-own["signed"] @ weights, threshold=50)
        return _AGENTS * mixture[own["row"]] @ losses + _RIDGE / 2 * weights @ weights

    shards = signed.reshape(_AGENTS, -1, _FEATURES), np.arange(rows).reshape(_AGENTS, -1)
    sets = dmd.Reals(_FEATURES), dmd.CappedSimplex(rows, cap=1 / (_SHARE * rows))
    game = dmd.Game(cost, *sets, dict(zip(("signed", "row"), shards, strict=True)))
    return dmd.solve(game, tol=_TOL).value


def _clarabel(signed: np.ndarray) -> float:
    import cvxpy as cp

    weights, level = cp.Variable(_FEATURES), cp.Variable()
    tail = cp.sum(cp.pos(cp.logistic(-signed @ weights) - level)) / (_SHARE * len(signed))
    problem = cp.Problem(cp.Minimize(level + tail + _RIDGE / 2 * cp.sum_squares(weights)))
    return problem.solve(solver=cp.CLARABEL)


def main() -> None:
    generator = np.random.default_rng(0)
    features = generator.normal(size=(timing.sized(568, 80), _FEATURES))
    scores = features @ generator.normal(size=_FEATURES) + generator.normal(size=len(features))
    signed = np.sign(scores)[:, None] * features
    values = [_ours(signed), _clarabel(signed)]
    if abs(values[0] - values[1]) > 1e-6:
        raise RuntimeError(f"the solvers disagree on the value: {values}")
    contenders: dict[str, Callable[[], float]] = {
        "solve": lambda: timing.seconds(lambda: _ours(signed)),
        "clarabel": lambda: timing.seconds(lambda: _clarabel(signed)),
    }
    times = timing.interleaved(contenders, 3)
    row = [timing.duration(times[name]) for name in contenders]
    row += [f"{timing.ratio(times, 'clarabel', 'solve'):.2f}×", f"{abs(values[0] - values[1]):.0e}"]
    header = ["`solve`", "CVXPY with Clarabel", "our speed", "values differ by"]
    timing.table(f"CVaR, {len(signed)} rows × {_FEATURES} features", header, [row])
