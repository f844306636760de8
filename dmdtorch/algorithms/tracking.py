"""Optimistic gradient tracking with restarts: exact equilibria at a constant step."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from dmdtorch import arguments
from dmdtorch.algorithms import auto_step
from dmdtorch.algorithms.base import Agreement, Algorithm, TeamSetup
from dmdtorch.errors import InputError
from dmdtorch.graphs.communication import Communication, Inbox, State
from dmdtorch.graphs.links import column
from dmdtorch.precision import in_float64
from dmdtorch.problem.placed import PlacedGame

_SHAKY = 4.0
_STRAIGHT = 4.0
# Under push-sum an agent that is nearly out of mass would otherwise take a huge step.
_LEAST_MASS = 0.3


@dataclass(frozen=True)
class Tracking(Algorithm):
    """Each agent steps along its running estimate s of the team's mean gradient.

        h(k) = 2g(k) − g(k−1)
        s(k) = W(k)·(s(k−1) + h(k) − h(k−1))
        x(k+1) = the mirror step from v(k) along η·s(k)

    v is the mixed estimate and g the gradient there. At the end of each epoch an agent moves to
    its own average over that epoch.

    Args:
        optimism: use h in place of g.
        tracking: use s in place of h.
        restarts: move to the average at the end of each epoch.
        adapt: halve η when the estimate shakes, and double it after an epoch of straight travel.
        exchanges: gossip exchanges for each quantity in a round; by default, as the graph needs.
        epoch: the rounds in the first epoch.
        growth: the ratio of each epoch's length to the last one's.
    """

    optimism: bool = True
    tracking: bool = True
    restarts: bool = True
    adapt: bool = True
    exchanges: int | None = None
    epoch: int = 250
    growth: float = 1.15

    mirror: ClassVar[str] = "euclidean"
    exact: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for name in ("optimism", "tracking", "restarts", "adapt"):
            arguments.flag(f"algorithm.{name}", getattr(self, name))
        if self.exchanges is not None:
            arguments.count("algorithm.exchanges", self.exchanges)
        arguments.count("algorithm.epoch", self.epoch)
        if arguments.positive("algorithm.growth", self.growth) < 1:
            raise InputError(f"algorithm.growth must be at least 1, not {self.growth}.")

    def agree(self, placed: PlacedGame, communication: Communication) -> Agreement:
        return auto_step.agree(placed, communication, self.exchanges)

    def start(self, estimate: Tensor) -> State:
        def scalar(value: float) -> Tensor:
            return column(estimate.new_full((len(estimate),), value), estimate)

        state = {"estimate": estimate, "average": in_float64(estimate), "gain": scalar(1)}
        state |= {"age": scalar(0), "epoch": scalar(self.epoch)}
        if self.optimism:
            state |= {"gradient": torch.zeros_like(estimate), "started": scalar(0)}
        if self.tracking:
            state["correction"] = torch.zeros_like(estimate)
        if self.adapt:
            state |= {"anchor": estimate.clone(), "path": scalar(0), "reach": scalar(0)}
        return state

    def update(
        self, state: State, inbox: Inbox, gradient: Tensor, lr: float | Tensor, setup: TeamSetup
    ) -> State:
        new: State = {}
        # The normal part moves nothing, and a large one would cost the tracker its digits.
        direction = gradient = setup.geometry.tangent(gradient)
        if self.optimism:
            direction = gradient + state["started"] * (gradient - state["gradient"])
            new |= {"gradient": gradient, "started": torch.ones_like(state["started"])}
        gain = state["gain"]
        if self.tracking:
            # The state holds s − h, whose sum over the team stays 0.
            tracker, gain = inbox.gossip.mix_and_min(state["correction"] + direction, gain)
            new["correction"], direction = tracker - direction, tracker
        elif self.adapt:
            gain = inbox.gossip.least(gain)
        if inbox.mass is not None:
            direction = direction / inbox.mass.clamp_min(_LEAST_MASS)
        moved = setup.geometry.step(inbox.mixed, setup.metric * direction, lr * gain)
        moved = inbox.if_awake(moved, state["estimate"])

        age = state["age"] + 1
        ends = age + 1 > state["epoch"]
        average = state["average"] + (moved - state["average"]) / age
        estimate = moved
        if self.restarts:
            estimate = inbox.if_awake(torch.where(ends, average.to(moved.dtype), moved), moved)
        new |= {"estimate": estimate, "average": average, "gain": gain}
        new["age"] = torch.where(ends, 0, age)
        new["epoch"] = torch.where(ends, self.growth * state["epoch"], state["epoch"])
        if self.adapt:
            new |= _adapt(state, new, moved - inbox.mixed, moved, ends, lr, setup)
        return new

    def average(self, state: State) -> Tensor:
        return state["average"].to(state["estimate"].dtype)

    def step_sizes(self, state: State, lr: float) -> Tensor:
        return lr * state["gain"].flatten()


def _adapt(
    state: State,
    new: State,
    move: Tensor,
    moved: Tensor,
    ends: Tensor,
    lr: float | Tensor,
    setup: TeamSetup,
) -> State:
    """Judge the step by the agent's own trail since the epoch began.

    Stable optimistic steps have Σ‖move‖² within a constant of the squared distance travelled;
    unstable ones pile it up while going nowhere. Far below that, the steps are needlessly short.
    """

    def squared(vector: Tensor) -> Tensor:
        return (vector / setup.extent).square().sum(setup.geometry.axes, keepdim=True)

    rounding, gain = torch.finfo(move.dtype).eps, new["gain"]
    # An agent that has just taken over a neighbour's smaller step starts judging afresh.
    path = torch.where(gain < state["gain"], 0, state["path"]) + squared(move)
    reach = state["reach"].maximum(squared(moved - state["anchor"]))
    # Each cut below the agreed step takes more evidence, so that noise cannot drive it to 0.
    caution = (gain * (lr / setup.agreement.lr)).clamp_max(1).sqrt()
    shaky = path * caution > _SHAKY * (reach + rounding)
    straight = ends & ((state["age"] + 1) * path + rounding < _STRAIGHT * reach)
    raised = (2 * gain).clamp_max(setup.agreement.largest_lr / (lr + 1e-300)).maximum(gain)
    return {
        "gain": torch.where(shaky, gain / 2, torch.where(straight, raised, gain)),
        "anchor": torch.where(ends, new["estimate"], state["anchor"]),
        "path": torch.where(ends | shaky, 0, path),
        "reach": torch.where(ends, 0, reach),
    }
