"""Each agent's cost, from a loss that is written for one agent."""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch._C._functorch import is_batchedtensor
from torch.utils._pytree import tree_leaves

from dmdtorch.errors import DmdWarning, InputError
from dmdtorch.problem.modules.batches import mapped, tensors_of
from dmdtorch.problem.modules.batching import Batching
from dmdtorch.problem.modules.frozen import HeldOnce
from dmdtorch.problem.modules.team import ModuleTeam, as_player
from dmdtorch.problem.modules.weights import Inventory, Weights

_LIBRARIES = (str(Path(__file__).parents[2]), str(Path(torch.__file__).parent))


def _cost(returned: Any, team: int) -> Tensor:
    """The team's cost, from U or from a pair of costs."""
    pair = isinstance(returned, tuple | list)
    parts = returned if pair else [returned]
    if len(parts) != 1 + pair or not all(isinstance(p, Tensor) and p.numel() == 1 for p in parts):
        found = ", ".join(
            f"shape {tuple(part.shape)}" if isinstance(part, Tensor) else type(part).__name__
            for part in parts
        )
        raise InputError(
            "the loss must return one agent's scalar tensor, or a pair with each team's cost; it "
            f"returned {found}."
        )
    return (parts[team] if pair else -returned if team else returned).reshape(())


def _own_rows(number: int, teams: Sequence[ModuleTeam], tensor: Tensor) -> Tensor:
    team = teams[number]
    if tensor.shape[:1] == (len(team.rows),):
        return tensor
    if tensor.shape[:1] == (team.agents,):
        return tensor[team.rows.start : team.rows.stop]
    advice = " Give team 2 a batch of its own, as in arena(batch, batch2)."
    raise InputError(
        f"team {number + 1} has {len(team.rows)} agents here, and its batch holds a tensor of "
        f"shape {tuple(tensor.shape)}. The first axis must be the agents, as AgentLoader "
        f"makes it.{advice * (number == 1 and team.agents != teams[0].agents)}"
    )


def _held_once(found: Inventory) -> Weights:
    return {name: t.lent() for name, t in found.weights.items() if isinstance(t, HeldOnce)}


def _users_frame() -> int:
    """The `stacklevel` at which the caller's warning names the user's own line."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    return level


class ModuleCosts:
    """Evaluates `loss(first, second, batch)` for all of a team's agents in this process."""

    def __init__(self, loss: Callable[[Any, Any, Any], Any]) -> None:
        self.loss, self._batching = loss, Batching()

    def __call__(
        self,
        number: int,
        teams: Sequence[ModuleTeam],
        heard: Mapping[str, Tensor],
        batch: Any,
    ) -> Tensor:
        """The costs of team `number`, 0 or 1. Its buffers and extra states are brought up to date.

        `heard` has the shared weights of the rival that each agent hears.
        """
        if not teams[number].rows:
            like = next(iter(heard.values()), torch.zeros(()))
            return like.new_zeros(0, requires_grad=True)
        flaw, found = self._batching.flaw, [team.inventory() for team in teams]
        held = [t for each in found for t in each.weights.values() if isinstance(t, HeldOnce)]
        try:
            costs = self._costs(number, teams, found, heard, batch)
        except RuntimeError:
            if all(isinstance(stack, HeldOnce) for stack in held):
                raise
            # The loss writes to a frozen weight, of which each agent now has its own.
            return self(number, teams, heard, batch)
        if self._batching.flaw != flaw and teams[number].rows.start == 0:
            warnings.warn(
                "torch.vmap cannot batch this loss, so it runs one agent at a time, which is "
                f"slower: {self._batching.flaw}.",
                DmdWarning,
                stacklevel=_users_frame(),
            )
        return costs

    def _costs(
        self,
        number: int,
        teams: Sequence[ModuleTeam],
        found: Sequence[Inventory],
        heard: Mapping[str, Tensor],
        batch: Any,
    ) -> Tensor:
        team, ours, theirs = teams[number], found[number], found[1 - number]
        rows, fixed, rival_fixed = len(team.rows), _held_once(ours), _held_once(theirs)
        stacks = {n: t for n, t in ours.weights.items() if n not in fixed}
        unsent = teams[1 - number].unsent(theirs.weights, {*heard, *rival_fixed})
        rivals = {**heard, **{name: torch.stack([t] * rows) for name, t in unsent.items()}}
        data = [_own_rows(number, teams, tensor) for tensor in tensors_of(batch)]
        states = team.extra_states() if ours.stateful else [{}]
        rival_state = theirs.extra_state()
        left: dict[int | None, dict[str, Any]] = {}

        def one_agent(row: int | None, marker: Tensor, *tensors: Tensor) -> Sequence[Tensor]:
            given = iter(tensors)
            weights, rival = ({name: next(given) for name in names} for names in (stacks, rivals))
            with (
                ours.lent(weights | fixed) as (module, buffers),
                theirs.lent(rival | rival_fixed) as (other, _),
            ):
                ours.set_extra_state(states[(row or 0) % len(states)])
                theirs.set_extra_state(rival_state)
                players = [as_player(module), as_player(other)][:: -1 if number else 1]
                own = mapped(lambda _: next(given), batch)
                cost = _cost(self.loss(players[0], players[1], own), number)
                left[row] = ours.extra_state()
            if any(isinstance(t, Tensor) and is_batchedtensor(t) for t in tree_leaves(left[row])):
                raise RuntimeError("each agent has an extra state of its own")
            return cost, *buffers.values()

        like = next(iter((*heard.values(), *ours.weights.values(), *theirs.weights.values())))
        mode = (number, ours.modes, theirs.modes, like.dtype, like.device)
        # The first tensor gives the agents' number and device, even if all else is held once.
        inputs = [torch.empty(rows, device=like.device), *stacks.values(), *rivals.values(), *data]
        apart = "each agent has an extra state of its own" if team.extra_states_differ else None
        try:
            costs, *buffers = self._batching(one_agent, inputs, mode, apart)
            states = [left[row] for row in range(rows)] if 0 in left else [left[None]]
        finally:
            team.set_extra_states(states)
            theirs.set_extra_state(rival_state)
        with torch.no_grad():
            for name, values in zip(ours.buffers, buffers, strict=True):
                stacks[name].copy_(values)
        return costs
