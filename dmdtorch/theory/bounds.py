"""Lemma 5 and Theorems 1 and 3, for rounds counted t = 0 … T−1."""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from dmdtorch import arguments
from dmdtorch.errors import InputError
from dmdtorch.theory.team_constants import Constants


def _steps(step_sizes: ArrayLike) -> np.ndarray:
    steps = arguments.finite_tensor("step_sizes", step_sizes).numpy()
    if steps.ndim != 1 or not len(steps) or steps.min() <= 0 or (np.diff(steps) > 0).any():
        raise InputError("step_sizes must list α(0), α(1), …: positive, and never rising.")
    return steps


def _drift(team: Constants, lipschitz: float) -> float:
    """K: how far the agents can stay apart, for each unit of step."""
    graphs = team.mixing
    return lipschitz * (graphs.agents * graphs.gamma / (1 - graphs.theta) + 2) / team.modulus


def _memory(team: Constants, rounds: int) -> float:
    """S: what the agents' different starts add to their disagreement, over all rounds."""
    graphs = team.mixing
    series = (1 - graphs.theta**rounds) / (graphs.theta * (1 - graphs.theta))
    return graphs.agents * graphs.gamma * team.start_norm * series


def consensus_bound(team: Constants, step_sizes: ArrayLike) -> np.ndarray:
    """Lemma 5's H(1), …, H(T), from the steps α(0), …, α(T−1).

        H(t) = nΓΛ·θ^(t−1) + (L/σ)·(2α(t−1) + nΓ·Σ θ^(t−1−s)·α(s−1)),  s = 1 … t−1

    In round t, every estimate, every mix of them and all that the rivals hear of them lie within
    H(t) of the team's mean. `Constants` and `Mixing` name the letters.
    """
    steps, graphs = _steps(step_sizes), team.mixing
    theta, spread = graphs.theta, graphs.agents * graphs.gamma
    past = itertools.accumulate(steps[:-1], lambda total, step: theta * total + step, initial=0.0)
    start = spread * team.start_norm * theta ** np.arange(len(steps))
    return start + team.lipschitz / team.modulus * (2 * steps + spread * np.fromiter(past, float))


def regret_bound(teams: Sequence[Constants], step_sizes: ArrayLike) -> float:
    """Theorem 1's bound on the regret R(T) of any agent of `teams[0]`; swap them for team 2.

        4L₁₁(K₁A + S₁) + 4L₁₂(K₂A + S₂) + L₁₁²A/σ₁ + Υ₁²/α(T−1)

    A = Σα(t), K = (L/σ)(nΓ/(1−θ) + 2) with the team's own L, and S = Σ nΓΛ·θ^(t−1). This is what
    the proof gives. The printed theorem has 12 for the second 4, and no L before S.

    With entropy and a falling step Υ² is infinite, and so is the bound.

    >>> import dmdtorch as dmd
    >>> teams = dmd.theory.constants(dmd.games.matrix([[1, 0], [0, 1]]), dmd.Network.ring(3))
    >>> round(regret_bound(teams, [0.1] * 100)), regret_bound(teams, [0.2, 0.1])
    (28198, inf)
    """
    (own, rival), steps = teams, _steps(step_sizes)
    total = float(steps.sum())
    disagreement = sum(
        4 * weight * (_drift(team, team.lipschitz) * total + _memory(team, len(steps)))
        for team, weight in ((own, own.lipschitz), (rival, own.rival_lipschitz))
    )
    divergence = own.start_divergence if steps[0] == steps[-1] else own.divergence
    return disagreement + own.lipschitz**2 * total / own.modulus + divergence / float(steps[-1])


def value_error_bound(teams: Sequence[Constants], step_size: float, rounds: int) -> float:
    """Theorem 3's bound on |U(x̂ᵢ, ŷⱼ) − U*|, for the averages after t rounds at a constant step α.

        Σ over both teams of  Υ²/(tα) + L²α/σ + 4L(Kα + S/t)

    L is the largest of the four Lipschitz constants, and K and S are as in `regret_bound`, with
    this L. The proof bounds the duality gap of (x̂ᵢ, ŷⱼ) by the same number.
    """
    step, rounds = arguments.positive("step_size", step_size), arguments.count("rounds", rounds)
    largest = max(max(team.lipschitz, team.rival_lipschitz) for team in teams)
    return sum(
        team.start_divergence / (rounds * step)
        + largest**2 * step / team.modulus
        + 4 * largest * (_drift(team, largest) * step + _memory(team, rounds) / rounds)
        for team in teams
    )
