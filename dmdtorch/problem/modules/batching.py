"""Calling a function of one agent for all of them: in one batch where that works, else in turn."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from dmdtorch.draws import torch_generators
from dmdtorch.errors import InputError, first_line
from dmdtorch.problem.adapters import gradients
from dmdtorch.problem.modules.replay import Replay
from dmdtorch.problem.modules.vmap_guard import guarded

PerAgent = Callable[..., Sequence[Tensor]]
"""Takes an agent's row, or None in a batch, and its tensors. Returns its cost and any others."""

_TRIAL_AGENTS = 3


def at_once(function: PerAgent, arguments: Sequence[Tensor], called: set[Any]) -> Sequence[Tensor]:
    """The results under vmap. The functions of torch that it calls are added to `called`."""

    def batched(*tensors: Tensor) -> Sequence[Tensor]:
        with guarded() as found:
            results = function(None, *tensors)
        called.update(found)
        return results

    return torch.vmap(batched, randomness="different")(*arguments)


class _Rows(torch.autograd.Function):
    """Like `unbind`, but the rows' gradients may be sparse, and then their stack is too."""

    @staticmethod
    def forward(ctx: Any, stack: Tensor) -> tuple[Tensor, ...]:
        ctx.set_materialize_grads(False)
        ctx.stack, ctx.version = stack, stack._version
        # Autograd forbids a write to a view, and Embedding's max_norm makes one.
        return tuple(row.data for row in stack.unbind())

    @staticmethod
    def backward(ctx: Any, *rows: Tensor | None) -> Tensor | None:
        if ctx.stack._version != ctx.version:
            raise InputError("the weights have changed between the loss and its backward().")
        if not (given := [row for row in rows if row is not None]):
            return None
        filled = [torch.zeros_like(given[0]) if row is None else row for row in rows]
        sparse = all(row.is_sparse for row in given)
        return torch.stack(filled if sparse else [row.to_dense() for row in filled])


def in_turn(function: PerAgent, arguments: Sequence[Tensor]) -> Sequence[Tensor]:
    tracked = torch.is_grad_enabled()
    split = [_Rows.apply(t) if tracked and t.requires_grad else t.unbind() for t in arguments]
    results = [function(row, *own) for row, own in enumerate(zip(*split, strict=True))]
    return [torch.stack(parts) for parts in zip(*results, strict=True)]


def _reason(error: Exception) -> str:
    return first_line(error).split(". ")[0].rstrip(".")


def _copies(arguments: Sequence[Tensor], agents: list[int]) -> list[Tensor]:
    return [t.detach()[agents].requires_grad_(t.requires_grad) for t in arguments]


def _outcome(results: Sequence[Tensor], arguments: Sequence[Tensor]) -> list[Sequence[Tensor]]:
    """The costs, the further results, and the gradients."""
    trained = [tensor for tensor in arguments if tensor.requires_grad]
    return [results[:1], results[1:], gradients(results[0].sum(), trained) if trained else []]


def _rounding(tensors: Sequence[Tensor]) -> float:
    """The precision of the narrowest type that the work may have been done in."""
    dtypes = {tensor.dtype for tensor in tensors if tensor.is_floating_point()}
    if torch.is_autocast_enabled(kind := tensors[0].device.type):
        dtypes.add(torch.get_autocast_dtype(kind))
    return max(torch.finfo(dtype).eps for dtype in dtypes)


def _differ(ours: Sequence[Tensor], theirs: Sequence[Tensor], rounding: float) -> bool:
    """Each tensor is judged by its own size, unless it is all rounding beside the others."""
    pairs = [
        [t.detach().to_dense().cpu().double().nan_to_num(0, 0, 0) for t in pair]
        for pair in zip(ours, theirs, strict=True)
    ]
    slack = rounding ** (1 / 3)
    floor = slack**2 * max((float(expected.norm()) for _, expected in pairs), default=0) + rounding
    return any((found - right).norm() > slack * right.norm() + floor for found, right in pairs)


@dataclass
class _Record:
    """What is known of the function in one mode."""

    flaw: str | None = None
    calls: int = 0
    trials: int = 0
    tried: set[Any] = field(default_factory=set)

    def try_out(self, function: PerAgent, arguments: Sequence[Tensor]) -> None:
        """Compare a batch of a few agents with plain calls, whose own errors are raised.

        Some layers fail only in the backward pass, and some of torch's losses give wrong values.
        """
        rows, first = len(arguments[0]), self.trials * _TRIAL_AGENTS
        agents = [(first + step) % rows for step in range(min(rows, _TRIAL_AGENTS))]
        self.trials += 1
        replay = Replay(len(agents), arguments[0].device)

        def replayed(row: int, *tensors: Tensor) -> Sequence[Tensor]:
            replay.rewind(row)
            return function(None, *tensors)

        try:
            with warnings.catch_warnings(action="ignore"):
                few = _copies(arguments, agents)
                with replay:
                    results = at_once(function, few, self.tried)
                found = _outcome(results, few)
        except Exception as error:
            self.flaw = _reason(error)
            return
        few = _copies(arguments, agents)
        with replay:
            results = in_turn(replayed, few)
        expected, rounding = _outcome(results, few), _rounding([results[0], *arguments])
        if not replay.faithful:
            self.flaw = "its random numbers cannot be checked against plain calls"
        elif any(_differ(*pair, rounding) for pair in zip(found, expected, strict=True)):
            self.flaw = "torch.vmap changes its result"

    def batched(self, function: PerAgent, arguments: Sequence[Tensor]) -> Sequence[Tensor] | None:
        """The results of one batch, unless that shows a flaw.

        A flaw may show only on some data, so calls 1, 2, 4, 8, … are tried out, and so is any call
        that takes a new branch.
        """
        self.calls += 1
        if self.calls.bit_count() == 1:
            self.try_out(function, arguments)
        if self.flaw:
            return None
        states = [(own, own.get_state()) for own in torch_generators(arguments[0].device)]
        called: set[Any] = set()
        try:
            results = at_once(function, arguments, called)
        except RuntimeError as error:
            self.flaw = _reason(error)
        else:
            if not called <= self.tried:
                self.tried |= called
                self.try_out(function, arguments)
            if not self.flaw:
                return results
        for generator, state in states:
            generator.set_state(state)
        return None


class Batching:
    """Calls in one batch, or in turn once that has failed in the same mode.

    Attributes:
        flaw: why it first gave up on a batch, if it has.
    """

    def __init__(self) -> None:
        self.flaw: str | None = None
        self._records: dict[Hashable, _Record] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"flaw": self.flaw}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.flaw, self._records = state["flaw"], {}

    def __call__(
        self,
        function: PerAgent,
        arguments: Sequence[Tensor],
        mode: Hashable,
        flaw: str | None = None,
    ) -> Sequence[Tensor]:
        """Layers take other paths in another `mode`, so each mode gets trials of its own.

        A `flaw` is the caller's own reason to call in turn this time.
        """
        autocast = torch.is_autocast_enabled(arguments[0].device.type)
        key = (mode, torch.is_grad_enabled(), autocast)
        record = self._records.setdefault(key, _Record())
        if not (flaw or record.flaw) and (results := record.batched(function, arguments)):
            return results
        # A mistake in the function or its batch is raised here, and is not held against vmap.
        if record.flaw and not flaw:
            del self._records[key]
        results = in_turn(function, arguments)
        self._records[key], self.flaw = record, self.flaw or flaw or record.flaw
        return results
