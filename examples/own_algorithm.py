"""Extragradient from public names alone. It runs on every engine, under faults, and resumes."""

import dmdtorch as dmd
from dmdtorch.algorithms import Algorithm, Pair, Teams


class MyExtragradient(Algorithm):
    mirror, schedule = "euclidean", "constant"

    def play(self, state: dict[str, Pair], teams: Teams) -> dict[str, Pair]:
        x = state["estimate"]
        v = teams.mix(x)
        z = teams.step(v, teams.gradient(v, teams.hear(x)))
        return {"estimate": teams.step(v, teams.gradient(z, teams.hear(z)))}


if __name__ == "__main__":
    game = dmd.games.matrix([[1, 2], [3, 1]], maximize=False)
    result = dmd.train(game, dmd.Network.ring(4), algorithm=MyExtragradient(), lr=0.3, steps=500)
    print(f"value {result.value:.9f}, gap {result.gap:.1e}, cost {result.cost}")
