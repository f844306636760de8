"""Mirror descent against tracking, and tracking with each of its parts switched off."""

import dataclasses

import numpy as np

from dmdtorch import arguments
from dmdtorch.algorithms import Tracking
from dmdtorch.errors import InputError
from dmdtorch.run.comparing.scores import COSTS, Score, spread
from dmdtorch.run.record.panels import Panel, Series
from dmdtorch.studies.findings import Claim, Findings, spreads
from dmdtorch.studies.lab import Lab

_PARTS = ("optimism", "tracking", "restarts")
_SOURCE = "Beyond the paper"


def _best_gap(score: Score, cost: str) -> Series:
    """The gap of the answer that a run with `tol` would keep, against what it has cost."""
    gaps = score.curve(cost)
    return Series(gaps.x, np.minimum.accumulate(gaps.y, axis=1))


def _head_to_head(cost: str, descent: Series, tracking: Series) -> Claim:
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
        "mirror descent": lab.score("mirror_descent", lab.seeds, **paper),
        "tracking": lab.score("tracking", lab.seeds),
    }
    for part in _PARTS:
        algorithm = dataclasses.replace(full, **{part: False})
        runs[f"no {part}"] = lab.score(f"no_{part}", lab.seeds, algorithm=algorithm)

    gaps = {
        cost.replace("_", " "): {name: _best_gap(runs[name], cost) for name in runs}
        for cost in COSTS
    }
    reached = {name: curve.final for name, curve in gaps["rounds"].items()}
    rounds = {name: curve.reaches(target) for name, curve in gaps["rounds"].items()}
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
        _head_to_head(cost, curves["mirror descent"], curves["tracking"])
        for cost, curves in gaps.items()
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
    panels = [Panel("", cost, "best gap so far", curves) for cost, curves in gaps.items()]
    return Findings(panels, claims)
