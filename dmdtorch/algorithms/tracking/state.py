"""What tracking remembers between rounds.

Engines, checkpoints and subclasses see a dict with these names. The rules read it through these
classes, whose entries are one team's tensors or a `Pair` of both teams'.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self, TypeVar

Entry = Any
"""A tensor, or a `Pair` of them."""


@dataclass(frozen=True)
class TrackingState:
    """All that a fixed step needs. The last three entries are numbers that every agent shares.

    Attributes:
        estimate: the agent's point x.
        average: of its points in this epoch, in float64.
        gradient: its own, in the last round.
        tracker: s less the optimistic term. Its mean over the team is that of `gradient`.
        age: the rounds played in this epoch; negative while the agents rest before it.
        epoch: this epoch's length.
        continuous: 0 if the last move was no step, as after a start or a restart, and else 1.
    """

    estimate: Entry
    average: Entry
    gradient: Entry
    tracker: Entry
    age: Entry
    epoch: Entry
    continuous: Entry

    @classmethod
    def of(cls, entries: Mapping[str, Any]) -> Self:
        """From a dict, which may also hold the network's entries and a subclass's."""
        return cls(**{field.name: entries[field.name] for field in fields(cls)})

    def entries(self) -> dict[str, Any]:
        return dict(vars(self))


S = TypeVar("S", bound=TrackingState)


@dataclass(frozen=True)
class AdaptiveState(TrackingState):
    """With `adapt`. A length is squared, in the metric of `steps`, and of shape `[agents, 1]`.

    Attributes:
        epochs: how many have ended; shared by all agents.
        peak_lr: the schedule's largest lr so far; shared by all agents.
        anchor: the agent's point at the start of this epoch.
        steps: D, a step for each coordinate.
        free: 0 for a coordinate that its set or a penalty held still in the last round, else 1.
        proposal: the least next D heard of so far, followed by `scaling`'s notes.
        gain: η, the common factor on the steps.
        goal: the η up to which it doubles in each round.
        caution: θ, as a share of its largest value.
        slack: the epoch's evidence that θ is too large.
        allowance: the tremble that the last epoch's travel permits; a length.
        move: the length of the last Δx.
        stride: the length of the part of it that the step made, and not the mixing.
        reach: the length of the furthest that the agent has been from `anchor`.
        rival: the rival's `stride`, `move` and `reach`, as last heard.
        missed: the share of recent rounds with no news of the rival.
        noise: the length of Δg where nothing moves.
    """

    epochs: Entry
    peak_lr: Entry
    anchor: Entry
    steps: Entry
    free: Entry
    proposal: Entry
    gain: Entry
    goal: Entry
    caution: Entry
    slack: Entry
    allowance: Entry
    move: Entry
    stride: Entry
    reach: Entry
    rival: Entry
    missed: Entry
    noise: Entry

    @property
    def resting(self) -> Entry:
        return self.age < 0
