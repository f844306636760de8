"""Fig. 3: how the step's decay affects regret and the gap."""

from collections.abc import Sequence

import numpy as np

from dmdtorch.run.record.panels import Panel
from dmdtorch.studies.curves import FALL, Curve, ascending
from dmdtorch.studies.findings import Claim, Findings, power_name, spreads, step_label
from dmdtorch.studies.lab import Lab, levels


def study(lab: Lab, powers: Sequence[float]) -> Findings:
    """Play α(t) = t^(−p) for each p in `powers`."""
    powers = levels("powers", powers, least=2)
    names = [f"p = {power_name(power)}" for power in powers]
    runs = [lab.on_all_seeds(f"power={power:.4g}", power=power) for power in powers]
    # The paper counts agents from 1, so its second evader is agent1.
    regrets = [Curve.measured(results, "average_regret/team1/agent1") for results in runs]
    gaps = [Curve.measured(results, "gap/mean_agent_average") for results in runs]

    def ordering(source: str, quantity: str, curves: Sequence[Curve]) -> Claim:
        finals = [curve.final for curve in curves]
        return Claim(
            source,
            f"a slower decay gives a smaller {quantity}",
            f"after {lab.steps:,} rounds it rises strictly with p",
            spreads(zip(names, finals, strict=True)),
            ascending(finals),
        )

    def panel(title: str, quantity: str, curves: Sequence[Curve]) -> Panel:
        labelled = dict(zip(map(step_label, powers), curves, strict=True))
        return Panel(title, "round $T$", quantity, labelled)

    ratios = [gap.decade().max(1).data / gap.decade(1).max(1).data for gap in gaps]
    return Findings(
        [
            panel("Regret of the second evader", "average regret $R_1^{(2)}(T)/T$", regrets),
            panel("Gap of the agents' averages", "mean gap", gaps),
        ],
        [
            ordering("Fig. 3a", "average regret", regrets),
            ordering("Fig. 3b", "gap", gaps),
            Claim(
                "Fig. 3b",
                "the gap of the averages keeps falling",
                f"for every p, the last decade's peak is at most {FALL} of the one before",
                spreads(zip(names, ratios, strict=True), ".2f"),
                np.all([gap.falls() for gap in gaps], axis=0),
            ),
        ],
    )
