"""Compare, list and tell apart the names that files give to columns, nodes and strategies."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from dmdtorch.errors import InputError


def fold(name: str) -> str:
    """A name without case, spaces or punctuation, for comparing.

    >>> fold(" From_Node "), fold("%")
    ('fromnode', '%')
    """
    return re.sub(r"[\W_]+", "", name).casefold() or name.strip()


def quoted(text: str) -> str:
    """A piece of a file, short enough for a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listing(names: Sequence[str], most: int = 8) -> str:
    """The first few names, for a message."""
    shown = ", ".join(quoted(name) for name in names[:most])
    return f"{shown} and {len(names) - most} more" if len(names) > most else shown or "none"


def choices(wanted: str, names: Sequence[str]) -> str:
    """The sentence that follows "there is no such name"."""
    folded = {fold(name): name for name in names[:10_000]}
    close = difflib.get_close_matches(fold(wanted), folded, n=3, cutoff=0.7)
    if close:
        return f"Did you mean {listing([folded[key] for key in close])}?"
    return f"Choose from {listing(names)}."


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """Positions of a name: as written if it is there, else ignoring case and punctuation."""
    exact = [i for i, name in enumerate(names) if name == wanted.strip()]
    return exact or [i for i, name in enumerate(names) if fold(name) == fold(wanted)]


def distinct(names: Sequence[str], tags: Sequence[str] | None = None) -> tuple[str, ...]:
    """Tell repeated names apart by their tag, or by their position from 1.

    >>> distinct(["Oslo", "Bergen", "Oslo"])
    ('Oslo (1)', 'Bergen', 'Oslo (3)')
    """
    counts = Counter(names)
    taken = set(names)
    result = []
    for i, name in enumerate(names):
        if counts[name] > 1:
            while name in taken:
                name = f"{name} ({tags[i] if tags else i + 1})"
            taken.add(name)
        result.append(name)
    return tuple(result)


def check_spelling(source: str, names: Sequence[str], lines: Sequence[int]) -> None:
    """Refuse near twins such as Bern, BERN and "Bern.": to merge or to part them is a guess."""
    first: dict[str, tuple[str, int]] = {}
    for name, line in zip(names, lines, strict=True):
        key = unicodedata.normalize("NFKC", name).casefold().rstrip(".")
        other, other_line = first.setdefault(key, (name, line))
        # Single letters are symbols, where "a" and "A" do differ on purpose.
        if other != name and len(name) > 1:
            raise InputError(
                f"{source}, line {line}: {quoted(name)} is almost the same as "
                f"{quoted(other)} on line {other_line}. Spell them alike, or rename one."
            )
