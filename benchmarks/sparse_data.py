"""Logistic regression on sparse rows in four unequal shards, against scikit-learn."""

import itertools
import time
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

import dmdtorch as dmd
from benchmarks import timing

_SHARES, _WORDS = (0.1, 0.2, 0.3, 0.4), 40


def _texts(rows: int, features: int) -> tuple[sparse.csr_array, np.ndarray]:
    """Bags of words by Zipf's law, scaled to length 1, and noisy labels of ±1."""
    generator = np.random.default_rng(0)
    chances = 1 / np.arange(10, features + 10)
    words = generator.choice(features, rows * _WORDS, p=chances / chances.sum())
    places = np.arange(rows, dtype=np.int32).repeat(_WORDS), words.astype(np.int32)
    counts = sparse.csr_array((np.ones(len(words)), places), (rows, features))
    bags = (counts / np.sqrt(counts.power(2).sum(1))[:, None]).tocsr()
    scores = bags @ generator.normal(size=features) + 0.3 * generator.normal(size=rows)
    return bags, np.where(scores > np.median(scores), 1.0, -1.0)


def _ours(bags: sparse.csr_array, signs: np.ndarray, ridge: float) -> dmd.Result:
    rows, features = bags.shape

    def cost(w: Tensor, _: Tensor, own: dict[str, Any]) -> Tensor:
        losses = torch.nn.functional.softplus(-own["t"] * (own["X"] @ w), threshold=50)
        return losses.sum() * (len(_SHARES) / rows) + ridge / 2 * w @ w

    ends = (rows * np.cumsum([0, *_SHARES])).round().astype(int)
    shards = [{"X": bags[a:b], "t": signs[a:b]} for a, b in itertools.pairwise(ends)]
    return dmd.solve(dmd.Game(cost, dmd.Reals(features), dmd.Simplex(1), shards))


def _scikit_learn(bags: sparse.csr_array, signs: np.ndarray, ridge: float) -> float:
    from sklearn.linear_model import LogisticRegression

    settings = {"C": 1 / (ridge * len(signs)), "tol": 1e-10, "max_iter": 10_000}
    w = LogisticRegression(fit_intercept=False, **settings).fit(bags, signs).coef_[0]
    return float(np.logaddexp(0, -signs * (bags @ w)).mean() + ridge / 2 * w @ w)


def _row(bags: sparse.csr_array, signs: np.ndarray, ridge: float) -> list[str]:
    """`solve` is timed once, since it is long."""
    started = time.perf_counter()
    result = _ours(bags, signs, ridge)
    ours, wanted = time.perf_counter() - started, _scikit_learn(bags, signs, ridge)
    if not result.converged or abs(result.value - wanted) > 1e-6:
        raise RuntimeError(f"solve gives {result.value} and scikit-learn {wanted}:\n{result}")
    theirs = [timing.seconds(lambda: _scikit_learn(bags, signs, ridge)) for _ in range(3)]
    found = [f"{ridge:g}", f"{result.value:.9f}", f"{abs(result.value - wanted):.0e}"]
    return [*found, f"{result.steps:,}", timing.duration(ours), timing.duration(theirs)]


def main() -> None:
    bags, signs = _texts(*timing.sized((6_000, 8_000), (60, 20)))
    title = f"Logistic regression, {bags.shape[0]:,} rows × {bags.shape[1]:,} sparse features"
    header = ["ridge", "value", "values differ by", "rounds", "`solve`", "scikit-learn"]
    rows = (_row(bags, signs, ridge) for ridge in timing.sized((1e-3, 1e-4), (0.1,)))
    timing.table(title, header, rows)
