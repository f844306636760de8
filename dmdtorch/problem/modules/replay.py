"""Giving a plain loop over agents the random numbers that they drew in one batch."""

import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from dmdtorch.draws import torch_generators


class Replay(TorchDispatchMode):
    """Records what is drawn under it. After `rewind`, each draw gives that agent's share of it.

    No generator is left advanced, not even one that the function brings along.

    Attributes:
        faithful: whether every draw so far has had its counterpart in the record.
    """

    def __init__(self, agents: int, device: torch.device) -> None:
        super().__init__()
        self.faithful, self._agents, self._agent = True, agents, 0
        self._generators = torch_generators(device)
        self._record: list[Tensor] = []
        self._left: Iterator[Tensor] | None = None
        self._states: list[tuple[torch.Generator, Tensor]] = []

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # The default imports TorchDynamo, which takes seconds.
        return False

    def rewind(self, agent: int) -> None:
        self._agent, self._left = agent, iter(self._record)

    def __exit__(self, *error: Any) -> None:
        super().__exit__(*error)
        while self._states:
            generator, state = self._states.pop()
            generator.set_state(state)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.Tag.nondeterministic_seeded not in func.tags:
            return func(*args, **kwargs)
        own = [given for given in (*args, *kwargs.values()) if isinstance(given, torch.Generator)]
        before = {generator: generator.get_state() for generator in own or self._generators}
        result = func(*args, **kwargs)
        # Attention, for one, counts as random even with no dropout.
        if any(not generator.get_state().equal(state) for generator, state in before.items()):
            self._states += before.items()
            for drawn in tree_leaves(result):
                self._note(drawn)
        return result

    def _note(self, drawn: Tensor) -> None:
        if self._left is None:
            self._record.append(drawn.clone())
            return
        # Vmap draws all agents' numbers in one call, or those of a permutation agent by agent.
        first = next(self._left, drawn[None][:0])
        looped = itertools.islice(self._left, (self._agents - 1) * (first.shape == drawn.shape))
        rows = torch.cat([part.flatten() for part in (first, *looped)])
        if len(rows) == self._agents * drawn.numel():
            drawn.copy_(rows.view(self._agents, *drawn.shape)[self._agent])
        else:
            self.faithful = False
