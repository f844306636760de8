"""Tracking's steps under noise: mini-batches, noisy gradients, or a cost that changes by the round.

`gain` and `scaling` take every change of gradient for curvature. Noise would make the first cut η
until the agents hardly move, and let the second drift to steps that magnify the noise. So once an
epoch each agent measures how much its gradient changes at one and the same point. A change that
this explains cannot bring η below 2.5/n^¾, in an epoch of n rounds. Then the agents can still cover
a distance η·n that grows, while the circles that noise drives them into, of radius η·√n, shrink.
"""

from typing import Any

import torch
from torch import Tensor

from dmdtorch.algorithms.pair import Pair, each
from dmdtorch.algorithms.teams import Teams
from dmdtorch.algorithms.tracking.norms import along_face, total
from dmdtorch.algorithms.tracking.state import AdaptiveState
from dmdtorch.graphs.links import column

# Changes of gradient to average. Each costs a gradient, and only their order of size matters.
_SAMPLES = 4
# The least η is _STEP/n^_DECAY. Any power between 1/2 and 1 meets both needs above.
_STEP, _DECAY = 2.5, 0.75
# Noise explains a squared change of up to this many times the measured mean: its tails are long.
_TAILS = 30.0
# Below this η, noise and not curvature is taken to set the steps.
_QUIET_GAIN = 0.3
# At the smallest η, a step stays as it is unless the probes ask for more than this factor.
_BAND = 3.0


def measured(teams: Teams, inboxes: Pair, steps: Pair) -> Pair:
    """The mean ‖Δg‖² of the agent and its rival between rounds in which neither moves."""

    def sample(ago: Tensor, carried: list[Any]) -> list[Any]:
        before, squares = carried
        gradient = teams.probe(inboxes.mixed, inboxes.heard, ago)
        change = each(along_face, teams.sets, gradient - before, steps)
        return [gradient, squares + (ago > 0) * total(change * (change * steps))]

    zeros = torch.zeros_like(steps)
    own: Any = teams.repeat(_SAMPLES + 1, sample, [zeros, total(zeros)])[1] / _SAMPLES
    return own + teams.tell(own, torch.zeros_like(own), exact=True)


def explained(state: AdaptiveState, bend: Pair) -> Pair:
    """The share of a round's `bend`, which is ‖Δg‖², that may be noise."""
    tiny = torch.finfo(bend.first.dtype).tiny
    return (_TAILS * state.noise / bend.clamp_min(tiny)).clamp_max(1)


def least_gain(state: AdaptiveState, share: Pair) -> Pair:
    """The η that a round must still allow, if noise explains this share of its bend."""
    least = (_STEP / state.epoch**_DECAY).clamp_max(_QUIET_GAIN)
    return least * share.sqrt()


def steadied(change: Pair, gain: Any) -> Pair:
    """A renewal's factors on the steps, less the part that is too small to be worth following.

    Longer steps for x and shorter ones for y leave the rows of a bilinear game as they are, so
    equilibration drifts that way. Without noise the teams' travel pulls the steps back.
    """
    band = each(column, _BAND ** torch.relu(1 - gain / _QUIET_GAIN), change)
    return change / change.minimum(band).maximum(1 / band)
