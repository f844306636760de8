"""A long-only mean-variance portfolio against errors in its estimated mean and covariance."""

import functools
from collections.abc import Sequence

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from dmdtorch import arguments
from dmdtorch.errors import InputError
from dmdtorch.geometry import Box, Simplex
from dmdtorch.problem.game import Game, team_sizes


def _utility(stress: Tensor, weights: Tensor, errors: Tensor, own: dict[str, Tensor]) -> Tensor:
    shift, level = errors[:-1], errors[-1]
    gain = ((own["mean"] + shift - own["risk"] @ weights) * weights).sum()
    return gain - level * (stress.to(weights) * weights).sum().square()


def _stretches(returns: Tensor, agents: int, risk_aversion: float) -> dict[str, Tensor]:
    """Each agent's terms of the pooled sums, times the team's size, so that their mean is pooled.

    Deviations are from the pooled mean: an agent's own would lose the spread between stretches.
    """
    periods, assets = returns.shape
    arguments.fits_in_memory(
        f"{agents:,} covariances of {assets:,} assets", 24 * agents * assets**2
    )
    totals = [stretch.sum(0) for stretch in returns.tensor_split(agents)]
    scatters = [own.T @ own for own in (returns - returns.mean(0)).tensor_split(agents)]
    return {
        "mean": torch.stack(totals) * (agents / periods),
        "risk": torch.stack(scatters) * (risk_aversion * agents / (periods - 1)),
    }


def generated_returns(seed: int, periods: int = 240, assets: int = 8) -> Tensor:
    """Monthly returns in percent from one market factor; riskier assets pay more."""
    generator = torch.Generator().manual_seed(arguments.count("seed", seed, least=0))
    shocks = torch.randn(periods, 1 + assets, generator=generator, dtype=torch.float64)
    exposure = torch.linspace(0, 1, assets, dtype=torch.float64)
    return 0.6 + exposure * (1 + 0.5 * shocks[:, :1]) + (0.6 + exposure) * shocks[:, 1:]


def portfolio(
    returns: ArrayLike | Tensor,
    *,
    mean_error: float | Sequence[float] = 0.2,
    covariance_error: float = 0.2,
    risk_aversion: float = 1.0,
    names: Sequence[str] | None = None,
    agents: int | Sequence[int] = 4,
) -> Game:
    """Team 1 picks weights w on the simplex to maximise (μ + δ)ᵀw − γ·wᵀ(Σ + t·ρ·σσᵀ)w.

    μ and Σ are the sample mean and covariance (with n − 1), and σᵢ = √Σᵢᵢ. Team 2 plays
    y = (δ, t), with |δᵢ| ≤ `mean_error` and 0 ≤ t ≤ 1. As w ≥ 0, the worst of all errors
    |Δᵢⱼ| ≤ ρσᵢσⱼ in Σ is ρσσᵀ, so this is as robust as that whole box. Unlike the box, it keeps
    the covariance positive semidefinite, and the gap a certificate.

    Args:
        returns: `[periods, assets]`. Each agent holds one stretch of consecutive periods.
        mean_error: in the unit of the returns; one number, or one for each asset.
        covariance_error: ρ.
        risk_aversion: γ.
        names: the assets'.
        agents: the teams' sizes.

    >>> import dmdtorch as dmd
    >>> game = portfolio([[1.0, 1.0], [3.0, 1.0]], mean_error=0, covariance_error=0, agents=2)
    >>> dmd.solve(game, tol=1e-6).x.round(decimals=2).tolist()
    [0.25, 0.75]
    """
    history = arguments.finite_tensor("returns", returns)
    if history.ndim != 2 or len(history) < 2 or history.shape[1] == 0:
        raise InputError(
            f"returns has shape {tuple(history.shape)}; give [periods, assets], with at least "
            "two periods."
        )
    assets = history.shape[1]
    bound = arguments.finite_tensor("mean_error", mean_error)
    if bound.shape not in ((), (assets,)) or bound.min() < 0:
        raise InputError(f"mean_error must be one number or {assets}, none of them negative.")
    if names is not None and len(names) != assets:
        raise InputError(f"names has {len(names)} entries for {assets} assets.")
    names = [f"asset {i + 1}" for i in range(assets)] if names is None else names
    aversion = arguments.positive("risk_aversion", risk_aversion, or_zero=True)
    inflation = arguments.positive("covariance_error", covariance_error, or_zero=True)
    stress = (aversion * inflation) ** 0.5 * history.std(0)
    bound = bound.expand(assets)
    n1, n2 = team_sizes(agents)
    return Game(
        functools.partial(_utility, stress),
        x=Simplex(assets),
        y=Box([*(-bound).tolist(), 0], [*bound.tolist(), 1]),
        data=_stretches(history, n1, aversion),
        data2=None if n1 == n2 else _stretches(history, n2, aversion),
        maximize=True,
        x_names=names,
        y_names=[*(f"mean of {name}" for name in names), "covariance"],
        linear_in_data=True,
        convex="construction",
    )
