"""Theorem 3: the error that a constant step leaves in the averages."""

from collections.abc import Sequence

import numpy as np
import torch

from dmdtorch import metrics, theory
from dmdtorch.certify.gap import central
from dmdtorch.run import Result
from dmdtorch.run.comparing.scores import spread
from dmdtorch.run.record.panels import Panel
from dmdtorch.studies.curves import Curve
from dmdtorch.studies.findings import Claim, Findings
from dmdtorch.studies.lab import Lab, levels

_LEAST_EXPONENT = 0.9


def value_error(result: Result, value: float) -> float:
    """The largest |U(x̂ᵢ, ŷⱼ) − value| over all pairs of agents."""
    x, y = (result.estimates[name].cpu().double() for name in ("x_avg", "y_avg"))
    rows, columns = torch.cartesian_prod(torch.arange(len(x)), torch.arange(len(y))).T
    (values,) = central(result.game).mean(x[rows], y[columns], wrt=())
    return float((values - value).abs().max())


def study(lab: Lab, step_sizes: Sequence[float], lipschitz: float | None) -> Findings:
    """Play each constant step, on seed 0 alone. `lipschitz` is as in `theory.constants`."""
    steps = levels("step_sizes", step_sizes, least=2)
    teams = lab.setup(0).constants(lipschitz)
    bounds = [theory.value_error_bound(teams, step, lab.steps) for step in steps]
    value = metrics.equilibrium(lab.setup(0).game).value
    runs = [lab.run(f"lr={step:g}", schedule="constant", lr=step) for step in steps]
    error = Curve.of(steps, [value_error(result, value) for result in runs])
    shares, exponents = (error.y / bounds).max(1), error.slope(decades=np.inf)
    gaps = {
        rf"$\alpha = {step:g}$": Curve.measured([result], "gap/mean_agent_average")
        for step, result in zip(steps, runs, strict=True)
    }
    linear = Curve.of(steps, error.final * np.divide(steps, steps[-1]))
    return Findings(
        [
            Panel("Gap of the agents' averages", "round $T$", "mean gap", gaps),
            Panel(
                f"Error after {lab.steps:,} rounds",
                r"step $\alpha$",
                r"largest $|U(\hat x_i, \hat y_j) - U^*|$",
                {f"fitted slope {exponents[0]:.2f}": error},
                {r"$\propto \alpha$": linear},
            ),
        ],
        [
            Claim(
                "Theorem 3",
                "the averages' value is within its bound",
                "every pair of agents is within it at every step size",
                f"at most {spread(shares)} of the bound",
                shares <= 1,
            ),
            Claim(
                "Theorem 3",
                "the error floor is O(α)",
                f"the error's log-log slope against α is at least {_LEAST_EXPONENT}",
                f"slope {spread(exponents, '.2f')}",
                exponents >= _LEAST_EXPONENT,
            ),
        ],
    )
