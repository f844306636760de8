"""Mirror descent against tracking, and tracking with each of its parts switched off."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from dmdtorch import arguments
from dmdtorch.algorithms import Tracking
from dmdtorch.errors import InputError
from dmdtorch.run import Result
from dmdtorch.studies.curves import Curve
from dmdtorch.studies.findings import Claim, Findings, Panel, spread, spreads
from dmdtorch.studies.lab import Lab

_PARTS = ("optimism", "tracking", "restarts")
# Gradient calls are those of one agent, and numbers sent those of all.
_COSTS = {
    "round": "rounds",
    "cost/gradient_calls": "gradient calls",
    "cost/numbers_sent": "numbers sent",
}
_SOURCE = "Beyond the paper"


def _best_gap(results: Sequence[Result], cost: str) -> Curve:
    """The gap of the answer that a run with `tol` would keep, against what it has cost."""
    last, average, spent = (
        Curve.measured(results, metric).y for metric in ("gap/last", "gap/average", cost)
    )
    return Curve(spent, np.minimum.accumulate(np.minimum(last, average), axis=1))


def _head_to_head(cost: str, descent: Curve, tracking: Curve) -> Claim:
    budget = np.minimum(descent.x[:, -1], tracking.x[:, -1])
    theirs, ours = descent.at(budget), tracking.at(budget)
    return Claim(
        _SOURCE,
        f"tracking beats mirror descent for the same {cost}",
        "its gap is smaller at the largest cost that both runs reach",
        spreads([("tracking", ours), ("mirror descent", theirs)]),
        ours < theirs,
    )


def study(lab: Lab, target: float) -> Findings:
    """Play every method for the same rounds. `target` is the gap that counts as exact."""
    target = arguments.positive("study.target", target)
    full = lab.setup(0).settings["algorithm"]
    if not isinstance(full, Tracking):
        raise InputError("this study varies algorithm=tracking, and needs it as its base run.")
    paper = {"algorithm": "mirror_descent", "schedule": "power", "lr": None}
    runs = {
        "mirror descent": lab.on_all_seeds("mirror_descent", **paper),
        "tracking": lab.on_all_seeds("tracking"),
    }
    for part in _PARTS:
        algorithm = dataclasses.replace(full, **{part: False})
        runs[f"no {part}"] = lab.on_all_seeds(f"no_{part}", algorithm=algorithm)

    gaps = {cost: {name: _best_gap(runs[name], cost) for name in runs} for cost in _COSTS}
    reached = {name: curve.final for name, curve in gaps["round"].items()}
    rounds = {name: curve.reaches(target) for name, curve in gaps["round"].items()}
    exact = reached["tracking"] <= target

    def outcome(name: str) -> str:
        got_there = np.isfinite(rounds[name]).all()
        when = f", reaching {target:g} by round {spread(rounds[name], '.0f')}" if got_there else ""
        return f"gap {spread(reached[name])}{when}"

    claims = [
        Claim(
            _SOURCE,
            "tracking finds the exact equilibrium",
            f"its gap is at most {target:g} within {lab.steps:,} rounds",
            outcome("tracking"),
            exact,
        )
    ]
    claims += [
        _head_to_head(label, gaps[cost]["mirror descent"], gaps[cost]["tracking"])
        for cost, label in _COSTS.items()
    ]
    claims += [
        Claim(
            _SOURCE,
            f"the method needs its {part}",
            f"it reaches {target:g} with this part, and not without",
            f"without: {outcome(f'no {part}')}",
            exact & (reached[f"no {part}"] > target),
        )
        for part in _PARTS
    ]
    panels = [Panel("", label, "best gap so far", gaps[cost]) for cost, label in _COSTS.items()]
    return Findings(panels, claims)
