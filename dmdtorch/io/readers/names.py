"""Compare, list and tell apart the names that files give to columns, nodes and strategies."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from dmdtorch.io.readers.source import Source


def fold(name: str) -> str:
    """A name without case, spaces or punctuation, for comparing."""
    return re.sub(r"[\W_]+", "", name).casefold() or name.strip()


def quoted(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listing(names: Sequence[str], most: int = 8) -> str:
    shown = ", ".join(quoted(name) for name in names[:most])
    return f"{shown} and {len(names) - most} more" if len(names) > most else shown or "none"


def choices(wanted: str, names: Sequence[str]) -> str:
    """The sentence that follows "there is no such name"."""
    folded = {fold(name): name for name in names[:10_000]}
    close = [folded[key] for key in difflib.get_close_matches(fold(wanted), folded, cutoff=0.7)]
    return f"Did you mean {listing(close)}?" if close else f"Choose from {listing(names)}."


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """Positions of a name: as written if it is there, else ignoring case and punctuation."""
    exact = [i for i, name in enumerate(names) if name == wanted.strip()]
    return exact or [i for i, name in enumerate(names) if fold(name) == fold(wanted)]


def distinct(names: Sequence[str], tags: Sequence[str] | None = None) -> tuple[str, ...]:
    """Tell repeated names apart by their tag, or by their position from 1, as in "Oslo (3)"."""
    counts, taken, result = Counter(names), set(names), []
    for i, name in enumerate(names):
        if counts[name] > 1:
            while name in taken:
                name = f"{name} ({tags[i] if tags else i + 1})"
            taken.add(name)
        result.append(name)
    return tuple(result)


def check_spelling(source: Source, names: Sequence[str], codes: Any, lines: Any) -> None:
    """Refuse near twins such as Bern, BERN and "Bern.": to merge or to part them is a guess."""
    first: dict[str, int] = {}
    for i, name in enumerate(names):
        twin = first.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), i)
        # Single letters are symbols, where "a" and "A" do differ on purpose.
        if twin != i and len(name) > 1:
            line, other = (lines[np.nonzero(codes == code)[0][0]] for code in (i, twin))
            cause = f"{quoted(name)} is almost the same as {quoted(names[twin])} on line {other}"
            raise source.error(f"{cause}. Spell them alike, or rename one.", line)


def is_counting(values: np.ndarray) -> bool:
    """Whether the numbers count up from 0 or 1, as an index does."""
    return len(values) > 0 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def span(values: np.ndarray) -> str:
    return f"from {values.min():.6g} to {values.max():.6g}"
