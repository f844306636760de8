"""Calling a function of one agent for all of them: in one batch where that works, else in turn."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from dmdtorch.errors import first_line
from dmdtorch.problem.adapters import gradients

PerAgent = Callable[..., Sequence[Tensor]]
"""Takes one agent's tensors, and returns its cost and any further tensors."""

_TRIAL_AGENTS = 2


def at_once(function: PerAgent, arguments: Sequence[Tensor]) -> Sequence[Tensor]:
    return torch.vmap(function, randomness="different")(*arguments)


def in_turn(function: PerAgent, arguments: Sequence[Tensor]) -> Sequence[Tensor]:
    results = [function(*own) for own in zip(*map(torch.unbind, arguments), strict=True)]
    return [torch.stack(parts) for parts in zip(*results, strict=True)]


def forked_generators(device: torch.device) -> Any:
    """A block after which the random generators of the CPU and of `device` are as before."""
    if device.type == "cpu":
        return torch.random.fork_rng([])
    return torch.random.fork_rng([device], device_type=device.type)


def _random_state(device: torch.device) -> Tensor:
    states = [torch.get_rng_state()]
    if device.type != "cpu":
        states.append(torch.get_device_module(device).get_rng_state(device))
    return torch.cat(states)


def _trial(method: Any, function: PerAgent, arguments: Sequence[Tensor]) -> list[Tensor]:
    """The first agents' costs, further results and gradients, each as one vector."""
    few = [t[:_TRIAL_AGENTS].detach().clone().requires_grad_(t.requires_grad) for t in arguments]
    results = method(function, few)
    trained = [tensor for tensor in few if tensor.requires_grad]
    slopes = gradients(results[0].sum(), trained) if trained else []
    groups = (results[:1], results[1:], slopes)
    vectors = [[t.detach().flatten().to(results[0]) for t in group] for group in groups if group]
    return [torch.cat(vector).nan_to_num(0, 0, 0) for vector in vectors]


def _reason(error: Exception) -> str:
    return first_line(error).split(". ")[0].rstrip(".")


def _flaw(function: PerAgent, arguments: Sequence[Tensor]) -> str | None:
    """Why `at_once` cannot stand in for `in_turn`, if it cannot. A plain call's error is raised.

    Some layers fail only in the backward pass, and some of torch's losses give wrong values.
    """
    device = arguments[0].device
    with forked_generators(device):
        before = _random_state(device)
        expected = _trial(in_turn, function, arguments)
        random = not torch.equal(before, _random_state(device))
        try:
            with warnings.catch_warnings(action="ignore"):
                found = _trial(at_once, function, arguments)
        except Exception as error:
            return _reason(error)
    for ours, theirs in zip(found, expected, strict=True):
        slack = torch.finfo(theirs.dtype).eps ** (1 / 3)
        if not random and (ours - theirs).norm() > slack * (theirs.norm() + slack**2):
            return "torch.vmap changes its result"
    return None


class Batching:
    """Calls in one batch, or in turn once that has failed in the same mode.

    Attributes:
        flaw: why it first gave up on a batch, if it has.
    """

    def __init__(self) -> None:
        self.flaw: str | None = None
        self._flaws: dict[Hashable, str | None] = {}

    def __call__(
        self, function: PerAgent, arguments: Sequence[Tensor], mode: Hashable
    ) -> Sequence[Tensor]:
        """Layers take other paths in another `mode`, so each mode gets a trial of its own."""
        mode = (mode, torch.is_grad_enabled())
        if mode not in self._flaws:
            self._flaws[mode] = _flaw(function, arguments)
        if (flaw := self._flaws[mode]) is None:
            try:
                return at_once(function, arguments)
            except RuntimeError as error:  # The function may take a new branch in a later round.
                flaw = _reason(error)
        # A mistake in the function or its batch is raised here, and is not held against vmap.
        results = in_turn(function, arguments)
        self._flaws[mode], self.flaw = flaw, self.flaw or flaw
        return results
