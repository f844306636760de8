"""Telling whether a checkpoint belongs to this game and this network."""

import numpy as np
import torch
from torch import Tensor

from dmdtorch.draws import Draws
from dmdtorch.errors import InputError
from dmdtorch.games.checks import agent_values
from dmdtorch.games.match import Match
from dmdtorch.graphs import Network
from dmdtorch.graphs.communication import SEQUENCES
from dmdtorch.run.settings import contradiction


def outline(match: Match) -> dict[str, object]:
    """What must be exactly the same."""
    game = match.game
    return {
        "the number of agents": list(match.agents),
        "the shape of x": list(game.x.shape),
        "the shape of y": list(game.y.shape),
        "maximize": game.maximize,
        "batch_size": game.batch_size,
        "geometry": [repr(geometry).count("entropy") for geometry in match.sets],
    }


def _probe(match: Match, side: int) -> Tensor:
    """A point well inside a set. It comes from a hash, which no release of torch will change."""
    geometry = match.sets[side]
    keys = Draws.seeded(side).fold(torch.arange(geometry.size))
    offset = keys.normal(torch.float64).view(geometry.shape)
    corner = geometry.linear_minimizer(offset)
    near = geometry.project(geometry.start() + offset * (corner - geometry.start()).abs().mean())
    return (0.5 * geometry.start() + 0.3 * near + 0.2 * corner).to(match.like)


def objectives(match: Match, team: int) -> Tensor:
    """Each local agent's objective at one fixed point, which any change to its data moves."""
    return agent_values(match, team, _probe(match, 0), _probe(match, 1)).nan_to_num(0, 0, 0)


def weights(network: Network) -> dict[str, float]:
    """A checksum of each of the four sequences."""
    sums = {}
    for name, sequence in zip(SEQUENCES, network.sequences, strict=True):
        sums[name] = float(sequence.pooled)
        for k, matrix in enumerate(sequence.matrices):
            left, right = (
                Draws.seeded(k).fold(axis, np.arange(size)).key / 2**32 - 0.5  # type: ignore[arg-type]
                for axis, size in enumerate(matrix.shape)
            )
            sums[name] += float(left @ (matrix @ right))
    return sums


def check_outline(saved: dict[str, object], match: Match) -> None:
    for name, value in outline(match).items():
        if saved[name] != value:
            if name == "geometry":
                raise InputError(
                    "cannot resume: the geometry (entropy or euclidean) is not that run's."
                )
            raise contradiction(name, saved[name], value)


def check_weights(saved: dict[str, float], now: dict[str, float]) -> None:
    for name, value in now.items():
        if abs(value - saved[name]) > 1e-9:
            raise InputError(f"cannot resume: the network's {name} weights are not that run's.")


def check_objectives(match: Match, team: int, saved: Tensor, now: Tensor) -> None:
    slack = torch.finfo(now.dtype).eps ** 0.75 * (saved.abs().max() if len(saved) else 0)
    if len(changed := ((saved - now).abs() > slack).nonzero()):
        row = int(changed[0])
        raise InputError(
            f"cannot resume: the game's data, objective or sets have changed. At a test point, "
            f"team {team + 1}'s agent {match.rows[team][row]} had {saved[row]:.12g} and "
            f"has {now[row]:.12g} now."
        )
