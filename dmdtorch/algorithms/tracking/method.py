"""Optimistic gradient tracking with restarts: exact equilibria, with no step to choose."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from dmdtorch import arguments
from dmdtorch.algorithms import fixed_step
from dmdtorch.algorithms.agreement import Agreement, TeamSetup
from dmdtorch.algorithms.base import Algorithm
from dmdtorch.algorithms.pair import Pair, Pairs, each, paired, parted
from dmdtorch.algorithms.survey import Survey
from dmdtorch.algorithms.teams import Teams
from dmdtorch.algorithms.tracking import gain, noise, scaling
from dmdtorch.algorithms.tracking.norms import along_face, columns, total
from dmdtorch.errors import InputError
from dmdtorch.graphs.communication import Communication, Inbox, State
from dmdtorch.graphs.links import column
from dmdtorch.precision import in_float64
from dmdtorch.problem.placed import PlacedGame

_FIRST_EPOCH, _FIRST_FIXED_EPOCH = 24, 250
# Without `adapt`: step × curvature for a lone agent, and the factor of `fixed_step` for a team.
_ALONE, _TOGETHER = 0.4, 1.5
# Under push-sum an agent that is nearly out of mass would otherwise take a huge step.
_LEAST_MASS = 0.3
# A trail is straight if the squared distance between its ends is this share of the way round.
_STRAIGHT = 0.87
# A coordinate that moves by no more than this many roundings counts as held.
_STILL = 8
# The tracker starts afresh after these first epochs, whose huge gradients would cost it digits.
_FORGOTTEN_EPOCHS = 3
_FORMAT_1_ONLY = ("age", "epoch", "started", "correction", "gain", "anchor", "path", "reach")


@dataclass(frozen=True)
class Tracking(Algorithm):
    """Each agent steps along its running estimate s of the team's mean gradient.

        h(k) = 2g(k) − g(k−1)
        s(k) = W(k)·(s(k−1) + h(k) − h(k−1))
        x(k+1) = the step from v(k) along s(k), of length η·D in each coordinate

    v is the mixed estimate and g the gradient there. `gain` sets η in every round. At the end of
    each epoch `scaling` renews D, and an agent that has been circling moves to its own average
    over that epoch.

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
        unit = max(float(geometry.extent().max()) for geometry in placed.sets)
        plan = Survey(placed, communication).plan(self.exchanges)
        return replace(plan, unit=unit, feedback=communication.faults.uses("message"))

    def start(self, estimate: Tensor) -> State:
        """`tracker` is s less the optimistic term; `continuous` is 0 after a start or a jump."""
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
            given = gain.limited(_with_first_steps(state, teams), teams, gradients)
        moved = each(self.update, Pair(*parted(given)), inboxes, gradients, teams.lr, teams.setups)
        state = {name: pair for name, pair in (given | paired(*moved)).items() if name in state}
        if not self.adapt:
            ends = state["age"] + 1 > state["epoch"]
            return state | self._restarted(state, inboxes, ends, ends)

        agreement = teams.setups.first.agreement
        calibrating = state["epochs"] < _calibrations(agreement)
        flood = agreement.flood_rounds
        length = torch.where(calibrating, 0, state["epoch"].floor()).clamp_min(flood)
        left = (length - state["age"]).first

        def closing() -> Pairs:
            """The last rounds of an epoch: propose steps, pass them on, and take them up."""
            proposal = teams.when(
                left == flood - 1,
                lambda: scaling.proposed(state, teams, inboxes, calibrating),
                state["proposal"],
            )
            heard = state | {"proposal": scaling.flooded(proposal, teams)}
            return teams.when(
                left == 0, lambda: heard | self._renewed(heard, teams, inboxes, calibrating), heard
            )

        return teams.when(left < flood, closing, state)

    def update(
        self, state: State, inbox: Inbox, gradient: Tensor, lr: float | Tensor, setup: TeamSetup
    ) -> State:
        geometry, old = setup.geometry, state["estimate"]
        if not self.adapt:  # With it, the normal part is taken out once an epoch.
            gradient = geometry.tangent(gradient)
        # Written in differences, the tracker's rounding errors shrink as the run converges.
        change = gradient - state["gradient"]
        ahead = column(gain.optimism(state, setup.agreement), old) if self.adapt else 1
        optimism = state["continuous"] * ahead * change if self.optimism else 0
        direction = (state["tracker"] + change if self.tracking else gradient) + optimism
        new = {"gradient": gradient, "continuous": torch.ones_like(state["continuous"])}
        if self.adapt:
            least = torch.cat([state["gain"], state["caution"]], 1)
            if self.tracking:
                direction, least = inbox.gossip.mix_and_min(direction, least)
            else:
                least = inbox.gossip.least(least)
            new["gain"] = state["limit"].minimum(state["growth"] * least[:, :1])
            new["caution"] = least[:, 1:]
            steps = column(new["gain"] * (lr / state["peak_lr"]), old) * state["steps"]
        else:
            direction = inbox.gossip.spread(direction) if self.tracking else direction
            steps = lr * setup.metric.expand_as(old)
        new["tracker"] = direction - optimism
        if inbox.mass is not None:
            # A light agent's step would be longer than `gain` has allowed. It is the step that is
            # cut and not the direction, whose balance with a penalty decides where the run ends.
            mass = inbox.mass.clamp_min(torch.finfo(old.dtype).eps)
            direction = direction / mass
            steps = steps * (mass / (1 if self.adapt else _LEAST_MASS)).clamp_max(1)
        steps = steps.clamp_min(torch.finfo(old.dtype).tiny ** 0.5)  # A schedule may reach 0.
        moved = inbox.if_awake(geometry.scaled_step(inbox.mixed, direction, steps), old)
        if self.adapt:
            calibrating = state["epochs"] < _calibrations(setup.agreement)
            moved = torch.where(calibrating, inbox.mixed, moved)
            still = (moved - old).abs() <= _STILL * torch.finfo(old.dtype).eps * old.abs()
            free = (calibrating | ~still).to(old.dtype)
            new["free"] = inbox.if_awake(free, state["free"])
            new["move"] = _squared(moved - old, state)
            new["stride"] = new["move"].minimum(_squared(moved - inbox.mixed, state))
            new["reach"] = state["reach"].maximum(_squared(moved - state["anchor"], state))
        age = state["age"] + 1
        average = state["average"] + (moved - state["average"]) / age
        return new | {"estimate": moved, "average": average, "age": age}

    def _restarted(self, state: Pairs, inboxes: Pair, ends: Pair, jumps: Pair) -> Pairs:
        last = state["estimate"]
        if self.restarts:
            last = inboxes.if_awake(torch.where(jumps, state["average"].to(last), last), last)
        return {
            "estimate": last,
            "age": torch.where(ends, 0, state["age"]),
            "epoch": torch.where(ends, self.growth * state["epoch"], state["epoch"]),
        }

    def _renewed(self, state: Pairs, teams: Teams, inboxes: Pair, calibrating: Pair) -> Pairs:
        """The entries that change between two epochs."""
        agreement, last = teams.setups.first.agreement, state["estimate"]
        average, anchor = state["average"].to(last), state["anchor"]
        legs = [_squared(leg, state) for leg in (last - anchor, last - average, average - anchor)]
        own = torch.cat([*legs, state["move"], scaling.size(state, teams, calibrating)], 1)
        both = own + teams.tell(own, torch.zeros_like(own), exact=True)
        chord, ahead, behind, move, size = columns(both, 5)
        # The mean move is the residual at the average, as the last move is at the last point.
        better = chord < move * state["age"].square()
        circling = chord < _STRAIGHT * (ahead.sqrt() + behind.sqrt()).square()
        trembling = ahead < move
        jumps = better & (circling | trembling)
        new = self._restarted(state, inboxes, ~calibrating, each(column, jumps, last))
        travel = torch.where(jumps, behind, chord) if self.restarts else chord
        rounding = size * (100 * torch.finfo(last.first.dtype).eps) ** 2
        steps = scaling.renewed(state, teams, calibrating)
        new |= gain.renewed(state, steps, travel + rounding, calibrating)
        if teams.noisy:
            new["noise"] = noise.measured(teams, inboxes, steps)
        # Agents with one cost have nothing to track, so starting afresh loses them nothing.
        early = state["epochs"] < _calibrations(agreement) + _FORGOTTEN_EPOCHS
        tracker = torch.where(early | agreement.alike, state["gradient"], state["tracker"])
        return new | {
            "steps": steps,
            "tracker": each(along_face, teams.sets, tracker, state["free"]),
            "anchor": new["estimate"],
            "epochs": state["epochs"] + 1,
            **dict.fromkeys(("age", "continuous"), torch.zeros_like(state["age"])),
        }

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


def _calibrations(agreement: Agreement) -> int:
    return 0 if agreement.lr_given else scaling.CALIBRATIONS


def _squared(vector: Tensor | Pair, state: State | Pairs) -> Tensor:
    """Each agent's squared length of a move, in the metric of its steps."""
    return total(vector * (vector / state["steps"]))


def _with_first_steps(state: Pairs, teams: Teams) -> Pairs:
    """Steps are set for the schedule's largest lr so far, and shrink as it falls below that."""
    steps, peak = state["steps"], state["peak_lr"]
    lr = (torch.zeros_like(peak) + teams.lr).clamp_min(torch.finfo(peak.first.dtype).tiny ** 0.25)
    if teams.setups.first.agreement.lr_given:
        first = lr * teams.setups.metric
        steps = torch.where(peak == 0, first, steps)
    return state | {"steps": steps, "peak_lr": peak.maximum(lr)}
