"""Any algorithm as an optimizer."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from dmdtorch.algorithms import Algorithm, Newton
from dmdtorch.algorithms.agreement import Agreement
from dmdtorch.certify.checks import first_non_finite
from dmdtorch.engines.backward_round import BackwardRound
from dmdtorch.engines.round import Round
from dmdtorch.errors import DmdWarning, InputError, NumericalError
from dmdtorch.geometry import Geometry
from dmdtorch.graphs.communication import State
from dmdtorch.nn.base_arena import BaseArena
from dmdtorch.optim.arena_optimizer import ArenaOptimizer
from dmdtorch.problem.modules.stacks import Stacks
from dmdtorch.run.settings import Settings


class AlgorithmOptimizer(ArenaOptimizer):
    """`step(closure)` plays one whole round of an algorithm, as `train` does, mixing included.

    The closure is called once for each gradient that the algorithm takes, with the arena's
    parameters at the point that it asks about. There is one parameter group for each team, whose
    `lr` stays as it is unless a scheduler changes it.

    Args:
        arena: an `Arena` or a `ModuleArena`.
        algorithm: a name that `train` takes, other than "newton", or any `Algorithm`.
        lr: the step size, or a pair with one for each team; by default as in `train`.

    >>> import dmdtorch as dmd
    >>> arena = dmd.nn.Arena(dmd.games.power_alloc(), dmd.Network.ring(6))
    >>> optimizer = AlgorithmOptimizer(arena, "gt_extragradient", lr=0.5)
    >>> def closure():
    ...     optimizer.zero_grad()
    ...     loss = arena()
    ...     loss.backward()
    ...     return loss
    >>> for _ in range(100):
    ...     loss = optimizer.step(closure)
    >>> round(arena.value(), 3)
    0.575
    """

    _stepped = False

    def __init__(
        self,
        arena: BaseArena,
        algorithm: str | Algorithm = "mirror_descent",
        lr: float | tuple[float, float] | None = None,
    ) -> None:
        if not isinstance(arena, BaseArena):
            raise InputError(
                "AlgorithmOptimizer takes the arena itself, over whose links it gossips: "
                'AlgorithmOptimizer(arena, "extragradient").'
            )
        chosen = Settings(algorithm=algorithm).algorithm
        if isinstance(chosen, Newton):
            raise InputError(
                "Newton's method needs second derivatives, and a closure gives only gradients. "
                'Use train(algorithm="newton"), or nn.EquilibriumLayer inside a loop.'
            )
        super().__init__(arena, chosen, lr)
        self.param_groups[0]["round"] = arena.next_round

    @property
    def round(self) -> int:
        """The round that the next `step` plays, which decides its links, faults and data."""
        return self.param_groups[0]["round"]

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if "round" not in state_dict["param_groups"][0]:
            raise InputError("this state is not that of an AlgorithmOptimizer.")
        super().load_state_dict(state_dict)

    def _new_round(self, exchange: Round, agreement: Agreement, sets: Sequence[Geometry]) -> Round:
        given = exchange.placed, exchange.communication, self.algorithm, agreement, sets
        return BackwardRound(*given, self.arena.stacks, self._backward)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Play the next round, and return the loss at its first gradient."""
        if closure is None:
            raise InputError(
                "AlgorithmOptimizer.step needs a closure that computes the arena's loss and calls "
                "backward(), since the algorithm decides where its gradients are taken."
            )
        if self._stepped and self.arena.mixed_by_hand:
            warnings.warn(
                "AlgorithmOptimizer.step plays the whole round, mixing included, so a call of mix "
                "before it makes the agents mix twice.",
                DmdWarning,
                stacklevel=4,
            )
        play, stacks = self._round, self.arena.stacks()
        sides = list(zip(self._keys(), self.arena.states(stacks, play.agreement), strict=True))
        if any(self.state[key]["estimate"].shape != own["estimate"].shape for key, own in sides):
            raise InputError(
                "a weight has been unfrozen since this optimizer was made. Make a new one."
            )
        states = before = [self.state[key] | own for key, own in sides]
        self._closure, self._losses = closure, list[Any]()
        try:
            states = self._played(play, before)
        finally:
            del self._closure
            for own, state in zip(stacks, states, strict=True):
                own.write(state["estimate"])
        self._keep(states)
        self.param_groups[0]["round"] += 1
        self._stepped = True
        self.move(
            [(p, g) for g in self.param_groups[2:] for p in g["params"] if p.grad is not None]
        )
        return next(iter(vars(self).pop("_losses")), None)

    def _played(self, play: Round, states: Sequence[State]) -> list[State]:
        after, teams = play.played(self.algorithm.play, states, self.round, self._lr)
        gradients = teams.first_gradient[1] if teams.first_gradient else []
        estimates = [state["estimate"] for state in after]
        if culprit := first_non_finite(
            self.round, play.placed, gradient=gradients, estimate=estimates
        ):
            raise NumericalError(f"{culprit} No parameter was changed.")
        return after

    def _backward(self, stacks: Sequence[Stacks], heard: Sequence[Tensor], k: int) -> list[Tensor]:
        with self.arena.lent(stacks, heard, k):
            self._losses.append(self._closure())
        trained = [p for own in stacks for p in own.trained.values() if len(p)]
        if trained and all(parameter.grad is None for parameter in trained):
            raise InputError(
                "the closure left no gradient. It must call backward() on the arena's loss, after "
                "zero_grad()."
            )
        return []
