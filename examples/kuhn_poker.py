"""Kuhn poker in sequence form, which turns a game with hidden cards into a bilinear one.

Both players ante 1 and get one of three cards. The first checks or bets 1, and so may the second
after a check. A bet is folded to or called. A variable is the chance that a player, holding one
card, makes a whole sequence of its own moves, so the strategies are a polytope.

    python examples/kuhn_poker.py    # writes kuhn_poker.png
"""

import itertools

import numpy as np
from matplotlib.figure import Figure
from scipy import sparse
from torch import Tensor

import dmdtorch as dmd

CARDS = ("jack", "queen", "king")
# For each player's turns, the move of its own that led there, and the two that it may make.
TURNS = (
    {"at first": (None, "check", "bet"), "facing a bet": ("check", "fold", "call")},
    {"after a check": (None, "check", "bet"), "facing a bet": (None, "fold", "call")},
)
# Both players' last moves: what the first wins with the higher card, and with the lower.
ENDINGS = {
    ("check", "check"): (1, -1),
    ("fold", "bet"): (-1, -1),
    ("call", "bet"): (2, -2),
    ("bet", "fold"): (1, 1),
    ("bet", "call"): (2, -2),
}
SIZE = 1 + 4 * len(CARDS)


def sequence(card: int, last_move: str | None) -> int:
    """Its variable. The first belongs to the empty sequence, and is 1."""
    return 1 + 4 * card + ("check", "bet", "fold", "call").index(last_move) if last_move else 0


def strategies(player: int) -> dmd.Polytope:
    """At each turn, the chances of the two moves add up to that of getting there."""
    turns = list(itertools.product(range(len(CARDS)), TURNS[player].values()))
    rows = sparse.lil_array((1 + len(turns), SIZE))
    rows[0, 0] = 1
    for row, (card, moves) in enumerate(turns, 1):
        rows[row, [sequence(card, move) for move in moves]] = -1, 1, 1
    return dmd.Polytope(A_eq=rows, b_eq=[1] + [0] * len(turns), low=0)


def payoffs() -> sparse.lil_array:
    deals, wins = list(itertools.permutations(range(len(CARDS)), 2)), sparse.lil_array((SIZE, SIZE))
    for (own, other), (moves, won) in itertools.product(deals, ENDINGS.items()):
        wins[sequence(own, moves[0]), sequence(other, moves[1])] = won[own < other] / len(deals)
    return wins


def winnings(x: Tensor, y: Tensor, own: dict) -> Tensor:
    return x @ (own["A"] @ y)


def boldness(player: int, plan: Tensor) -> dict[str, list[float]]:
    """For each turn and card, the chance of a bet or a call; NaN if the turn never comes."""
    return {
        f"{bold}s {turn}": [
            float(plan[sequence(card, bold)] / plan[sequence(card, before)])
            for card in range(len(CARDS))
        ]
        for turn, (before, _, bold) in TURNS[player].items()
    }


def plot(x: Tensor, y: Tensor) -> Figure:
    figure = Figure(figsize=(8, 3.5), layout="constrained")
    places = np.arange(len(CARDS))
    for player, axes in enumerate(figure.subplots(1, 2, sharey=True)):
        chances = boldness(player, (x, y)[player])
        for shift, (label, heights) in zip((-0.2, 0.2), chances.items(), strict=True):
            axes.bar_label(axes.bar(places + shift, heights, 0.4, label=label), fmt="%.2f")
        axes.set_xticks(places, CARDS)
        axes.set(title=f"player {player + 1}", ylabel="chance", ylim=(0, 1.1))
        axes.label_outer()
        axes.legend(loc="upper left")
    return figure


def main(picture: str = "kuhn_poker.png") -> dmd.Result:
    game = dmd.Game(winnings, strategies(0), strategies(1), [{"A": payoffs()}], maximize=True)
    result = dmd.solve(game, tol=1e-9)
    print(f"The first player wins {result.value:.9f} a hand, to within {result.gap:.0e}.")
    plot(result.x, result.y).savefig(picture)
    return result


if __name__ == "__main__":
    main()
