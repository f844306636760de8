"""Read two-player constant-sum games in Gambit's .nfg format."""

import re

import numpy as np
from numpy.typing import NDArray

from dmdtorch.errors import InputError
from dmdtorch.io.readers import limits
from dmdtorch.io.readers.names import distinct
from dmdtorch.io.readers.numerals import parse_number
from dmdtorch.io.readers.tokens import Tokens

Names = tuple[str, ...] | None

# Commas between an outcome's payoffs are optional, so they count as white space.
_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*+"|[{}"]|[^\s{}",]+', re.DOTALL)
# Relative to the largest payoff: enough for float rounding, too little to hide a different game.
_SUM_TOLERANCE = 1e-9


def parse_nfg(source: str, text: str) -> tuple[NDArray[np.float64], Names, Names]:
    """Player 1's payoff matrix, and both players' strategy names if the file has them."""
    tokens = Tokens(source, text, _TOKEN)
    tokens.expect("NFG")
    tokens.expect("1")
    if tokens.next not in ("R", "D"):
        raise tokens.unexpected("'R' or 'D'")
    tokens.take()
    _string(tokens)
    players = len(_strings(tokens))
    if players != 2:
        raise InputError(f"{source}: the game has {players} players. Give a two-player game.")
    tokens.expect("{")
    (m1, row_names), (m2, column_names) = _strategies(tokens), _strategies(tokens)
    tokens.expect("}")
    limits.check_size(source, m1 * m2, limits.TABLE_CELLS, "strategy pairs")
    if tokens.next.startswith('"'):
        tokens.take()
    pairs = _outcome_form(tokens, m1, m2) if tokens.next == "{" else _payoff_form(tokens, m1, m2)
    # Player 1's strategy varies fastest.
    payoffs = pairs.reshape(m2, m1, 2).transpose(1, 0, 2)
    _check_constant_sum(source, payoffs)
    return np.ascontiguousarray(payoffs[..., 0]), row_names, column_names


def _string(tokens: Tokens) -> str:
    if not tokens.next.startswith('"'):
        raise tokens.unexpected("a name in double quotes")
    return re.sub(r'\\(["\\])', r"\1", tokens.take()[1:-1]).strip()


def _strings(tokens: Tokens) -> list[str]:
    tokens.expect("{")
    names = []
    while tokens.next != "}":
        names.append(_string(tokens))
    tokens.take()
    return names


def _number(tokens: Tokens) -> float:
    value = parse_number(tokens.next)
    if value is None:
        raise tokens.unexpected("a finite number")
    tokens.take()
    return value


def _integer(tokens: Tokens, allowed: range, wanted: str) -> int:
    if not re.fullmatch("[0-9]{1,18}", tokens.next) or int(tokens.next) not in allowed:
        raise tokens.unexpected(wanted)
    return int(tokens.take())


def _strategies(tokens: Tokens) -> tuple[int, Names]:
    if tokens.next != "{":
        return _integer(tokens, range(1, 10**18), "a positive number of strategies"), None
    names = [name or str(i) for i, name in enumerate(_strings(tokens), 1)]
    if not names:
        raise InputError(f"{tokens.source}: a player has no strategies. List at least one.")
    return len(names), distinct(names)


def _payoff_form(tokens: Tokens, m1: int, m2: int) -> NDArray[np.float64]:
    values = []
    while tokens.next:
        values.append(_number(tokens))
    _check_count(tokens, f"payoffs (two for each of {m1} x {m2})", 2 * m1 * m2, len(values))
    return np.array(values)


def _outcome_form(tokens: Tokens, m1: int, m2: int) -> NDArray[np.float64]:
    # Outcome 0 is Gambit's null outcome, which pays nothing.
    outcomes = [[0.0, 0.0]]
    tokens.expect("{")
    while tokens.next != "}":
        line = tokens.line
        tokens.expect("{")
        _string(tokens)
        outcomes.append([])
        while tokens.next != "}":
            outcomes[-1].append(_number(tokens))
        _check_count(tokens, f"payoffs in the outcome on line {line}", 2, len(outcomes[-1]))
        tokens.take()
    tokens.take()
    chosen = []
    wanted = f"an outcome number from 0 to {len(outcomes) - 1}"
    while tokens.next:
        chosen.append(_integer(tokens, range(len(outcomes)), wanted))
    _check_count(tokens, f"outcome numbers ({m1} x {m2})", m1 * m2, len(chosen))
    return np.array(outcomes)[chosen]


def _check_count(tokens: Tokens, what: str, expected: int, found: int) -> None:
    if found != expected:
        fix = "Add the missing ones" if found < expected else "Remove the extra ones"
        raise InputError(f"{tokens.source}: expected {expected} {what}, found {found}. {fix}.")


def _check_constant_sum(source: str, payoffs: NDArray[np.float64]) -> None:
    sums = payoffs.sum(axis=-1)
    excess = np.abs(sums - sums[0, 0])
    if excess.max() > _SUM_TOLERANCE * np.abs(payoffs).max():
        i, j = np.unravel_index(excess.argmax(), excess.shape)
        raise InputError(
            f"{source}: the game is not constant-sum: the payoffs add up to {sums[0, 0]:.12g} at "
            f"strategies (1, 1) but {sums[i, j]:.12g} at ({i + 1}, {j + 1}). Give a zero-sum or "
            "constant-sum game."
        )
