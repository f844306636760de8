"""Fig. 5: regret against the algebraic connectivity of team 1's graph."""

import copy
from collections.abc import Sequence

import numpy as np

from dmdtorch import graphs
from dmdtorch.run.record.panels import Panel
from dmdtorch.studies.curves import Curve, ascending
from dmdtorch.studies.findings import Claim, Findings, spreads
from dmdtorch.studies.lab import Lab, levels

_SAME_RATE = 0.1


def rewired(network: graphs.Network, connectivity: float, step: float) -> graphs.Network:
    """`network` with team 1 on a ring of this λ₂, mixing by W = I − step·Laplacian."""
    ring = graphs.with_connectivity(graphs.ring(network.agents[0]), connectivity)
    changed = copy.copy(network)
    changed.team1 = graphs.Network(graphs.laplacian(ring, step)).team1
    return changed


def study(lab: Lab, connectivities: Sequence[float], mixing_step: float) -> Findings:
    """Play with each λ₂ in team 1. One `mixing_step` for all makes W differ by λ₂ alone."""
    regrets = {}
    for value in levels("connectivities", connectivities, least=2):
        network = rewired(lab.setup(0).network, value, mixing_step)
        result = lab.run(f"connectivity={value:g}", network=network)
        regrets[value] = Curve.measured([result], "average_regret/team1/agent0")
    names = [f"λ₂ = {value:g}" for value in regrets]
    finals = [curve.final for curve in regrets.values()]
    slopes = [curve.slope() for curve in regrets.values()]
    curves = {rf"$\lambda_2 = {value:g}$": curve for value, curve in regrets.items()}
    return Findings(
        [Panel("Regret of channel 1", "round $T$", "average regret $R_1^{(1)}(T)/T$", curves)],
        [
            Claim(
                "Fig. 5",
                "a larger λ₂ gives a smaller regret",
                f"after {lab.steps:,} rounds channel 1's average regret falls strictly with λ₂",
                spreads(zip(names, finals, strict=True)),
                ascending(finals[::-1]),
            ),
            Claim(
                "Fig. 5",
                "λ₂ does not change the rate",
                f"the last decade's log-log slopes lie within {_SAME_RATE} of each other",
                spreads(zip(names, slopes, strict=True), ".2f"),
                np.ptp(slopes, axis=0) <= _SAME_RATE,
            ),
        ],
    )
