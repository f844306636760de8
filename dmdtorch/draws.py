"""Random numbers that are a pure function of (seed, purpose, round, agent, ...).

A generator's stream depends on who drew before. A hash does not, so block length, engine, number
of ranks and resuming change no draw, and a checkpoint's whole random state is the seed.
"""

import contextlib
import math
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

Index = int | Tensor
"""A round or a slot: an int in the eager loop, a 0-d tensor while a round is traced."""

_MASK = 2**32 - 1


def _scramble(word: Any) -> Any:
    # A bijection on 32 bits. The multipliers are below 2**31, so int64 never overflows.
    word = ((word ^ (word >> 16)) * 0x21F0AAAD) & _MASK
    word = ((word ^ (word >> 15)) * 0x735A2D97) & _MASK
    return word ^ (word >> 15)


@dataclass(frozen=True)
class Draws:
    """A 32-bit key, or a tensor of them. Each key gives one random number.

    >>> coins = Draws.seeded(0).fold("coin", torch.arange(10_000)).below(2)
    >>> round(coins.sum().item() / 10_000, 1)
    0.5
    """

    key: Any

    @classmethod
    def seeded(cls, seed: int) -> "Draws":
        return cls(0).fold(seed & _MASK, (seed >> 32) & _MASK)

    def fold(self, *labels: Index | str) -> "Draws":
        """Derive independent keys, one for each value of the labels (which broadcast)."""
        key = self.key
        for label in labels:
            if isinstance(label, str):
                label = zlib.crc32(label.encode())
            elif isinstance(label, Tensor):
                label = label.long()
                # As a tensor the key stays out of the compiled source, which all seeds then share.
                key = torch.as_tensor(key, device=label.device)
            key = _scramble(((key + 0x9E3779B9) ^ label) & _MASK)
        return Draws(key)

    def below(self, bound: int) -> Any:
        """Uniform on 0 … bound − 1."""
        return (self.key * bound) >> 32

    def happens(self, probability: float) -> Tensor:
        """True with the given probability."""
        return self.key < int(probability * 2**32)

    def normal(self, dtype: torch.dtype) -> Tensor:
        """Standard normal, by the Box–Muller transform."""
        radius, angle = ((keys.key.to(dtype) + 0.5) / 2**32 for keys in (self, self.fold(1)))
        return (-2 * radius.log()).sqrt() * (2 * math.pi * angle).cos()


def torch_generators(device: torch.device) -> list[torch.Generator]:
    """The global generators of the CPU and of `device`, from which dropout and `randn` draw."""
    if device.type in ("cpu", "meta"):
        return [torch.default_generator]
    backend = torch.get_device_module(device)
    if device.type == "mps":
        return [torch.default_generator, backend._get_default_mps_generator()]
    backend.init()
    index = backend.current_device() if device.index is None else device.index
    return [torch.default_generator, backend.default_generators[index]]


@contextlib.contextmanager
def seeded_torch(key: int, device: torch.device) -> Iterator[None]:
    """A block in which those generators start from `key`. Afterwards they are as before."""
    before = [(generator, generator.get_state()) for generator in torch_generators(device)]
    try:
        for generator, _ in before:
            generator.manual_seed(key)
        yield
    finally:
        for generator, state in before:
            generator.set_state(state)
