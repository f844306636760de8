"""The exact method as an optimizer for the plain loop."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from dmdtorch.algorithms import Pair, Teams, Tracking
from dmdtorch.algorithms.agreement import Agreement
from dmdtorch.algorithms.pair import Pairs
from dmdtorch.errors import InputError
from dmdtorch.nn.arena import Arena
from dmdtorch.optim.arena_optimizer import ArenaOptimizer


class GradientTracking(ArenaOptimizer):
    """Optimistic gradient tracking with restarts; `algorithms.Tracking` gives the equations.

    It takes the arena, not its parameters, because it gossips over the arena's links. There is
    one parameter group for each team, and each team's average is in `state[p]["average"]`.
    A group added later belongs to no team; its parameters take plain steps of its `lr`.

    Args:
        arena: whose estimates to move.
        lr: the first step size; by default, found by probing the game.
        **parts: the switches of `algorithms.Tracking`.

    >>> import dmdtorch as dmd
    >>> model = dmd.nn.Arena(dmd.games.power_alloc(), dmd.Network.ring(6))
    >>> optimizer = GradientTracking(model)
    >>> for k in range(5000):
    ...     optimizer.zero_grad()
    ...     model.mix(k)
    ...     model().backward()
    ...     optimizer.step()
    ...     if model.gap() < 1e-9:
    ...         break
    >>> model.gap() < 1e-9
    True
    """

    algorithm: Tracking

    def __init__(self, arena: Arena, lr: float | None = None, **parts: Any) -> None:
        if not isinstance(arena, Arena):
            raise InputError("GradientTracking takes the Arena itself: GradientTracking(model).")
        super().__init__(arena, Tracking(**parts), lr)

    def _agreed(self, lr: tuple[float, float] | None) -> Agreement:
        # Agents with one cost in the game may still differ in the loss that the loop builds.
        return dataclasses.replace(super()._agreed(lr), alike=False)

    def _adopt(self, agreement: Agreement) -> None:
        super()._adopt(agreement)
        self.arena.agreement = agreement

    def move(self, due: Sequence[tuple[Any, dict[str, Any]]]) -> None:
        super().move([(parameter, group) for parameter, group in due if "team" not in group])
        if any("team" in group for _, group in due):
            self._finish_round()

    def _finish_round(self) -> None:
        """The rest of the round that `mix` began, for both teams, whose step rules are coupled."""
        arena, play = self.arena, self._round
        stacks, inboxes = arena.stacks(), Pair(*arena.inboxes)
        # The arena's loss is weighted for mirror descent; the tracker needs the plain gradient.
        gradients = [
            own.gradient() * (1 if inbox.mass is None else inbox.mass)
            for own, inbox in zip(stacks, inboxes, strict=True)
        ]

        def rest(state: Pairs, teams: Teams) -> Pairs:
            return self.algorithm.advance(state, teams, inboxes, Pair(*gradients))

        sides = zip(self._keys(), arena.memories(play.agreement, stacks[0].like), strict=True)
        states = [self.state[key] | memory for key, memory in sides]
        states = play.played(rest, states, arena.round, self._lr)[0]
        self._keep(states)
        for parameter, state in zip(self._keys(), states, strict=True):
            if parameter.grad is not None:
                parameter.copy_(state["estimate"])
