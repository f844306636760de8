"""A GAN on a ring of eight Gaussians, of which each of four agents sees only two.

With gossip every agent's generator covers all eight modes. Alone, each covers at most its own.
"""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

import dmdtorch as dmd
from dmdtorch.games.gan import CENTRES, MODES, modes_covered, samples

AGENTS = 4


def train(game: dmd.ModuleGame, gossip: bool, rounds: int, folder: Path) -> list[Tensor]:
    arena = dmd.nn.ModuleArena(*game.players, game.loss, dmd.Network.ring(AGENTS))
    teams = zip(game.optimizers, (arena.team1, arena.team2), strict=True)
    optimizers = [make(team.parameters()) for make, team in teams if make]  # Adam, and SGD
    schedulers = [torch.optim.lr_scheduler.CosineAnnealingLR(own, rounds) for own in optimizers]
    loader = dmd.nn.AgentLoader(game.data[0], AGENTS, batch_size=64, skew=1.0, rounds=rounds)
    with SummaryWriter(folder) as board:
        for k, batch in enumerate(loader):
            arena.zero_grad()
            if gossip:
                arena.mix(k)
            else:
                arena.hear(k)  # Each generator meets its own critic, and no one else.
            arena(batch).backward()
            for optimizer, scheduler in zip(optimizers, schedulers, strict=True):
                optimizer.step()
                scheduler.step()
            if (k + 1) % 100 == 0 or k + 1 == rounds:
                board.add_scalar("cost/generator", arena.costs[0].mean(), k + 1)
                board.add_scalar("cost/critic", arena.costs[1].mean(), k + 1)
                board.add_scalar("disagreement", arena.team1.disagreement(), k + 1)
                modes = [modes_covered(samples(generator)) for generator in arena.team1]
                board.add_scalar("fewest modes", min(modes), k + 1)
    return [samples(generator) for generator in arena.team1]


def draw(found: dict[str, list[Tensor]], points: Tensor, labels: Tensor) -> Figure:
    figure = Figure(figsize=(10, 6), layout="constrained")
    grid = figure.subplots(2, AGENTS, sharex=True, sharey=True)
    for row, (name, team) in zip(grid, found.items(), strict=True):
        for agent, (axes, fake) in enumerate(zip(row, team, strict=True)):
            own = labels * AGENTS // MODES == agent
            axes.scatter(*points[~own].T, s=6, color="0.85", label="the others' data")
            axes.scatter(*points[own].T, s=6, color="tab:orange", label="the agent's own data")
            axes.scatter(*fake.T, s=1, color="tab:blue", label="its generator's samples")
            axes.scatter(*CENTRES.T, s=20, color="k", marker="+", label="the modes")
            axes.set(xlim=(-3, 3), ylim=(-3, 3), aspect="equal")
            axes.set_title(f"{name}, agent {agent}: {modes_covered(fake)} modes", size=10)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def main(
    rounds: int = 2000, folder: Path = Path("outputs/gan"), seed: int = 0
) -> dict[str, list[int]]:
    torch.manual_seed(seed)
    game = dmd.games.gan(seed=seed)
    found = {
        name: train(game, gossip, rounds, folder / name)
        for name, gossip in (("gossip", True), ("isolated", False))
    }
    draw(found, *game.data[0].tensors).savefig(folder / "samples.png")
    covered = {name: [modes_covered(fake) for fake in team] for name, team in found.items()}
    for name, counts in covered.items():
        print(f"{name}: the agents' generators cover {counts} of {MODES} modes")
    print(f"See {folder / 'samples.png'}, or run: tensorboard --logdir {folder}")
    return covered


if __name__ == "__main__":
    main()
