"""Read two-player games in Gambit's .nfg format."""

import re
from typing import Any

import numpy as np

from dmdtorch.io.readers.cells import parse_numbers, strings
from dmdtorch.io.readers.names import distinct
from dmdtorch.io.readers.source import Source
from dmdtorch.io.readers.tokens import Tokens

# Commas between an outcome's payoffs are optional, so they count as white space.
_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*+"|[{}"]|[^\s{}",]+', re.DOTALL)
_NAME = '(?s)".*"', "a name in double quotes"
_COUNT = "0*[1-9][0-9]{0,17}", "a positive number of strategies"


def parse_nfg(source: Source, text: str) -> tuple[np.ndarray, Any, Any]:
    """Both players' payoffs `[m1, m2, 2]`, and their strategies' names if the file has them."""
    tokens = Tokens(source, text, _TOKEN)
    for expected in (("NFG",), ("1",), ("R|D",), _NAME):
        tokens.expect(*expected)
    if (players := len(_names(tokens))) != 2:
        raise source.error(f"the game has {players} players. Give a two-player game.")
    tokens.expect("{")
    sides = [_names(tokens) if tokens.next == "{" else int(tokens.expect(*_COUNT)) for _ in "12"]
    tokens.expect("}")
    m1, m2 = (side if isinstance(side, int) else len(side) for side in sides)
    source.limit(m1 * m2, unit="strategy pairs")
    if tokens.next.startswith('"'):
        tokens.take()
    if tokens.next == "{":
        tokens.take()
        outcomes = [np.zeros(2)]  # Outcome 0 is Gambit's null outcome, which pays nothing.
        while tokens.next != "}":
            tokens.expect("{")
            tokens.expect(*_NAME)
            outcomes.append(_numbers(tokens, "}", 2, f"payoffs on line {tokens.line}"))
        tokens.take()
        chosen = _numbers(tokens, "", m1 * m2, f"outcome numbers ({m1} x {m2})")
        for wrong in np.setdiff1d(chosen, range(len(outcomes)))[:1]:
            raise source.error(f"{wrong:g} is no outcome number from 0 to {len(outcomes) - 1}.")
        pairs = np.array(outcomes)[chosen.astype(int)]
    else:
        pairs = _numbers(tokens, "", 2 * m1 * m2, f"payoffs (two for each of {m1} x {m2})")
    rows, columns = (None if isinstance(side, int) else side for side in sides)
    # Player 1's strategy varies fastest.
    return pairs.reshape(m2, m1, 2).transpose(1, 0, 2), rows, columns


def _names(tokens: Tokens) -> tuple[str, ...]:
    tokens.expect("{")
    names: list[str] = []
    while tokens.next != "}" or not names:
        name = re.sub(r'\\(["\\])', r"\1", tokens.expect(*_NAME)[1:-1]).strip()
        names.append(name or str(len(names) + 1))
    tokens.take()
    return distinct(names)


def _numbers(tokens: Tokens, end: str, count: int, what: str) -> np.ndarray:
    texts = []
    while tokens.next != end:
        texts.append(tokens.expect(r"[-+−]?[\d.]+([eE][-+]?\d+|/\d+)?", "a finite number"))
    tokens.take()
    values = parse_numbers(strings(texts))
    if (found := np.isfinite(values).sum()) != count or len(values) != count:
        raise tokens.source.error(f"expected {count} {what}, found {found}. Export the game again.")
    return values
