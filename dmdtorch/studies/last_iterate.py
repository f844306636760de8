"""Theorem 4: the last iterate converges if the set of equilibria has an interior."""

from itertools import pairwise, starmap

import numpy as np
import torch

from dmdtorch import arguments, games
from dmdtorch.run import Result
from dmdtorch.run.record.panels import Panel
from dmdtorch.studies.curves import ROUNDING, VANISHING, Curve
from dmdtorch.studies.findings import Claim, Findings, spreads
from dmdtorch.studies.lab import Lab

_HALVINGS = 8


def cancelling_game(rows: int = 4, columns: int = 5, agents: int = 6, seed: int = 0) -> games.Game:
    """Random private matrices whose mean is 0, so that every pair of actions is an equilibrium.

    No other kind of game meets the theorem's assumption: U is constant on the set of equilibria,
    and a bilinear function that is constant on an open set is constant everywhere.
    """
    sizes = {"agents": agents, "rows": rows, "columns": columns}
    shape = [arguments.count(name, size) for name, size in sizes.items()]
    private = np.random.default_rng(seed).uniform(-1, 1, (2, *shape))
    first, second = private - private.mean(1, keepdims=True)
    return games.matrix(first, second)


def _furthest_move(before: Result, after: Result) -> float:
    moves = [(after.estimates[name] - before.estimates[name]).norm(dim=1) for name in "xy"]
    return float(torch.cat(moves).max())


def study(lab: Lab) -> Findings:
    """The limit is not known beforehand, so this measures how far agents move as T doubles."""
    horizons = sorted({max(1, lab.steps >> halvings) for halvings in range(_HALVINGS + 1)})
    full = lab.on_all_seeds("base")
    # A shorter run is the start of the longer one, since a round depends on (seed, round) alone.
    stages = [*(lab.on_all_seeds(None, steps=rounds) for rounds in horizons[:-1]), full]
    moves = [list(starmap(_furthest_move, pairwise(runs))) for runs in zip(*stages, strict=True)]
    move = Curve.of(horizons[1:], moves)
    apart = {f"team {team}": Curve.measured(full, f"consensus/team{team}") for team in (1, 2)}
    gap = Curve.measured(full, "gap/worst_agent_last").final
    finals = [("move", move.final), *((name, curve.final) for name, curve in apart.items())]
    return Findings(
        [
            Panel(
                "Movement of the last iterate",
                "round $T$",
                r"largest move from round $T/2$ to $T$",
                {"both teams": move},
            ),
            Panel("Disagreement", "round $T$", "mean distance to the team's mean", apart),
        ],
        [
            Claim(
                "Theorem 4",
                "the last iterate converges to an equilibrium",
                f"the largest move from T/2 to T, and each team's disagreement, {VANISHING}; "
                f"every agent's gap is at most {ROUNDING:g}",
                spreads([*finals, ("gap", gap)]),
                np.all([gap <= ROUNDING, *(c.vanishes() for c in (move, *apart.values()))], axis=0),
            )
        ],
    )
