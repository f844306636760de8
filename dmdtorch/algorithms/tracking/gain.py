"""The factor η on an agent's steps, which it sets anew in every round.

    η = min(1.02·η, θ·√(‖Δx‖² + allowance) / ‖Δg‖)

Δx is the last move and Δg the change of gradient that it caused, both over the agent's own team's
part and the rival's, in the metric of the steps. Optimistic steps are stable for θ below 1/2.

On a kink or with rounded messages Δg does not shrink with Δx, and the plain rule would drive η to
0. The allowance, a share of the squared distance travelled in the epoch, prevents that: it lets the
estimate tremble by as much. The steps are scaled so that a smooth cost allows η near 1, and there
the share is small. A smaller η is the sign of a kink, and the share grows as 1/η².

A slow graph or late news can make a smaller θ unstable too. Exact optimistic steps keep the sum of
‖Δx‖²/4 − η²‖Δg‖² below the squared distance travelled, so an agent halves θ when it does not.
Where one-way links come and go, the team's news piles up and moves on in lumps. An instability then
shows in what the mixing moves, which is added to that sum, and a cut also lengthens the optimism.
"""

from typing import Any

import torch
from torch import Tensor

from dmdtorch.algorithms.agreement import Agreement
from dmdtorch.algorithms.pair import Pair, Pairs, each
from dmdtorch.algorithms.teams import Teams
from dmdtorch.algorithms.tracking import noise
from dmdtorch.algorithms.tracking.norms import along_face, columns, on_grid, total
from dmdtorch.graphs.communication import State

_GROWTH = 1.02
_FIRST_GAIN, _SMALL_GAIN = 1e-5, 0.3
_MARGIN = 0.9
_GRID = 32
_THETA = 0.4
# θ ≤ _NETWORK·(1 − λ), where a round's gossip shrinks disagreement by the factor λ.
_NETWORK = 1.0
_ALLOWANCE = 0.03
# A cost that is known to have no kink may well hold η down to this.
_SMOOTH_GAIN = 0.5
_SHAKY = 1.0
_MOST_GAIN = 12.0
_RECOVERY = 1.3
_MEMORY = 200
_LUMPS, _MOST_AHEAD, _LEAST_ROUNDED_CAUTION = 4.0, 5.0, 0.25


def start(estimate: Tensor) -> State:
    """`caution` is θ as a share of its largest value, and `missed` a share of the recent rounds.

    The rest are squared lengths: `move` of Δx, `stride` of the part of it that the step made and
    not the mixing, `reach` of the furthest that the agent has been from the epoch's start, and
    `noise` of Δg where nothing moves.
    """
    zeros = estimate.new_zeros(len(estimate), 1)
    lengths = {
        name: zeros.clone()
        for name in ("move", "stride", "reach", "slack", "allowance", "missed", "goal", "noise")
    }
    return lengths | {"gain": zeros + 1, "caution": zeros + 1, "rival": zeros.repeat(1, 3)}


def _theta(agreement: Agreement, caution: Any) -> Any:
    return (caution * _NETWORK * agreement.mixing_gap).minimum(caution * _THETA)


def limited(state: Pairs, teams: Teams, gradients: Pair) -> Pairs:
    """The state with this round's "limit" and "growth" of η. The teams trade six numbers."""
    agreement, free = teams.setups.first.agreement, state["free"]
    weights = free * state["steps"]
    change = each(along_face, teams.sets, gradients - state["gradient"], weights)
    bend = state["continuous"] * total(change * (change * weights))
    own = [state["gain"], state["caution"], bend, state["stride"], state["move"], state["reach"]]
    missed = torch.cat([*own[:2], torch.zeros_like(bend), state["rival"]], 1)
    heard = teams.tell(torch.cat(own, 1), missed, exact=True)
    gain, caution, rival_bend, rival_stride, rival_move, rival_reach = columns(heard, len(own))
    bend, move, reach = bend + rival_bend, state["move"] + rival_move, state["reach"] + rival_reach

    tiny = torch.finfo(bend.first.dtype).tiny
    allowance = (_ALLOWANCE * reach).maximum(state["allowance"]) + tiny
    explained = noise.explained(state, bend) if teams.noisy else None
    stride = state["stride"] + rival_stride
    unrest = stride / 4
    if agreement.lagging:
        unrest = unrest + _LUMPS * (move - stride) * _is_telling(state, agreement, explained)
    slack = state["slack"] + state["continuous"] * unrest - state["gain"].square() * bend
    # Each cut takes more evidence than the last, so that nothing can drive θ to 0.
    shaky = slack * state["caution"] > _SHAKY * allowance / _ALLOWANCE
    caution = torch.where(shaky, state["caution"] / 2, state["caution"]).minimum(caution)
    usual = _SMOOTH_GAIN if teams.smooth else 1
    relief = 1 / (state["gain"] / usual).square().clamp(_ALLOWANCE, 1)
    if explained is not None:
        relief = torch.where(explained < 1, relief, 1)
    theta = _theta(agreement, caution)
    limit = theta * ((move + relief * allowance) / bend.clamp_min(tiny)).sqrt()
    if explained is not None:
        limit = limit.maximum(theta / _THETA * noise.least_gain(state, explained))
    limit = torch.where(bend > 0, on_grid(limit, _GRID), _MOST_GAIN)
    # A large η that only the allowance permits is at the edge of stability, and is not raised.
    edge = (state["gain"] > _SMALL_GAIN) & (state["gain"].square() * bend > _THETA**2 * move)
    growth = torch.where(edge, 1, _GROWTH * torch.ones_like(gain))
    growth = torch.where(state["gain"] < state["goal"], 2, growth)
    binds = limit < growth * state["gain"]
    # A cut goes a little further than it must, so that a tremble dies out.
    limit = torch.where(binds, _MARGIN * limit, limit)
    if agreement.lr_given:  # The user's step is not raised before there is evidence for it.
        limit = torch.where(state["epochs"] > 0, limit, limit.clamp_max(1))
    if (unheard := teams.missed()) is not None:
        state = state | {"missed": state["missed"] + (unheard - state["missed"]) / _MEMORY}
    return state | {
        "limit": limit.minimum(growth * gain).clamp_max(_MOST_GAIN),
        "goal": torch.where(binds, 0, state["goal"]),
        "growth": growth,
        "caution": caution,
        "slack": torch.where(shaky, 0, slack),
        "rival": heard[:, -3:],
    }


def _is_telling(state: Pairs, agreement: Agreement, explained: Pair | None) -> Pair | bool:
    """Whether restless mixing is a reason to cut θ. Rounding and noise cause it at any θ."""
    if agreement.feedback:
        return state["caution"] > _LEAST_ROUNDED_CAUTION
    return True if explained is None else explained < 1


def optimism(state: State, agreement: Agreement) -> Tensor:
    """How many rounds ahead to guess the gradient: one, and the mean age of the news."""
    ahead = 1 / (1 - state["missed"]).clamp_min(1 / _MEMORY)
    return ahead * state["caution"].rsqrt().clamp_max(_MOST_AHEAD) if agreement.lagging else ahead


def renewed(state: Pairs, steps: Pair, travel: Pair, calibrating: Pair) -> Pairs:
    """These entries for a new epoch with new `steps`, after a net squared `travel` in the last.

    Probes see only the curvature nearby, and a longer step could land where an exponential
    overflows. So η starts where no step is much longer, and doubles towards its goal until the
    rule binds.
    """
    zeros = torch.zeros_like(travel)
    longer = (state["free"] * steps / state["steps"]).flatten(1).amax(1, keepdim=True)
    gain = state["gain"] / (longer / 2).clamp_min(1)
    return {
        "gain": torch.where(calibrating, _FIRST_GAIN, gain),
        "goal": (state["gain"] * ~calibrating / 2).clamp_min(0.5),
        "caution": (_RECOVERY * state["caution"]).clamp_max(1),
        "allowance": _ALLOWANCE * travel / 4,
        "rival": torch.zeros_like(state["rival"]),
        # A rival that misses the next messages would set these against the new epoch's reach.
        **dict.fromkeys(("move", "stride", "reach", "slack"), zeros),
    }
