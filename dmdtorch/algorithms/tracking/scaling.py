"""A step for each coordinate, taken from the cost and renewed in every epoch.

With steps D, the method sees the Jacobian √D·J·√D of both teams' gradients. An agent estimates the
length of each of its rows from a few random probes, and proposes the steps that would make them all
alike: Ruiz's equilibration. The team takes the least proposal, passed from neighbour to neighbour.

A probe is the round's own step with a random push. Coordinates that are held at a bound stay there,
and so drop out of the other rows. Last, the team that travelled further gets the longer steps, as
with PDLP's primal weight, unless its own curvature forbids them.
"""

from typing import Any

import torch
from torch import Tensor

from dmdtorch.algorithms.pair import Pair, each
from dmdtorch.algorithms.survey import HOPS
from dmdtorch.algorithms.teams import Teams
from dmdtorch.algorithms.tracking import noise
from dmdtorch.algorithms.tracking.norms import along_face, columns, on_grid, total
from dmdtorch.algorithms.tracking.state import AdaptiveState
from dmdtorch.draws import Draws
from dmdtorch.geometry import Geometry, Penalised
from dmdtorch.graphs.communication import State
from dmdtorch.graphs.links import column

CALIBRATIONS = 6
"""The first epochs, in which agents only probe, unless the user gave the first step."""

# Pushes for each team in a renewal. Each costs a gradient, and a row's length need only be rough.
_PROBES = 6
# The length that every row is scaled to, at which a smooth cost allows an η near 1.
_ROW_LENGTH = 0.3
# The most that one renewal changes a step. The calibrations together then span 36 decades.
_MOST_CHANGE = 1e6
# Later probes see only the curvature nearby, so a step grows by less, and a held one by less still.
_MOST_GROWTH, _MOST_HELD_GROWTH = 30.0, 4.0
# The teams' steps follow their ratio of squared travel to the power _BALANCE·min(η, _TRUSTED_GAIN):
# slowly, since new steps change the travel in turn.
_BALANCE, _TRUSTED_GAIN = 0.4, 0.5
# Values of a step to each factor of e: 6% apart, which is finer than the probes can tell.
_GRID = 16
# A start at 0 says nothing of the scale, and is where a norm has its kink. It counts as this far
# out, which makes a probe in float64 some ten-thousandths long.
_WIDE_START = 300
# However large the gradient, a probe must stay near the point: within this times its squared size.
_MOST_GRADIENT_SIZE = 1e6
# A push is divided by η, which must not make it overflow.
_LEAST_PROBE_GAIN = 1e-15
# A change of gradient of no more than this many roundings is no response.
_ROUNDINGS = 8
# After a proposal's steps come the negated travel, own curvature and number of free coordinates.
_NOTES = 3
# This share of the largest number, as a proposal, keeps a step as it is unless others know more.
_UNKNOWN = 0.5


def start(estimate: Tensor) -> State:
    proposal = estimate.new_zeros(len(estimate), estimate.shape[1:].numel() + _NOTES)
    ones = torch.ones_like(estimate)
    return {"steps": ones, "free": ones.clone(), "proposal": proposal}


def size(state: AdaptiveState, teams: Teams, calibrating: Pair) -> Pair:
    """The squared length of the agent's point and gradient, to which rounding is proportional."""
    steps, free = state.steps, state.free
    point, gradient = state.estimate, each(along_face, teams.sets, state.gradient, free * steps)
    wide = _WIDE_START * teams.setups.extent.clamp_max(1)
    point = torch.where(calibrating & (point == 0), wide, point)
    place = total(free * point * (point / steps))
    return place + total(free * gradient * (gradient * steps)).minimum(_MOST_GRADIENT_SIZE * place)


def _bounded(steps: Any) -> Any:
    """Steps whose squares are still numbers."""
    least = torch.finfo(steps.first.dtype).tiny ** 0.45
    return steps.clamp(least, 1 / least)


def _pushed(geometry: Geometry, point: Tensor, push: Tensor, steps: Tensor, bare: Tensor) -> Tensor:
    """The step along `push`; if `bare`, with no penalty that could hold a coordinate still."""
    moved = geometry.scaled_step(point, push, steps)
    if isinstance(geometry, Penalised):
        return torch.where(bare, geometry.plain.scaled_step(point, push, steps), moved)
    return moved


def _push(team: int, like: Tensor, epoch: Tensor, turn: Tensor) -> Tensor:
    """About ±1, the same for all agents. Every other draw of a team is the last one negated.

    Entries of exactly one size would cancel, or put a rounded message on a tie.
    """
    entries = torch.arange(like.shape[1:].numel(), device=like.device)
    key = Draws.seeded(team).fold("probe", epoch, (turn + 1) >> 2, entries).key
    sign = 1 - 2 * ((key + ((turn + 1) >> 1)) & 1)
    return (sign * (0.8 + 0.4 / 2**32 * key.to(like.dtype))).view(like.shape[1:])


def _responses(
    state: AdaptiveState, teams: Teams, inboxes: Pair, length: Pair, calibrating: Pair
) -> tuple[Any, Any]:
    """Each row's squared length within the team's own columns, and within the rival's."""
    steps, mixed = state.steps, inboxes.mixed
    # On a simplex no coordinate moves alone: the largest makes up for it, but below its rounding.
    largest = mixed.abs() == each(column, mixed.abs().flatten(1).amax(1), steps)
    free = torch.where(largest & each(column, total(state.free) == 1, steps), 1, state.free)
    length = each(column, length, steps)
    pull = torch.where(calibrating, 0, state.tracker)
    gain = each(column, torch.where(calibrating, 1, state.gain.clamp(_LEAST_PROBE_GAIN, 1)), steps)
    # Small steps count for less in the normal part, as in the projection. Large ones do not count
    # for more, or one coordinate would come to set the normal alone and see no response.
    typical = (total(steps.log() * free) / total(free).clamp_min(1)).exp()
    weights = free * (steps / each(column, typical, steps)).clamp_max(1)
    rival_sets = Pair(teams.sets.second, teams.sets.first)

    def probe(turn: Tensor, carried: list[Any]) -> list[Any]:
        """Odd turns move the agent's own point, and even ones the rival that it hears."""
        point, heard, before, own, cross, went = carried
        push = each(_push, Pair(0, 1), steps, state.epochs, turn) * length / steps.sqrt()
        pushed = each(_pushed, teams.sets, mixed, pull + push / gain, gain * steps, calibrating)
        # The displacement is sent, not the point, so that a rounded message keeps its digits.
        news = inboxes.heard + teams.tell(pushed - mixed, torch.zeros_like(heard))
        odd, first = (turn & 1) == 1, turn == 0
        went = went + torch.where(odd, ((pushed - point) / length).square() / steps, 0)
        point = torch.where(odd | first, pushed, point)
        heard = torch.where(odd, heard, rival_sets.project(news))
        gradient = teams.probe(point, heard)
        change = each(along_face, teams.sets, gradient - before, weights)
        rounding = _ROUNDINGS * torch.finfo(steps.first.dtype).eps * gradient.abs()
        squared = torch.where(
            change.abs() <= rounding, 0, (change * steps.sqrt() / length).square()
        )
        own, cross = (
            own + torch.where(odd, squared, 0),
            cross + torch.where(odd | first, 0, squared),
        )
        # A cost that overflows at a probe asks for much shorter steps.
        finite = [rows.nan_to_num(_MOST_CHANGE**2) for rows in (gradient, own, cross)]
        return [point, heard, *finite, went]

    zeros = torch.zeros_like(steps)
    blank: list[Any] = [mixed, inboxes.heard, *[zeros] * 4]
    found = teams.repeat(2 * _PROBES + 1, probe, blank)
    # Two pushes differ by 2 if they are opposite and by √2 if not.
    own, cross, went = (rows / (3 * _PROBES) for rows in found[-3:])
    # A narrow set cuts a push short, and the response with it. That must not pass for a flat cost.
    least = torch.finfo(steps.first.dtype).eps ** 2
    cut = teams.sets.fit_steps(steps / (4 * went).clamp(least, 1)) / steps
    cut = torch.where(cut < 0.5 / least, cut, 1)
    return own * cut, cross


def proposed(state: AdaptiveState, teams: Teams, inboxes: Pair, calibrating: Pair) -> Any:
    """Each agent's own proposal. It is huge for a coordinate that its cost says nothing about."""
    steps, free = state.steps, state.free
    limits = torch.finfo(steps.first.dtype)
    magnitude = size(state, teams, calibrating)
    # A probe is as long as the epoch's travel. A shorter one would take a kink for high curvature.
    own = torch.cat([state.reach + limits.eps**0.75 * magnitude, total(free)], 1)
    both = own + teams.tell(own, torch.zeros_like(own), exact=True)
    squared, moving = columns(both, 2)
    length = (squared / moving.clamp_min(1)).sqrt() + limits.tiny**0.3
    curvature, coupling = _responses(state, teams, inboxes, length, calibrating)

    rows = (curvature + coupling).sqrt() / _ROW_LENGTH
    change = rows.clamp(1 / _MOST_CHANGE, _MOST_CHANGE).reciprocal()
    if teams.noisy:
        change = torch.where(calibrating, change, noise.steadied(change, state.gain))
    most = _MOST_HELD_GROWTH + free * (_MOST_GROWTH - _MOST_HELD_GROWTH)
    # A held coordinate is in no other row, so it takes the whole cut, before it is let go.
    damped = change.sqrt().minimum(torch.where(free > 0, most, (2 * change).square().minimum(most)))
    change = torch.where(calibrating, change, damped)
    bend = total(free * curvature.clamp_max(_MOST_CHANGE**2) * change.square())
    # Travel that rounding could account for says nothing about the balance.
    travel = state.reach + limits.eps**1.5 * magnitude
    notes = [travel, bend / total(free).clamp_min(1), total(free)]
    proposal = torch.where(rows > 0, _bounded(steps * change), limits.max)
    # A step stops growing once the gradient's rounding would visibly move the point.
    blurred = steps * state.gradient.abs() * limits.eps**0.5 > state.estimate.abs()
    proposal = torch.where(blurred & (free > 0) & ~calibrating, proposal.minimum(steps), proposal)
    if (missed := teams.missed()) is not None:
        # Without news, an agent saw only a part of each row. That can justify a cut, but no more.
        blind = (each(column, missed, steps) > 0) & (proposal > steps)
        proposal = torch.where(blind, limits.max * _UNKNOWN, proposal)
    return torch.cat([proposal.flatten(1), -torch.cat(notes, 1)], 1)


def flooded(rows: Pair, teams: Teams, *, coordinates: bool = False) -> Pair:
    """One round of passing the least of `rows` on."""
    hops = HOPS * teams.setups.first.agreement.exchanges
    return teams.repeat(hops, lambda _, least: teams.least(least, coordinates=coordinates), rows)


def renewed(state: AdaptiveState, teams: Teams, calibrating: Pair) -> Pair:
    """The next epoch's steps, from the proposal that has come round."""
    steps, proposal = state.steps, state.proposal
    limits = torch.finfo(steps.first.dtype)
    agreed = proposal[:, :-_NOTES].view_as(steps)
    # With no curvature in sight, a coordinate that still moves may as well move faster.
    flat = (agreed == limits.max) & (state.free > 0) & ~calibrating
    unchecked = torch.where(flat, _MOST_GROWTH * steps, steps)
    steps = torch.where(agreed < limits.max * _UNKNOWN, agreed, unchecked)

    notes = -proposal[:, -_NOTES:]
    travel, bend, moving = columns(notes, _NOTES)
    heard = teams.tell(notes, torch.zeros_like(notes), exact=True)
    rival_travel, rival_bend, rival_moving = columns(heard, _NOTES)
    # A small η means noise or a kink. Travel then follows the steps, and would only feed on itself.
    trust = state.gain.clamp_max(_TRUSTED_GAIN)
    ratio = (travel + limits.tiny) / (rival_travel + limits.tiny)
    factor = ratio.clamp(1 / _MOST_CHANGE, _MOST_CHANGE) ** (_BALANCE * trust)
    # Neither team's steps shrink by more than the other's can grow.
    factor = factor.minimum((_ROW_LENGTH / bend.sqrt()).clamp_min(1))
    factor = factor.maximum((rival_bend.sqrt() / _ROW_LENGTH).clamp_max(1))
    factor = torch.where((moving > 0) & (rival_moving > 0), factor, 1)
    return teams.sets.fit_steps(on_grid(_bounded(steps * each(column, factor, steps)), _GRID))
