"""Things that go wrong in a real network, each a pure function of the seed and the round."""

import functools
import operator
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from dmdtorch import arguments
from dmdtorch.draws import Draws
from dmdtorch.errors import InputError

__all__ = ["Drop", "Fault", "Noise", "Quantize", "Sleep", "Stale", "combine"]


@dataclass(frozen=True)
class Fault:
    """A fault overrides one or more of these hooks. `draws` is keyed by seed, team and round."""

    def link_up(self, draws: Draws, receivers: Tensor, senders: Tensor) -> Tensor | None:
        """Which links within the team work. The sender keeps the weight of those that do not."""
        return None

    def awake(self, draws: Draws, agents: Tensor) -> Tensor | None:
        """Which agents take a step."""
        return None

    def hears_rival(self, draws: Draws, agents: Tensor) -> Tensor | None:
        """Which agents get news of the rival. The others reuse their last."""
        return None

    def message(self, rows: Tensor) -> Tensor:
        """What is sent in place of `rows`."""
        return rows

    def gradient(self, draws: Draws, agents: Tensor, gradient: Tensor) -> Tensor:
        """What the agents see in place of `gradient`."""
        return gradient

    @property
    def symmetric(self) -> bool:
        """Whether `link_up` fails both directions of a link together."""
        return True


@dataclass(frozen=True)
class Drop(Fault):
    """Each link within a team is down with this chance; with `one_way`, each direction apart."""

    chance: float
    one_way: bool = False

    def __post_init__(self) -> None:
        arguments.chance("faults.drop", self.chance)
        arguments.flag("faults.one_way", self.one_way)

    def link_up(self, draws: Draws, receivers: Tensor, senders: Tensor) -> Tensor:
        if not self.one_way:
            receivers, senders = receivers.minimum(senders), receivers.maximum(senders)
        return ~draws.fold("drop", receivers, senders).happens(self.chance)

    @property
    def symmetric(self) -> bool:
        return not self.one_way


@dataclass(frozen=True)
class Sleep(Fault):
    """Each agent sleeps through a round with this chance: it neither gossips nor moves."""

    chance: float

    def __post_init__(self) -> None:
        arguments.chance("faults.sleep", self.chance)

    def awake(self, draws: Draws, agents: Tensor) -> Tensor:
        return ~draws.fold("sleep", agents).happens(self.chance)

    def link_up(self, draws: Draws, receivers: Tensor, senders: Tensor) -> Tensor:
        return self.awake(draws, receivers) & self.awake(draws, senders)


@dataclass(frozen=True)
class Stale(Fault):
    """With this chance an agent misses the rival's message and uses the last that reached it."""

    chance: float

    def __post_init__(self) -> None:
        arguments.chance("faults.stale", self.chance)

    def hears_rival(self, draws: Draws, agents: Tensor) -> Tensor:
        return ~draws.fold("stale", agents).happens(self.chance)


@dataclass(frozen=True)
class Noise(Fault):
    """Independent Gaussian noise with this standard deviation on each gradient entry."""

    std: float

    def __post_init__(self) -> None:
        arguments.positive("faults.noise", self.std, or_zero=True)

    def gradient(self, draws: Draws, agents: Tensor, gradient: Tensor) -> Tensor:
        entries = torch.arange(gradient.shape[1:].numel(), device=gradient.device)
        noise = draws.fold("noise", agents[:, None], entries).normal(gradient.dtype)
        return gradient + self.std * noise.view(gradient.shape)


@dataclass(frozen=True)
class Quantize(Fault):
    """Each message is rounded to signed integers of `bits` bits, times one scale."""

    bits: int

    def __post_init__(self) -> None:
        if arguments.count("faults.bits", self.bits, least=2) > 52:
            raise InputError(f"faults.bits must be at most 52, not {self.bits}.")

    def message(self, rows: Tensor) -> Tensor:
        largest = rows.abs().amax(tuple(range(1, rows.ndim)), keepdim=True)
        unit = (largest / (2 ** (self.bits - 1) - 1)).clamp_min(torch.finfo(rows.dtype).tiny)
        return (rows / unit).round() * unit


def combine(
    drop: float = 0,
    one_way: bool = False,
    sleep: float = 0,
    stale: float = 0,
    noise: float = 0,
    bits: int | None = None,
) -> tuple[Fault, ...]:
    """The faults that are switched on, for `train(faults=...)`.

    >>> combine(drop=0.3, bits=8)
    (Drop(chance=0.3, one_way=False), Quantize(bits=8))
    """
    levels = [(Drop(drop, one_way), drop), (Sleep(sleep), sleep), (Stale(stale), stale)]
    active: list[Fault] = [fault for fault, level in [*levels, (Noise(noise), noise)] if level]
    return tuple(active if bits is None else [*active, Quantize(bits)])


def listed(given: object) -> tuple[Fault, ...]:
    """One fault, or several, as a tuple."""
    faults = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not all(isinstance(fault, Fault) for fault in faults):
        raise InputError(f"faults must be objects such as {Drop(0.3)}, not {given!r}.")
    return faults


class Faults:
    """Several faults acting as one."""

    def __init__(self, faults: Iterable[Fault] = ()) -> None:
        self.faults = tuple(faults)

    def uses(self, hook: str) -> bool:
        return any(getattr(type(f), hook) is not getattr(Fault, hook) for f in self.faults)

    def mask(self, hook: str, draws: Draws, *agents: Tensor) -> Tensor | None:
        """Where every fault's `hook` holds; None if no fault has a say."""
        masks = [m for f in self.faults if (m := getattr(f, hook)(draws, *agents)) is not None]
        return functools.reduce(operator.and_, masks) if masks else None

    def message(self, rows: Tensor) -> Tensor:
        for fault in self.faults:
            rows = fault.message(rows)
        return rows

    def gradient(self, draws: Draws, agents: Tensor, gradient: Tensor) -> Tensor:
        for fault in self.faults:
            gradient = fault.gradient(draws, agents, gradient)
        return gradient
