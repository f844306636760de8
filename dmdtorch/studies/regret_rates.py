"""Corollary 1 and Theorem 1: how regret grows with the horizon."""

from collections.abc import Sequence

import numpy as np

from dmdtorch import theory
from dmdtorch.run.comparing.scores import spread
from dmdtorch.run.record.panels import Panel
from dmdtorch.studies.curves import Curve
from dmdtorch.studies.findings import Claim, Findings, power_name, step_label
from dmdtorch.studies.lab import Lab, levels

_SLACK = 0.05
_WORST = "average_regret/team1/max"


def _rate(step: str, exponent: float, regret: Curve) -> Claim:
    slopes = regret.slope()
    return Claim(
        "Corollary 1",
        f"regret is O(T^({power_name(exponent)})) with α = {step}",
        f"the last decade's log-log slope is at most {exponent + _SLACK:.2f}, or regret ends ≤ 0",
        f"slope {spread(slopes, '.2f')}",
        (slopes <= exponent + _SLACK) | (regret.final <= 0),
    )


def _panel(label: str, exponent: float, regret: Curve) -> Panel:
    rounds = regret.x[0][regret.x[0] >= regret.x[0, -1] / 100]
    rate = np.median(regret.final) * (rounds / rounds[-1]) ** exponent
    return Panel(
        label,
        "horizon $T$",
        "regret $R_1(T)$ of the worst agent",
        {f"last decade's slope {np.median(regret.slope()):.2f}": regret},
        {rf"$\propto T^{{{power_name(exponent)}}}$": Curve.of(rounds, rate)},
    )


def _constant_steps(lab: Lab) -> tuple[Curve, Curve]:
    """Regret and Theorem 1's bound. The step depends on T, so each T is a run of its own."""
    horizons = sorted({round(lab.steps / 10 ** (k / 2)) for k in range(5)})
    regrets, bounds = np.zeros((2, len(lab.seeds), len(horizons)))
    teams = [lab.setup(seed).constants() for seed in lab.seeds]
    for index, rounds in enumerate(horizons):
        runs = lab.on_all_seeds(f"horizon={rounds}", schedule="horizon", steps=rounds)
        for seed, last in enumerate(run.history[-1] for run in runs):
            regrets[seed, index] = rounds * last[_WORST]
            steps = np.full(rounds, last["step_size"])
            bounds[seed, index] = theory.regret_bound(teams[seed], steps)
    return Curve.of(horizons, regrets), Curve.of(horizons, bounds)


def study(lab: Lab, epsilons: Sequence[float]) -> Findings:
    """Play α = 1/√T for several T, and α(t) = t^(−(1/2 + ε)) for each ε."""
    powers = [0.5 + epsilon for epsilon in levels("epsilons", epsilons)]
    regret, bound = _constant_steps(lab)
    shares = (regret.y / bound.y).max(1)
    claims = [
        Claim(
            "Theorem 1",
            "regret is within its bound",
            "with α = 1/√T, every agent of team 1 is within it at every T",
            f"at most {spread(shares)} of the bound",
            shares <= 1,
        ),
        _rate("1/√T", 0.5, regret),
    ]
    panels = [_panel(r"$\alpha = 1/\sqrt{T}$", 0.5, regret)]
    for power in powers:
        runs = lab.on_all_seeds(f"power={power:.4g}", schedule="power", power=power)
        average = Curve.measured(runs, _WORST)
        regret = Curve(average.x, average.x * average.y)
        claims.append(_rate(f"t^(−{power_name(power)})", power, regret))
        panels.append(_panel(step_label(power), power, regret))
    return Findings(panels, claims)
