"""Calling a function of one agent for all of them: in one batch where that works, else in turn."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from dmdtorch.errors import first_line
from dmdtorch.problem.adapters import gradients

PerAgent = Callable[..., Any]
"""Takes nests of one agent's tensors, and returns a nest whose first tensor is its cost."""

_TRIAL_AGENTS = 2


def at_once(function: PerAgent, arguments: Sequence[Any]) -> Any:
    return torch.vmap(function, randomness="different")(*arguments)


def in_turn(function: PerAgent, arguments: Sequence[Any]) -> Any:
    # Indexing would have each agent's backward pass fill a gradient for the whole team.
    rows = {id(tensor): tensor.unbind() for tensor in tree_leaves(arguments)}
    results = [
        function(*tree_map(lambda tensor, agent=agent: rows[id(tensor)][agent], arguments))
        for agent in range(len(next(iter(rows.values()))))
    ]
    return tree_map(lambda *parts: torch.stack(parts), *results)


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


def _trial(method: Callable[..., Any], function: PerAgent, arguments: Any) -> list[Tensor]:
    """The first agents' results and gradients, each as one vector."""
    few = tree_map(
        lambda t: t[:_TRIAL_AGENTS].detach().clone().requires_grad_(t.requires_grad), arguments
    )
    results = tree_leaves(method(function, few))
    trained = [tensor for tensor in tree_leaves(few) if tensor.requires_grad]
    slopes = gradients(results[0].sum(), trained) if trained else []
    groups = (results[:1], results[1:], slopes)
    vectors = [[t.detach().flatten().to(results[0]) for t in group] for group in groups if group]
    return [torch.cat(vector).nan_to_num(0, 0, 0) for vector in vectors]


def batching_flaw(function: PerAgent, arguments: Sequence[Any]) -> str | None:
    """Why `at_once` cannot stand in for `in_turn`, if it cannot. A plain call's error is raised.

    Some layers fail only in the backward pass, and some of torch's losses give wrong values.
    """
    device = tree_leaves(arguments)[0].device
    with forked_generators(device):
        before = _random_state(device)
        expected = _trial(in_turn, function, arguments)
        random = not torch.equal(before, _random_state(device))
        try:
            with warnings.catch_warnings(action="ignore"):
                found = _trial(at_once, function, arguments)
        except Exception as error:
            return first_line(error).split(". ")[0].rstrip(".")
    for ours, theirs in zip(found, expected, strict=True):
        slack = torch.finfo(theirs.dtype).eps ** (1 / 3)
        if not random and (ours - theirs).norm() > slack * (theirs.norm() + slack**2):
            return "torch.vmap changes its result"
    return None
