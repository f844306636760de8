"""Fig. 4 and Theorem 2: the last iterate in a strictly convex-concave game."""

from collections.abc import Sequence

from dmdtorch.run.record.panels import Panel
from dmdtorch.studies.curves import VANISHING, Curve
from dmdtorch.studies.findings import Claim, Findings, power_name, spreads, step_label
from dmdtorch.studies.lab import Lab, levels


def study(lab: Lab, powers: Sequence[float]) -> Findings:
    """Play α(t) = t^(−p) for each p. The paper's figure has p = 1/2; its theorem needs more."""
    teams: tuple[dict[str, Curve], ...] = ({}, {})
    claims = []
    for power in levels("powers", powers):
        result = lab.run(f"power={power:.4g}", power=power, reference=True)
        x, y = (Curve.measured([result], f"distance/team{team}") for team in (1, 2))
        teams[0][step_label(power)], teams[1][step_label(power)] = x, y
        claims.append(
            Claim(
                "Theorem 2" if 0.5 < power <= 1 else "Fig. 4",
                f"both teams reach the equilibrium with p = {power_name(power)}",
                f"each team's mean distance {VANISHING}",
                f"after {lab.steps:,} rounds, {spreads([('x', x.final), ('y', y.final)])}",
                x.vanishes() & y.vanishes(),
            )
        )
    panels = [
        Panel(title, "round $T$", rf"mean of $\|{name}_i(T) - {name}^*\|_2$", curves)
        for title, name, curves in zip(("Signal power", "Noise power"), "xy", teams, strict=True)
    ]
    return Findings(panels, claims)
