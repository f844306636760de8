"""The factor η on an agent's steps, which it sets anew in every round.

    η = min(1.02·η, θ·√(‖Δx‖² + allowance) / ‖Δg‖)

Δx is the last move and Δg the change of gradient that it caused, both over the agent's own team's
part and the rival's, in the metric of the steps. Optimistic steps are stable for θ below 1/2.

On a kink or under noise Δg does not shrink with Δx, and the plain rule would drive η to 0. The
allowance, a small share of the squared distance travelled in the epoch, prevents that. On a smooth
cost it lets the estimate tremble by as much, which averaging removes.

A slow graph or late news can make a smaller θ unstable too. Exact optimistic steps keep the sum of
‖Δx‖²/4 − η²‖Δg‖² below the squared distance travelled, so an agent halves θ when it does not.
"""

import torch
from torch import Tensor

from dmdtorch.algorithms.agreement import Agreement
from dmdtorch.algorithms.norms import along_face, columns, total
from dmdtorch.algorithms.pair import Pair, Pairs, each
from dmdtorch.algorithms.teams import Teams
from dmdtorch.graphs.communication import State

GROWTH = 1.02
_THETA = 0.4
# θ ≤ _NETWORK·(1 − λ), where a round's gossip shrinks disagreement by the factor λ.
_NETWORK = 1.0
_ALLOWANCE = 0.03
_SHAKY = 1.0
_MOST_GAIN = 12.0
_RECOVERY = 1.3
_MEMORY = 200


def start(estimate: Tensor) -> State:
    """`caution` is θ as a share of its largest value, and `missed` a share of the recent rounds.

    The rest are squared lengths: `move` of Δx, `stride` of the part of it that the step made and
    not the mixing, and `reach` of the furthest that the agent has been from the epoch's start.
    """
    zeros = estimate.new_zeros(len(estimate), 1)
    lengths = {
        name: zeros.clone() for name in ("move", "stride", "reach", "slack", "allowance", "missed")
    }
    return lengths | {"gain": zeros + 1, "caution": zeros + 1, "rival": zeros.repeat(1, 3)}


def _theta(agreement: Agreement, caution: Pair) -> Pair:
    return (caution * _NETWORK * agreement.mixing_gap).minimum(caution * _THETA)


def limited(state: Pairs, teams: Teams, gradients: Pair) -> Pairs:
    """The state with this round's "limit" on η, for which the teams trade six numbers."""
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
    slack = (
        state["slack"]
        + state["continuous"] * (state["stride"] + rival_stride) / 4
        - state["gain"].square() * bend
    )
    # Each cut takes more evidence than the last, so that nothing can drive θ to 0.
    shaky = slack * state["caution"] > _SHAKY * allowance / _ALLOWANCE
    caution = torch.where(shaky, state["caution"] / 2, state["caution"]).minimum(caution)
    limit = _theta(agreement, caution) * ((move + allowance) / bend.clamp_min(tiny)).sqrt()
    most = torch.ones_like(limit) * _MOST_GAIN
    if agreement.lr_given:  # The user's step is not raised before there is evidence for it.
        most = torch.where(state["epochs"] > 0, most, 1)
    if (unheard := teams.missed()) is not None:
        state = state | {"missed": state["missed"] + (unheard - state["missed"]) / _MEMORY}
    return state | {
        "limit": limit.minimum(GROWTH * gain).minimum(most),
        "caution": caution,
        "slack": torch.where(shaky, 0, slack),
        "rival": heard[:, -3:],
    }


def optimism(state: State) -> Tensor:
    """How many rounds ahead to guess the gradient: one, and the mean age of the rival's news."""
    return 1 / (1 - state["missed"]).clamp_min(1 / _MEMORY)


def renewed(state: Pairs, floor: Pair) -> Pairs:
    """These entries for a new epoch; `floor` is the squared length that rounding could produce."""
    zeros, gain = torch.zeros_like(floor), state["gain"]
    reach = state["reach"] + state["rival"][:, -1:]
    return {
        # A spike in the gradient can cut η by more than 1.02 a round would soon make up.
        "gain": gain.maximum(gain.sqrt()),
        "caution": (_RECOVERY * state["caution"]).clamp_max(1),
        "allowance": _ALLOWANCE * (reach / 4 + floor),
        "rival": torch.zeros_like(state["rival"]),
        **dict.fromkeys(("reach", "slack"), zeros),
    }
