"""Index expressions, kept affine where they can be so that the C++ compiler vectorises them."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Ix:
    """offset + Σ factor·term, where each term is C++ text with a value in 0 … size − 1."""

    terms: tuple[tuple[str, int, int], ...] = ()
    offset: int = 0

    @classmethod
    def of(cls, text: str, size: int) -> "Ix":
        return cls(((text, 1, size),) if size > 1 else ())

    @property
    def largest(self) -> int:
        return self.offset + sum(max(0, factor) * (size - 1) for _, factor, size in self.terms)

    def __add__(self, other: "Ix | int") -> "Ix":
        other = Ix((), other) if isinstance(other, int) else other
        return Ix(self.terms + other.terms, self.offset + other.offset)

    def __mul__(self, scale: int) -> "Ix":
        terms = tuple((text, factor * scale, size) for text, factor, size in self.terms if scale)
        return Ix(terms, self.offset * scale)

    def __divmod__(self, divisor: int) -> tuple["Ix", "Ix"]:
        carry, rest = divmod(self.offset, divisor)
        high = Ix(tuple((t, f // divisor, n) for t, f, n in self.terms if f % divisor == 0), carry)
        low = Ix(tuple(term for term in self.terms if term[1] % divisor), rest)
        if low.largest < divisor:
            return high, low
        quotient = Ix.of(f"(({low}) / {divisor})", low.largest // divisor + 1)
        return high + quotient, Ix.of(f"(({low}) % {divisor})", divisor)

    def __str__(self) -> str:
        parts = [text if factor == 1 else f"{factor} * {text}" for text, factor, _ in self.terms]
        return " + ".join([*parts, *([str(self.offset)] if self.offset or not parts else [])])


def flatten(index: Sequence[Ix], shape: Sequence[int]) -> Ix:
    """The position of `index` in a row-major array."""
    position = Ix()
    for part, size in zip(index, shape, strict=True):
        position = position * size + part
    return position


def unflatten(position: Ix, shape: Sequence[int]) -> list[Ix]:
    """The inverse of `flatten`."""
    index = []
    for axis in reversed(range(len(shape))):
        if shape[axis] == 1:
            index.append(Ix())
        elif all(size == 1 for size in shape[:axis]):
            index.append(position)
        else:
            position, part = divmod(position, shape[axis])
            index.append(part)
    return index[::-1]
