import json
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize

import dmdtorch as dmd
from dmdtorch.errors import InputError

# The drift makes each stretch's own mean differ from the pooled one.
RETURNS = np.random.default_rng(0).normal([1, 0.5, 0.8, -2], [2, 1, 1.5, 1], (23, 4))
RETURNS[:, 0] += np.linspace(-2, 2, 23)


def worst_case(weights, returns, mean_error=0.2, aversion=1.0):
    """The minimum over the whole box of errors, entry by entry."""
    covariance, outer = np.cov(returns.T), np.outer(weights, weights)
    limits = 0.2 * np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    risk = (covariance * outer + limits * np.abs(outer)).sum()
    return returns.mean(0) @ weights - (mean_error * np.abs(weights)).sum() - aversion * risk


def best(returns, *settings):
    assets = returns.shape[1]
    found = minimize(
        lambda weights: -worst_case(weights, returns, *settings),
        np.full(assets, 1 / assets),
        method="SLSQP",
        bounds=[(0, 1)] * assets,
        constraints={"type": "eq", "fun": lambda weights: weights.sum() - 1},
        tol=1e-14,
    )
    return found.x, -found.fun


@pytest.mark.parametrize("agents", [1, 5, 23, 30])
def test_the_agents_mean_is_the_pooled_objective(agents):
    weights, shift = np.array([0.1, 0.2, 0.3, 0.4]), np.array([0.2, -0.1, 0, 0.05])
    deviations = RETURNS.std(0, ddof=1)
    covariance = np.cov(RETURNS.T) + 0.5 * 0.2 * np.outer(deviations, deviations)
    pooled = (RETURNS.mean(0) + shift) @ weights - weights @ covariance @ weights
    game = dmd.games.portfolio(RETURNS, agents=agents)
    assert dmd.metrics.evaluate(game, weights, [*shift, 0.5])[0] == pytest.approx(pooled, abs=1e-13)


def test_the_answer_is_the_best_against_the_whole_box():
    errors = np.array([0.5, 0, 0.1, 0.2])
    game = dmd.games.portfolio(RETURNS, mean_error=errors, risk_aversion=0.5, agents=(3, 5))
    result = dmd.solve(game)
    weights, value = best(RETURNS, errors, 0.5)
    assert result.value == pytest.approx(value, abs=1e-8)
    assert result.x.tolist() == pytest.approx(weights, abs=1e-5)


def test_the_gap_bounds_the_loss_against_the_whole_box():
    result = dmd.train(dmd.games.portfolio(RETURNS), steps=5)
    assert 0 < best(RETURNS)[1] - worst_case(result.x.numpy(), RETURNS) <= result.gap


def test_the_engines_agree():
    game = dmd.io.load_portfolio(None)
    eager, compiled = (dmd.train(game, steps=30, engine=name) for name in ("eager", "compiled"))
    assert compiled.estimates["x"].numpy() == pytest.approx(eager.estimates["x"].numpy(), abs=1e-12)


def test_a_file_of_prices_with_a_hole(train_command):
    prices = 100 * np.cumprod(1 + RETURNS / 100, axis=0)
    rows = [f"2024-01-{i + 1:02},{','.join(map(str, row))}," for i, row in enumerate(prices)]
    Path("prices.csv").write_text("\n".join(["date,Oak,Elm,Ash,Fir,New", *rows]) + "12\n")
    options = ["game=portfolio", "game.file=prices.csv", "algorithm=tracking", "tol=1e-9"]
    assert "missing values in New" in train_command(*options).stderr

    chosen = ["game.columns=[Oak,Elm,Ash]", "game.mean_error=0.002", "game.risk_aversion=100"]
    run = train_command(*options, *chosen, "regret.track=0", "hydra.run.dir=run")
    summary = json.loads(Path("run/summary.json").read_text())
    weights, value = best(RETURNS[1:, :3])
    assert summary["value"] == pytest.approx(value / 100, abs=1e-8)
    assert f"Elm {weights[1]:.4f}" in run.stdout


@pytest.mark.parametrize(
    "setting",
    [
        {"returns": RETURNS[:1]},
        {"returns": [[1, np.nan], [1, 2]]},
        {"mean_error": [1, 2]},
        {"mean_error": -1},
        {"covariance_error": -1},
        {"risk_aversion": "high"},
        {"names": ["one"]},
    ],
)
def test_bad_settings_are_named(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        dmd.games.portfolio(**{"returns": RETURNS} | setting)


def test_a_file_option_without_a_file_is_refused():
    with pytest.raises(InputError, match="`columns` describes a table"):
        dmd.io.load_portfolio(None, columns=["Oak"])
