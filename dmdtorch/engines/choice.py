"""Which engine plays which rounds."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from dmdtorch.engines.compiled import Compiled, obstacle
from dmdtorch.engines.eager import Eager
from dmdtorch.engines.native import CompileError
from dmdtorch.engines.newton_round import NewtonRound
from dmdtorch.engines.round import Round
from dmdtorch.errors import DmdWarning
from dmdtorch.graphs.communication import State
from dmdtorch.metrics.regret import Regret

T = TypeVar("T")

ENGINES = ("auto", "eager", "compiled", "distributed")

# An eager round costs about a fixed time plus a time for each number that it touches.
_ROUND_SECONDS, _NUMBER_SECONDS = 2.5e-4, 5e-9
_COMPILE_SECONDS = 0.6
# An exact method's round has a tracker and step rules. They slow it more than they slow its build.
_EXACT_COST = 2


def first_compiled_round(play: Round, engine: str, steps: int, may_stop_early: bool) -> float:
    """After how many rounds of one shape to switch to the compiled loop.

    It is worked out from sizes, not timed, so that a run does the same arithmetic every time.
    """
    placed = play.placed
    if isinstance(play, NewtonRound):
        return math.inf
    if engine == "compiled":
        return 0
    many_functions = placed.slow and sum(placed.agents) > 64
    if engine == "eager" or many_functions or obstacle(play):
        return math.inf
    # Ranks wait for their messages whether or not they compile, so a small round gains little.
    fixed = _ROUND_SECONDS if placed.ranks.size == 1 else _ROUND_SECONDS / 10
    if play.algorithm.exact and placed.ranks.size == 1:
        fixed *= _EXACT_COST
    # Tracing and checking the trace each take an eager round too.
    break_even = 4 + math.ceil(_COMPILE_SECONDS / (fixed + _NUMBER_SECONDS * play.size))
    if steps <= break_even:
        return math.inf
    if placed.game.listed_actions() is not None:
        # Each longer list of actions is a round of new shapes, to be compiled again.
        return break_even // 4
    # A run that ends within its first few rounds should not wait for a compiler. One that is to
    # converge exactly takes some hundreds at least.
    return break_even // 8 if may_stop_early and not play.algorithm.exact else 0


class Engine:
    """Eager rounds up to `switch`, then compiled ones; if those fail, eager again.

    Its methods take the round `since` which the round's shapes have been what they are.
    """

    def __init__(self, play: Round, regrets: Sequence[Regret], switch: float, insist: bool) -> None:
        self.eager = Eager(play, regrets)
        self._switch, self._insist = switch, insist
        self._compiled: Compiled | None = None
        self.name = self.eager.name

    def _at(self, age: int) -> Eager | Compiled:
        if age < self._switch:
            return self.eager
        if self._compiled is None:
            self._compiled = Compiled(self.eager)
        return self._compiled

    def block_end(self, k: int, since: int = 0) -> int:
        """The furthest that one call of `advance` from round k should go."""
        block = self._guarded(lambda: self._at(k - since).block)
        end = (k // block + 1) * block
        return int(min(end, since + self._switch)) if k - since < self._switch else end

    def advance(
        self, states: list[State], start: int, steps: np.ndarray, since: int = 0
    ) -> list[State]:
        states = self._guarded(lambda: self._at(start - since).advance(states, start, steps))
        self.name = self._at(start - since).name
        return states

    def _guarded(self, work: Callable[[], T]) -> T:
        try:
            return work()
        except CompileError as error:
            if self._insist:
                raise CompileError(
                    f"engine=compiled cannot run this: {error}. Use engine=eager."
                ) from error
            if self.eager.play.placed.ranks.rank == 0:
                warnings.warn(
                    f"falling back to the eager engine, which is slower: {error}.",
                    DmdWarning,
                    stacklevel=2,
                )
            self._switch, self._compiled = math.inf, None
            return work()
