"""Theorem 5: in matching pennies the average converges, while the last iterate circles."""

import numpy as np

from dmdtorch import games
from dmdtorch.run.comparing.scores import spread
from dmdtorch.run.record.panels import Panel
from dmdtorch.studies.curves import VANISHING, Curve
from dmdtorch.studies.findings import Claim, Findings
from dmdtorch.studies.lab import Lab

_STAYS = 0.5


def matching_pennies(seed: int = 0) -> games.Game:
    """Each team starts with 0.6 to 0.9 on heads, since the even start is the equilibrium."""
    x, y = np.random.default_rng(seed).uniform(0.6, 0.9, 2)
    return games.matrix([[1, -1], [-1, 1]], x0=[x, 1 - x], y0=[y, 1 - y])


def study(lab: Lab) -> Findings:
    """Compare the gap of the agents' averages with that of their last iterates."""
    runs = lab.on_all_seeds("base")
    average = Curve.measured(runs, "gap/mean_agent_average")
    last = Curve.measured(runs, "gap/last")
    kept = last.decade().min(1).data / [run.history[0]["gap/last"] for run in runs]
    return Findings(
        [Panel("Matching pennies", "round $T$", "gap", {"average": average, "last iterate": last})],
        [
            Claim(
                "Theorem 5",
                "the averages converge",
                f"their gap {VANISHING}",
                f"after {lab.steps:,} rounds, {spread(average.final)}",
                average.vanishes(),
            ),
            Claim(
                "Section V-B",
                "an interior equilibrium does not make the last iterate converge",
                f"throughout the last decade its gap is at least {_STAYS} of the starting gap",
                f"at least {spread(kept)} times the starting gap",
                kept >= _STAYS,
            ),
        ],
    )
