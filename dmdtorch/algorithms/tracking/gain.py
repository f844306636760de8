"""The factor η on an agent's steps, which it sets anew in every round.

    η = min(1.02·η, θ·√(‖Δx‖² + allowance) / ‖Δg‖)

Δx is the last move and Δg the change of gradient that it caused, both over the agent's own team's
part and the rival's, in the metric of the steps. Optimistic steps are stable for θ below 1/2. An
agent passes its η on with its tracker, so that a cut arrives with the gradient that called for it.

On a kink or with rounded messages Δg does not shrink with Δx, and the plain rule would drive η to
0. The allowance, a share of the squared distance travelled in the epoch, prevents that: it lets the
estimate tremble by as much. The steps are scaled so that a smooth cost allows η near 1, and there
the share is small. A smaller η is the sign of a kink, and the share grows as 1/η².

A slow graph or late news can make a smaller θ unstable too. Exact optimistic steps keep the sum of
‖Δx‖²/4 − η²‖Δg‖² below the squared distance travelled, so an agent halves θ when it does not.
Where one-way links come and go, the team's news piles up and moves on in lumps. An instability then
shows in what the mixing moves, which is added to that sum, and a cut also lengthens the optimism.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from dmdtorch.algorithms.agreement import Agreement
from dmdtorch.algorithms.pair import Pair, each
from dmdtorch.algorithms.teams import Teams
from dmdtorch.algorithms.tracking import noise
from dmdtorch.algorithms.tracking.norms import along_face, columns, on_grid, total
from dmdtorch.algorithms.tracking.state import AdaptiveState
from dmdtorch.graphs.communication import State

# η creeps up while the rule does not bind, so that an instability is seen before it is large.
_GROWTH = 1.02
# A run's first move is so short that no cost overflows, and η then doubles towards its goal.
_FIRST_GAIN, _HURRIED_GROWTH = 1e-5, 2
# That goal is at least this. The steps are scaled so that a smooth cost allows it.
_LEAST_GOAL = 0.5
# A renewal may lengthen a step by this factor at once; η makes up for any more.
_SAFE_LENGTHENING = 2
# An η below this is taken for the sign of a kink, where only the allowance lets it grow.
_SMALL_GAIN = 0.3
# A cut goes a little further than it must, so that a tremble dies out.
_MARGIN = 0.9
# Values of η to each factor of e: 3% apart, which is finer than the margin.
_GRID = 32
# The largest θ, a little below the 1/2 at which optimistic steps become unstable.
_THETA = 0.4
# The share of the squared travel by which an estimate may tremble: a sixth of the distance.
_ALLOWANCE = 0.03
# Of the last epoch's squared travel only this share counts, as a converging run travels less.
_CARRIED_TRAVEL = 0.25
# A cost that is known to have no kink may well hold η down to this.
_SMOOTH_GAIN = 0.5
# Where the moves meet no curvature, η stops here and the next renewal lengthens the steps.
_MOST_GAIN = 12.0
# θ recovers by this factor in each epoch, so a halving lasts for about three.
_RECOVERY = 1.3
# The rounds over which the share of missed news is averaged.
_MEMORY = 200
# On lagging links, the weight of what the mixing moves, and the most rounds that a cut looks ahead.
_LUMPS, _MOST_AHEAD = 4.0, 5.0
# Rounded messages keep the mixing restless at any θ, so that halves it at most twice.
_LEAST_ROUNDED_CAUTION = 0.25


def start(estimate: Tensor) -> State:
    zeros = estimate.new_zeros(len(estimate), 1)
    names = ("move", "stride", "reach", "slack", "allowance", "missed", "goal", "noise")
    entries = {name: zeros.clone() for name in names}
    return entries | {"gain": zeros + 1, "caution": zeros + 1, "rival": zeros.repeat(1, 3)}


def _theta(agreement: Agreement, caution: Any) -> Any:
    """It is at most the share of their disagreement that the agents lose in a round."""
    return caution * min(agreement.mixing_gap, _THETA)


def limited(state: AdaptiveState, teams: Teams, gradients: Pair) -> AdaptiveState:
    """The state with each agent's own η for this round. The teams trade six numbers."""
    agreement, free = teams.setups.first.agreement, state.free
    weights = free * state.steps
    change = each(along_face, teams.sets, gradients - state.gradient, weights)
    bend = state.continuous * total(change * (change * weights))
    own = [state.gain, state.caution, bend, state.stride, state.move, state.reach]
    no_news = torch.cat([*own[:2], torch.zeros_like(bend), state.rival], 1)
    heard = teams.tell(torch.cat(own, 1), no_news, exact=True)
    gain, caution, rival_bend, rival_stride, rival_move, rival_reach = columns(heard, len(own))
    bend, move, reach = bend + rival_bend, state.move + rival_move, state.reach + rival_reach

    tiny = torch.finfo(bend.first.dtype).tiny
    allowance = (_ALLOWANCE * reach).maximum(state.allowance) + tiny
    explained = noise.explained(state, bend) if teams.noisy else None
    stride = state.stride + rival_stride
    unrest = stride / 4
    if agreement.lagging:
        unrest = unrest + _LUMPS * (move - stride) * _is_telling(state, agreement, explained)
    slack = state.slack + state.continuous * unrest - state.gain.square() * bend
    # Each cut takes more evidence than the last, so that nothing can drive θ to 0.
    shaky = slack * state.caution > allowance / _ALLOWANCE
    caution = torch.where(shaky, state.caution / 2, state.caution).minimum(caution)
    usual = _SMOOTH_GAIN if teams.smooth else 1
    relief = 1 / (state.gain / usual).square().clamp(_ALLOWANCE, 1)
    if explained is not None:
        relief = torch.where(explained < 1, relief, 1)
    theta = _theta(agreement, caution)
    limit = theta * ((move + relief * allowance) / bend.clamp_min(tiny)).sqrt()
    if explained is not None:
        limit = limit.maximum(theta / _THETA * noise.least_gain(state, explained))
    limit = torch.where(bend > 0, on_grid(limit, _GRID), _MOST_GAIN)
    # A large η that only the allowance permits is at the edge of stability, and is not raised.
    edge = (state.gain > _SMALL_GAIN) & (state.gain.square() * bend > _THETA**2 * move)
    growth = torch.where(edge, 1, _GROWTH * torch.ones_like(gain))
    growth = torch.where(state.gain < state.goal, _HURRIED_GROWTH, growth)
    binds = limit < growth * state.gain
    limit = torch.where(binds, _MARGIN * limit, limit)
    if agreement.lr_given:  # The user's step is not raised before there is evidence for it.
        limit = torch.where(state.epochs > 0, limit, limit.clamp_max(1))
    limit = limit.minimum(growth * gain.minimum(state.gain)).clamp_max(_MOST_GAIN)
    if (unheard := teams.missed()) is not None:
        state = replace(state, missed=state.missed + (unheard - state.missed) / _MEMORY)
    return replace(
        state,
        gain=torch.where(state.resting, state.gain, limit),
        goal=torch.where(binds, 0, state.goal),
        caution=caution,
        slack=torch.where(shaky, 0, slack),
        rival=heard[:, -3:],
    )


def _is_telling(state: AdaptiveState, agreement: Agreement, explained: Pair | None) -> Pair | bool:
    """Whether restless mixing is a reason to cut θ. Rounding and noise cause it at any θ."""
    if agreement.feedback:
        return state.caution > _LEAST_ROUNDED_CAUTION
    return True if explained is None else explained < 1


def optimism(state: AdaptiveState, agreement: Agreement) -> Tensor:
    """How many rounds ahead to guess the gradient: one, and the mean age of the news."""
    ahead = 1 / (1 - state.missed).clamp_min(1 / _MEMORY)
    return ahead * state.caution.rsqrt().clamp_max(_MOST_AHEAD) if agreement.lagging else ahead


def renewed(state: AdaptiveState, steps: Pair, travel: Pair, calibrating: Pair) -> AdaptiveState:
    """The state for a new epoch with new `steps`, after a net squared `travel` in the last.

    Probes see only the curvature nearby, and a longer step could land where an exponential
    overflows. So η starts where no step is much longer, and doubles towards its goal until the
    rule binds.
    """
    zeros = torch.zeros_like(travel)
    longer = (state.free * steps / state.steps).flatten(1).amax(1, keepdim=True)
    gain = state.gain / (longer / _SAFE_LENGTHENING).clamp_min(1)
    return replace(
        state,
        gain=torch.where(calibrating, _FIRST_GAIN, gain),
        goal=(state.gain * ~calibrating / _HURRIED_GROWTH).clamp_min(_LEAST_GOAL),
        caution=(_RECOVERY * state.caution).clamp_max(1),
        allowance=_ALLOWANCE * travel * _CARRIED_TRAVEL,
        slack=zeros,
        # A rival that misses the next messages would set these against the new epoch's reach.
        rival=torch.zeros_like(state.rival),
        move=zeros,
        stride=zeros,
        reach=zeros,
    )
