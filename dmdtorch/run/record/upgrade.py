"""What earlier releases stored, as today's code reads it.

| format | what changed |
|---|---|
| 2 | tracking has a step for each coordinate, which needs a new survey of the network |
| 3 | tracking measures its noise |
| 4 | Newton's method and its `handover`; audits of local gaps; the agreement's `changing` |
| 5 | runs of a `ModuleGame`, and of games with private variables |

From format 4 on, an optimizer's state says its format too.
"""

from typing import Any

from dmdtorch.algorithms import Algorithm, Tracking
from dmdtorch.errors import InputError

FORMAT = 5


def checkpoint(saved: dict[str, Any], algorithm: Algorithm) -> dict[str, Any]:
    """`saved` in today's format. Its "agreement" is None if the agents must agree afresh.

    Its "teams" may be None, as on every rank but the first.
    """
    version = saved["format"]
    if isinstance(algorithm, Tracking):
        if version < 3 and saved["teams"]:
            saved = saved | {"teams": [algorithm.upgraded(team) for team in saved["teams"]]}
        if version == 1 and algorithm.adapt:
            saved = saved | {"agreement": None}
        elif version < 4:
            # To take steady links for changing ones costs an exchange a round, and is safe.
            agreement = saved["agreement"]
            saved = saved | {"agreement": agreement | {"changing": not agreement.get("alike")}}
    return saved | {"format": FORMAT}


def optimizer_state(state_dict: dict[str, Any], algorithm: Algorithm) -> dict[str, Any]:
    """The "teams" and "agreement" of an optimizer's `state_dict`, as `checkpoint` gives them."""
    group = state_dict["param_groups"][0]
    if "agreement" not in group:
        raise InputError("this is the state of another kind of optimizer.")
    # A team's state stands under its first parameter, if it has one.
    groups = enumerate(state_dict["param_groups"][:2], 1)
    teams = [state_dict["state"][next(iter(own["params"]), f"team{n}")] for n, own in groups]
    agreement = group["agreement"]
    # Before format 4 there was no number, but each format added to the agreement.
    version = group.get("format", 1 + ("flood_rounds" in agreement) + ("lagging" in agreement))
    if version > FORMAT:
        raise InputError(
            f"this state has format {version}, and this release reads up to {FORMAT}. "
            "Upgrade dmdtorch."
        )
    return checkpoint({"format": version, "agreement": agreement, "teams": teams}, algorithm)
