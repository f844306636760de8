"""Ordinary problems on data as it comes, by Newton's method and by tracking, against CVXPY.

The tables are scikit-learn's copies of the diabetes, breast cancer and wine data.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch.nn.functional import huber_loss, softplus

import dmdtorch as dmd
from benchmarks import timing

Problem = tuple[dmd.Game, Any]
"""A game, and the same problem for CVXPY."""

_AGENTS, _SHARE, _ROUNDS = 4, 1e-9, 20_000
_ALONE = dmd.Simplex(1)


def _table(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Rows with an intercept, sorted by their target, so that the agents' shards are unlike."""
    from sklearn import datasets

    options = {"scaled": False} if name == "diabetes" else {}
    features, targets = getattr(datasets, f"load_{name}")(return_X_y=True, **options)
    order = np.argsort(targets[: len(targets) // _AGENTS * _AGENTS], kind="stable")
    return np.c_[features, np.ones(len(features))][order], 1.0 * targets[order]


def _fit(loss: Callable[..., Any], rows: np.ndarray, targets: np.ndarray, **more: Any) -> dmd.Game:
    data = {"rows": np.stack(np.split(rows, _AGENTS)), "t": np.stack(np.split(targets, _AGENTS))}
    sets: dict[str, Any] = {"x": dmd.Reals(rows.shape[1]), "y": _ALONE} | more
    return dmd.Game(lambda w, y, own: loss(own["rows"] @ w, own["t"], w, y), data=data, **sets)


def _lasso(cp: Any) -> Problem:
    rows, targets = _table("diabetes")
    weights, w = np.r_[np.full(10, 20.0), 0], cp.Variable(11)
    game = _fit(lambda f, t, *_: (f - t).square().mean(), rows, targets, x_penalty=dmd.L1(weights))
    cost = cp.sum_squares(rows @ w - targets) / len(rows) + weights @ cp.abs(w)
    return game, cp.Problem(cp.Minimize(cost))


def _huber(cp: Any) -> Problem:
    rows, targets = _table("diabetes")
    game = _fit(lambda f, t, *_: huber_loss(f, t, delta=20.0), rows, targets)
    cost = cp.mean(cp.huber(rows @ cp.Variable(11) - targets, 20)) / 2
    return game, cp.Problem(cp.Minimize(cost))


def _logistic(cp: Any) -> Problem:
    rows, labels = _table("breast_cancer")
    signs, w = 2 * labels - 1, cp.Variable(31)
    game = _fit(
        lambda f, s, w, _: softplus(-s * f, threshold=50).mean() + 1e-3 * w @ w, rows, signs
    )
    cost = cp.mean(cp.logistic(-(signs[:, None] * rows) @ w)) + 1e-3 * cp.sum_squares(w)
    return game, cp.Problem(cp.Minimize(cost))


def _worst_class(cp: Any) -> Problem:
    """A wine's alcohol from its other measurements, for the cultivar that is fitted worst."""
    table, cultivars = _table("wine")
    rows, members = table[:, 1:], np.eye(3)[cultivars.astype(int)]
    members, w = members / members.sum(0), cp.Variable(13)
    game = _fit(
        lambda f, t, _, mix: _AGENTS * (f - t[:, 0]).square() @ t[:, 1:] @ mix,
        rows,
        np.c_[table[:, 0], members],
        y=dmd.Simplex(3),
    )
    return game, cp.Problem(cp.Minimize(cp.max(members.T @ cp.square(rows @ w - table[:, 0]))))


def _production(cp: Any) -> Problem:
    """Forty products share 25 resources, whose units differ by up to a million."""
    generator = np.random.default_rng(0)
    units = 10 ** generator.uniform(0, 6, 25)
    needs = generator.random((25, 40)) * (generator.random((25, 40)) < 0.4) * units[:, None]
    stocks, profits = (
        generator.uniform(1e3, 1e4, 25) * units,
        generator.uniform(5, 50, (_AGENTS, 40)),
    )
    used, held, plan = torch.tensor(needs), torch.tensor(stocks), cp.Variable(40, nonneg=True)
    game = dmd.Game(
        lambda x, prices, own: own @ x + prices @ (held - used @ x),
        dmd.Orthant(40),
        dmd.Orthant(25),
        profits,
        maximize=True,
    )
    return game, cp.Problem(cp.Maximize(profits.mean(0) @ plan), [needs @ plan <= stocks])


_PROBLEMS = {
    "lasso, diabetes": _lasso,
    "Huber regression, diabetes": _huber,
    "logistic regression, breast cancer": _logistic,
    "worst cultivar's least squares, wine": _worst_class,
    "a linear programme as a Lagrangian": _production,
}


def _rows() -> Iterator[list[str]]:
    import cvxpy

    accuracy = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}
    for name, make in _PROBLEMS.items():
        game, peer = make(cvxpy)
        with warnings.catch_warnings(action="ignore"):  # It may stop a digit short of this.
            right, row = peer.solve(solver=cvxpy.CLARABEL, **accuracy), [name]
        for algorithm in ("newton", "tracking"):
            settings: dict[str, Any] = {"tol": _SHARE * abs(right), "algorithm": algorithm}
            with warnings.catch_warnings(action="ignore"):
                network, steps = dmd.Network.ring(_AGENTS), timing.sized(_ROUNDS, 10)
                result = dmd.solve(game, network, steps=steps, **settings)
            rounds = f"{result.steps:,}" if result.converged else "not converged"
            error = abs(result.value / right - 1)
            row += [rounds, f"{error:.0e}", f"{result.cost['numbers_sent']:.1e}"]
        yield row


def main() -> None:
    columns = ("rounds", "error", "numbers sent")
    header = [f"{method}: {column}" for method in ("newton", "tracking") for column in columns]
    timing.table(f"Raw data, on a ring of {_AGENTS}", ["problem", *header], _rows())
