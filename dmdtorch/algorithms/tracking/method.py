"""Optimistic gradient tracking with restarts: exact equilibria, with no step to choose."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from dmdtorch import arguments
from dmdtorch.algorithms import fixed_step
from dmdtorch.algorithms.agreement import Agreement, TeamSetup
from dmdtorch.algorithms.base import Algorithm
from dmdtorch.algorithms.pair import Pair, Pairs, each, paired, parted
from dmdtorch.algorithms.survey import Survey
from dmdtorch.algorithms.teams import Teams
from dmdtorch.algorithms.tracking import epochs, gain, scaling
from dmdtorch.algorithms.tracking.norms import squared
from dmdtorch.algorithms.tracking.state import AdaptiveState, S, TrackingState
from dmdtorch.errors import InputError
from dmdtorch.graphs.communication import Communication, Inbox, State, per_mass
from dmdtorch.graphs.links import column
from dmdtorch.precision import in_float64
from dmdtorch.problem.placed import PlacedGame

# The first epoch is short where it renews the steps, and long where it only restarts.
_FIRST_EPOCH, _FIRST_FIXED_EPOCH = 24, 250
# Without `adapt`: step × curvature for a lone agent, and the factor of `fixed_step` for a team.
_ALONE, _TOGETHER = 0.4, 1.5
# Under push-sum an agent that is nearly out of mass would otherwise take a huge step.
_LEAST_MASS = 0.3
# A move of no more than this many roundings is no move.
_STILL = 8
_FORMAT_1_ONLY = ("age", "epoch", "started", "correction", "gain", "anchor", "path", "reach")


@dataclass(frozen=True)
class Tracking(Algorithm):
    """Each agent steps along its running estimate s of the team's mean gradient.

        h(k) = 2g(k) − g(k−1)
        s(k) = W(k)·(s(k−1) + h(k) − h(k−1))
        x(k+1) = the step from v(k) along s(k), of length η·D in each coordinate

    v is the mixed estimate and g the gradient there. `gain` sets η in every round. At the end of
    each epoch `scaling` renews D, and `epochs` moves an agent that has been circling to its own
    average over that epoch. Agents may have different steps without changing the equilibrium.

    Args:
        optimism: use h in place of g.
        tracking: use s in place of h.
        restarts: move to the average at the end of an epoch.
        adapt: take η and D from the cost as the run goes. Otherwise the step is fixed at set-up,
            and every epoch ends with a restart.
        exchanges: gossip exchanges for each quantity in a round; by default, as the graph needs.
        epoch: the rounds in the first epoch; by default 24, or 250 without `adapt`.
        growth: the ratio of each epoch's length to the last one's.
    """

    optimism: bool = True
    tracking: bool = True
    restarts: bool = True
    adapt: bool = True
    exchanges: int | None = None
    epoch: int | None = None
    growth: float = 1.15

    mirror: ClassVar[str] = "euclidean"
    exact: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for name in ("optimism", "tracking", "restarts", "adapt"):
            arguments.flag(f"algorithm.{name}", getattr(self, name))
        for name in ("exchanges", "epoch"):
            if getattr(self, name) is not None:
                arguments.count(f"algorithm.{name}", getattr(self, name))
        if arguments.positive("algorithm.growth", self.growth) < 1:
            raise InputError(f"algorithm.growth must be at least 1, not {self.growth}.")

    def agree(self, placed: PlacedGame, communication: Communication) -> Agreement:
        if not self.adapt:
            return fixed_step.agree(
                placed, communication, _ALONE, _TOGETHER, exchanges=self.exchanges, by_extent=True
            )
        unit = max(float(geometry.extent().max()) for geometry in placed.whole.sets)
        plan = Survey(placed, communication).plan(self.exchanges)
        return replace(plan, unit=unit, feedback=communication.faults.uses("message"))

    def start(self, estimate: Tensor) -> State:
        """The entries of `AdaptiveState`, or without `adapt` those of `TrackingState`."""
        first = self.epoch or (_FIRST_EPOCH if self.adapt else _FIRST_FIXED_EPOCH)
        state = {"estimate": estimate, "average": in_float64(estimate)}
        state |= {name: torch.zeros_like(estimate) for name in ("gradient", "tracker")}
        state |= {name: estimate.new_zeros(()) for name in ("age", "continuous")}
        state["epoch"] = estimate.new_full((), first)
        if self.adapt:
            state |= gain.start(estimate) | scaling.start(estimate)
            state |= {"anchor": estimate.clone(), "peak_lr": estimate.new_zeros(())}
            state["epochs"] = estimate.new_zeros((), dtype=torch.int64)
        return state

    def play(self, state: Pairs, teams: Teams) -> Pairs:
        inboxes = teams.inboxes(state["estimate"])
        return self.advance(state, teams, inboxes, teams.gradient(inboxes.mixed, inboxes.heard))

    def advance(self, state: Pairs, teams: Teams, inboxes: Pair, gradients: Pair) -> Pairs:
        """The rest of a round, once the agents have mixed, heard and taken their gradients."""
        given = state
        if self.adapt:
            given = state | _with_steps(AdaptiveState.of(state), teams, gradients).entries()
        moved = each(self.update, Pair(*parted(given)), inboxes, gradients, teams.lr, teams.setups)
        state = {name: pair for name, pair in (given | paired(*moved)).items() if name in state}
        if self.adapt:
            return state | self._closed(AdaptiveState.of(state), teams, inboxes)
        now = TrackingState.of(state)
        ends = now.age + 1 > now.epoch
        return (
            state
            | epochs.restarted(now, inboxes, ends, ends & self.restarts, self.growth).entries()
        )

    def _closed(self, state: AdaptiveState, teams: Teams, inboxes: Pair) -> Pairs:
        """In the last rounds of an epoch: propose steps, pass them on, and take them up."""
        agreement = teams.setups.first.agreement
        calibrating = state.epochs < epochs.calibrations(agreement)
        flood = agreement.flood_rounds
        length = torch.where(calibrating, 0, state.epoch.floor()).clamp_min(flood)
        left = (length - state.age).first

        def closing() -> Pairs:
            proposal = teams.when(
                left == flood - 1,
                lambda: scaling.proposed(state, teams, inboxes, calibrating),
                state.proposal,
            )
            heard = replace(state, proposal=scaling.flooded(proposal, teams, coordinates=True))
            switches = {"restarts": self.restarts, "tracking": self.tracking}
            return teams.when(
                left == 0,
                lambda: epochs.renewed(heard, teams, inboxes, self.growth, **switches).entries(),
                heard.entries(),
            )

        return teams.when(left < flood, closing, state.entries())

    def update(
        self, state: State, inbox: Inbox, gradient: Tensor, lr: float | Tensor, setup: TeamSetup
    ) -> State:
        if self.adapt:
            return self._adaptive_step(
                AdaptiveState.of(state), inbox, gradient, lr, setup
            ).entries()
        return self._fixed_step(TrackingState.of(state), inbox, gradient, lr, setup).entries()

    def _direction(self, state: TrackingState, gradient: Tensor, ahead: Any) -> tuple[Tensor, Any]:
        """s before it is gossiped, and its optimistic term, which guesses `ahead` rounds."""
        # Written in differences, the tracker's rounding errors shrink as the run converges.
        change = gradient - state.gradient
        optimism = state.continuous * ahead * change if self.optimism else 0
        return (state.tracker + change if self.tracking else gradient) + optimism, optimism

    def _fixed_step(
        self,
        state: TrackingState,
        inbox: Inbox,
        gradient: Tensor,
        lr: float | Tensor,
        setup: TeamSetup,
    ) -> TrackingState:
        old, gradient = state.estimate, setup.geometry.tangent(gradient)
        direction, optimism = self._direction(state, gradient, 1)
        direction = inbox.gossip.spread(direction) if self.tracking else direction
        push, steps = _by_mass(inbox, direction, lr * setup.metric.expand_as(old), _LEAST_MASS)
        moved = inbox.if_awake(setup.geometry.scaled_step(inbox.mixed, push, steps), old)
        return _stepped(state, moved, gradient, direction - optimism)

    def _adaptive_step(
        self,
        state: AdaptiveState,
        inbox: Inbox,
        gradient: Tensor,
        lr: float | Tensor,
        setup: TeamSetup,
    ) -> AdaptiveState:
        """The gradient's normal part is left in the tracker here, and taken out once an epoch."""
        old = state.estimate
        ahead = column(gain.optimism(state, setup.agreement), old)
        direction, optimism = self._direction(state, gradient, ahead)
        least = torch.cat([state.gain, state.caution], 1)
        if self.tracking:
            direction, least = inbox.gossip.mix_and_min(direction, least)
        else:
            least = inbox.gossip.least(least)
        steps = column(least[:, :1] * (lr / state.peak_lr), old) * state.steps
        push, steps = _by_mass(inbox, direction, steps, 1)
        moved = inbox.if_awake(setup.geometry.scaled_step(inbox.mixed, push, steps), old)
        calibrating = state.epochs < epochs.calibrations(setup.agreement)
        moved = torch.where(calibrating | state.resting, inbox.mixed, moved)

        rounding = _STILL * torch.finfo(old.dtype).eps * old.abs()
        # A step too short to move its coordinate is not held back by the set, and must yet grow.
        too_short = (push != 0) & ((steps * push).abs() <= rounding)
        free = (calibrating | too_short | ((moved - old).abs() > rounding)).to(old.dtype)
        move = squared(moved - old, state.steps)
        return replace(
            _stepped(state, moved, gradient, direction - optimism),
            continuous=(~state.resting).to(old.dtype),
            gain=least[:, :1],
            caution=least[:, 1:],
            free=torch.where(state.resting, state.free, inbox.if_awake(free, state.free)),
            move=move,
            stride=move.minimum(squared(moved - inbox.mixed, state.steps)),
            reach=state.reach.maximum(squared(moved - state.anchor, state.steps)),
        )

    def upgraded(self, stored: State) -> State:
        """One team's state from a checkpoint of an earlier format.

        Format 2 lacks only the noise, which the next renewal measures. In format 1 the tracker held
        s − h; a fixed step goes on exactly, and an adaptive one is found afresh.
        """
        state = self.start(stored["estimate"])
        if "tracker" in stored:
            return {"noise": state["noise"]} | stored if "steps" in state else stored
        state |= {name: rows for name, rows in stored.items() if name not in _FORMAT_1_ONLY}
        if not self.adapt:
            state |= {name: stored[name].flatten()[0] for name in ("age", "epoch")}
            state["continuous"] = stored.get("started", state["continuous"]).flatten()[0]
            state["tracker"] = stored.get("correction", 0) + state["gradient"]
        else:
            state["gradient"] = torch.zeros_like(state["gradient"])
        return state

    def average(self, state: State) -> Tensor:
        return state["average"].to(state["estimate"].dtype)

    def step_sizes(self, state: State, lr: float) -> Tensor:
        """With `adapt`, the geometric mean over the agent's coordinates."""
        if not self.adapt:
            return super().step_sizes(state, lr)
        typical = state["steps"].log().flatten(1).mean(1).exp()
        return typical * state["gain"].flatten() * (lr / (float(state["peak_lr"]) or lr or 1.0))


def _with_steps(state: AdaptiveState, teams: Teams, gradients: Pair) -> AdaptiveState:
    """The state with the D and the η that each agent brings to this round."""
    agreement, peak = teams.setups.first.agreement, state.peak_lr
    # Steps are set for the schedule's largest lr so far, and shrink as it falls below that.
    lr = (torch.zeros_like(peak) + teams.lr).clamp_min(torch.finfo(peak.first.dtype).tiny ** 0.25)
    if agreement.lr_given:
        state = replace(state, steps=torch.where(peak == 0, lr * teams.setups.metric, state.steps))
    state = gain.limited(replace(state, peak_lr=peak.maximum(lr)), teams, gradients)
    if not agreement.lr_given:
        # In the first epoch η doubles blindly, and may climb an exponential that one agent alone
        # sees. That agent's cut must then travel as far in a round as its gradient does.
        first, own = (state.epochs == scaling.CALIBRATIONS).first, state.gain
        state = replace(state, gain=teams.when(first, lambda: scaling.flooded(own, teams), own))
    if agreement.changing:
        # An agent that the proposals did not reach may have a step far too long for the others'
        # costs, and its own would never tell it so.
        state = replace(state, steps=teams.least(state.steps, coordinates=True))
    return state


def _by_mass(inbox: Inbox, direction: Tensor, steps: Tensor, full: float) -> tuple[Tensor, Tensor]:
    """The direction and steps under push-sum, where a mass below `full` shortens the steps.

    It is the step that is cut and not the direction, whose balance with a penalty decides where
    the run ends.
    """
    limits = torch.finfo(direction.dtype)
    if inbox.mass is not None:
        mass = inbox.mass.clamp_min(limits.eps)
        direction, steps = per_mass(direction, mass), steps * (mass / full).clamp_max(1)
    return direction, steps.clamp_min(limits.tiny**0.5)  # A schedule may reach 0.


def _stepped(state: S, moved: Tensor, gradient: Tensor, tracker: Tensor) -> S:
    age = state.age + 1
    return replace(
        state,
        estimate=moved,
        average=state.average + (moved - state.average) / age.clamp_min(1),
        gradient=gradient,
        tracker=tracker,
        age=age,
        continuous=torch.ones_like(state.continuous),
    )
