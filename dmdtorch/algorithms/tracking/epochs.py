"""What happens between two epochs: a restart from the average, new steps, and a fresh tracker.

The tracker's mean equals the team's mean gradient only up to the rounding errors of all past
rounds, and nothing in its update ever takes them out. A run whose gradients were once huge would
end beside the equilibrium. So the tracker starts again from the agents' own gradients. These differ
even at the equilibrium, and would throw the agents off it, so first they rest while it mixes.
"""

import math
from dataclasses import replace

import torch

from dmdtorch.algorithms.agreement import Agreement
from dmdtorch.algorithms.pair import Pair, each
from dmdtorch.algorithms.teams import Teams
from dmdtorch.algorithms.tracking import gain, noise, scaling
from dmdtorch.algorithms.tracking.norms import along_face, columns, squared
from dmdtorch.algorithms.tracking.state import AdaptiveState, Entry, S
from dmdtorch.graphs.links import column

# A trail is straight if the squared distance between its ends is this share of the way round.
_STRAIGHT = 0.87
# Travel of this many roundings is always allowed for, so that a settled run keeps its η.
_ROUNDINGS = 100
# After these first epochs the agents are still far off, and a fresh tracker needs no rest.
_EARLY_EPOCHS = 3
# Later it starts afresh once an epoch is this many rests long, which bounds the rounds lost.
_RESTS_IN_EPOCH = 10


def calibrations(agreement: Agreement) -> int:
    """The number of first epochs in which the agents only probe."""
    return 0 if agreement.lr_given else scaling.CALIBRATIONS


def restarted(state: S, inboxes: Pair, ends: Entry, jumps: Entry, growth: float) -> S:
    """A longer epoch if this one `ends`. An agent moves to its average where `jumps`."""
    last = state.estimate
    return replace(
        state,
        estimate=inboxes.if_awake(torch.where(jumps, state.average.to(last), last), last),
        age=torch.where(ends, 0, state.age),
        epoch=torch.where(ends, growth * state.epoch, state.epoch),
    )


def renewed(
    state: AdaptiveState,
    teams: Teams,
    inboxes: Pair,
    growth: float,
    *,
    restarts: bool,
    tracking: bool,
) -> AdaptiveState:
    """The state with which the next epoch begins."""
    calibrating = state.epochs < calibrations(teams.setups.first.agreement)
    last, anchor = state.estimate, state.anchor
    average = state.average.to(last)
    legs = [squared(leg, state.steps) for leg in (last - anchor, last - average, average - anchor)]
    own = torch.cat([*legs, state.move, scaling.size(state, teams, calibrating)], 1)
    both = own + teams.tell(own, torch.zeros_like(own), exact=True)
    chord, ahead, behind, move, size = columns(both, 5)
    # The mean move is the residual at the average, as the last move is at the last point.
    better = chord < move * state.age.square()
    circling = chord < _STRAIGHT * (ahead.sqrt() + behind.sqrt()).square()
    trembling = ahead < move
    jumps = better & (circling | trembling) & restarts
    travel = torch.where(jumps, behind, chord)
    rounding = size * (_ROUNDINGS * torch.finfo(last.first.dtype).eps) ** 2

    steps = scaling.renewed(state, teams, calibrating)
    new = restarted(state, inboxes, ~calibrating, each(column, jumps, last), growth)
    new = gain.renewed(new, steps, travel + rounding, calibrating)
    if teams.noisy:
        new = replace(new, noise=noise.measured(teams, inboxes, steps))
    tracker, rest = _tracker(state, teams, tracking=tracking)
    zero = torch.zeros_like(state.age)
    return replace(
        new,
        steps=steps,
        tracker=tracker,
        anchor=new.estimate,
        epochs=state.epochs + 1,
        age=zero - rest,
        continuous=zero,
    )


def _tracker(state: AdaptiveState, teams: Teams, *, tracking: bool) -> tuple[Entry, Entry]:
    """The next epoch's first tracker, and the rounds of rest before that epoch.

    Only numbers that all agents share decide it: a fresh start by some alone would spoil the mean.
    """
    agreement = teams.setups.first.agreement
    # So many rounds shrink the trackers' disagreement to their rounding.
    rest = math.ceil(-math.log(torch.finfo(state.estimate.first.dtype).eps) / agreement.mixing_gap)
    # Agents with one cost need no rest, and under noise the last digits are lost anyway.
    worthwhile = tracking and not (agreement.alike or teams.noisy)
    rests = (state.epoch >= _RESTS_IN_EPOCH * rest) & worthwhile
    early = state.epochs < calibrations(agreement) + _EARLY_EPOCHS
    tracker = torch.where(early | rests | agreement.alike, state.gradient, state.tracker)
    return each(along_face, teams.sets, tracker, state.free), rest * rests
