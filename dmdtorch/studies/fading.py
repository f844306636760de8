"""Beyond the paper: regret in power allocation when the channels' gains change every round."""

import numpy as np

from dmdtorch.errors import InputError
from dmdtorch.run import Result
from dmdtorch.run.comparing.scores import spread
from dmdtorch.run.record.panels import Panel
from dmdtorch.studies.curves import VANISHING, Curve
from dmdtorch.studies.findings import Claim, Findings
from dmdtorch.studies.lab import Lab

_SOURCE = "Beyond the paper"
# A step this small leaves the agents where they started.
_FROZEN_STEP = 1e-12


def _regret(runs: list[Result], team: int) -> Curve:
    return Curve.measured(runs, f"average_regret/team{team}/max")


def study(lab: Lab) -> Findings:
    """Play mirror descent, and as a control agents that never move, whose regret is linear."""
    if not lab.setup(0).game.by_round:
        raise InputError("this study needs costs that change with time, such as game.fading=1000.")
    learning = lab.on_all_seeds("learning")
    frozen = lab.on_all_seeds("frozen", lr=_FROZEN_STEP)
    panels, claims = [], []
    for team, title in enumerate(("Signal power", "Noise power"), 1):
        regret, control = _regret(learning, team), _regret(frozen, team)
        # Agents that follow the fading can beat every fixed action, and their regret is negative.
        excess = Curve(regret.x, np.maximum(regret.y, 0))
        curves = {"mirror descent": regret, "agents that never move": control}
        panels.append(Panel(title, "round $T$", "worst agent's average regret $R(T)/T$", curves))
        claims.append(
            Claim(
                _SOURCE,
                f"team {team}'s regret stays sublinear under fading",
                f"the positive part of its worst average regret {VANISHING}, "
                "unlike that of agents that never move",
                f"after {lab.steps:,} rounds, {spread(regret.final)}; "
                f"without moving, {spread(control.final)}",
                excess.vanishes() & ~control.vanishes(),
            )
        )
    return Findings(panels, claims)
