"""Kuhn and Leduc poker in sequence form, against HiGHS on their linear programmes."""

import functools
import itertools
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import dmdtorch as dmd
from benchmarks import timing


class Rules(NamedTuple):
    """Each player antes 1 and gets a card. Before every round but the first, a card is shown.

    Attributes:
        bets: for each round, the size of a bet.
        raises: the most bets and raises in one round.
    """

    ranks: int
    suits: int
    bets: tuple[int, ...]
    raises: int


KUHN, LEDUC = Rules(3, 1, (1,), 1), Rules(3, 2, (2, 4), 2)


class SequenceForm(NamedTuple):
    """Player 1 wins xᵀAy, where Ex = Fy = (1, 0, …) and x, y ≥ 0."""

    A: sparse.csr_array
    E: sparse.csr_array
    F: sparse.csr_array


def _matrix(entries: dict, shape: tuple[int, int] | None = None) -> sparse.csr_array:
    matrix = sparse.csr_array((list(entries.values()), tuple(zip(*entries, strict=True))), shape)
    matrix.eliminate_zeros()
    return matrix


def sequence_form(rules: Rules) -> SequenceForm:
    """A variable is the chance that a player makes all its own moves up to one of them."""
    deals = list(itertools.permutations(range(rules.ranks * rules.suits), 1 + len(rules.bets)))
    # For each player, the numbers of what it may know at a turn and of its sequences of moves.
    turns: list[dict] = [{}, {}]
    sequences: list[dict] = [{(): 0}, {(): 0}]
    rows, wins = [{(0, 0): 1.0}, {(0, 0): 1.0}], defaultdict(int)

    def play(cards: tuple, past: tuple[str, ...], stakes: list[int], last: list[int]) -> None:
        moves, player = past[-1], len(past[-1]) % 2
        if moves.endswith("f"):
            wins[tuple(last)] += stakes[1] if player == 0 else -stakes[0]
        elif len(moves) < 2 or moves.endswith("b"):
            known = cards[player], cards[2 : 1 + len(past)], past
            row = turns[player].setdefault(known, 1 + len(turns[player]))
            rows[player][row, last[player]] = -1.0
            allowed = "f" * moves.endswith("b") + "c" + "b" * (moves.count("b") < rules.raises)
            for move in allowed:
                own, paid = list(last), list(stakes)
                own[player] = sequences[player].setdefault((known, move), len(sequences[player]))
                rows[player][row, own[player]] = 1.0
                if move != "f":
                    paid[player] = max(stakes) + (move == "b") * rules.bets[len(past) - 1]
                play(cards, (*past[:-1], moves + move), paid, own)
        elif len(past) < len(rules.bets):
            play(cards, (*past, ""), stakes, last)
        else:
            ranks = [card // rules.suits for card in cards]
            first, second = ((ranks[2:].count(rank), rank) for rank in ranks[:2])
            wins[tuple(last)] += stakes[0] * ((first > second) - (first < second))

    for cards in deals:
        play(cards, ("",), [1, 1], [0, 0])
    payoffs = _matrix(wins, (len(sequences[0]), len(sequences[1]))) / len(deals)
    return SequenceForm(payoffs, *map(_matrix, rows))


def game(form: SequenceForm, convex: bool | None = None) -> dmd.Game:
    sets = (dmd.Polytope(A_eq=own, b_eq=np.eye(1, own.shape[0])[0], low=0) for own in form[1:])
    return dmd.Game(
        lambda x, y, own: x @ (own["A"] @ y), *sets, [{"A": form.A}], maximize=True, convex=convex
    )


def highs(form: SequenceForm) -> float:
    """The most that player 1 can secure: the largest v₀ with Fᵀv ≤ Aᵀx."""
    (A, E, F), (size, rivals) = form, form.A.shape
    found = linprog(
        -np.eye(1, size + F.shape[0], size)[0],
        sparse.hstack([-A.T, F.T]),
        np.zeros(rivals),
        sparse.hstack([E, sparse.csr_array((E.shape[0], F.shape[0]))]),
        np.eye(1, E.shape[0])[0],
        [(0, None)] * size + [(None, None)] * F.shape[0],
    )
    return -found.fun


def _row(name: str, rules: Rules, repeats: int) -> list[str]:
    form, results = sequence_form(rules), {}

    def ours(convex: bool | None) -> None:
        results[convex] = dmd.solve(game(form, convex), tol=1e-6)

    solvers = {
        "solve": functools.partial(ours, None),
        "declared": functools.partial(ours, True),
        "highs": functools.partial(highs, form),
    }
    timed = {name: functools.partial(timing.seconds, own) for name, own in solvers.items()}
    times, value = timing.interleaved(timed, repeats), highs(form)
    for result in results.values():
        if result.gap_kind != "certificate" or not abs(result.value - value) <= 1e-6 >= result.gap:
            raise RuntimeError(f"{name}: {result.value} with a gap of {result.gap}, not {value}")
    result = results[None]
    ratios = [f"{timing.ratio(times, own, 'highs'):.2g}×" for own in ("solve", "declared")]
    found = [f"{result.value:.9f}", f"{result.gap:.0e}", f"{result.steps}"]
    durations = map(timing.duration, times.values())
    return [name, f"{sum(form.A.shape):,}", *found, *durations, ", ".join(ratios)]


def main() -> None:
    dmd.solve(game(sequence_form(KUHN)))
    larger = [("Leduc", LEDUC, 7), ("Leduc with 6 ranks", LEDUC._replace(ranks=6), 3)]
    header = ["game", "variables", "value", "gap", "steps", "`solve`", "with `convex=True`"]
    rows = (_row(*own) for own in [("Kuhn", KUHN, 7), *timing.sized(larger, [])])
    timing.table("Poker", [*header, "HiGHS", "our times over HiGHS's"], rows)
