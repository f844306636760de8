"""A GAN on a ring of eight Gaussians, of which each of four agents sees only two.

With gossip every agent's generator covers all eight modes. Alone, each covers at most its own.
"""

import math
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn.functional import softplus
from torch.utils.data import TensorDataset
from torch.utils.tensorboard import SummaryWriter

import dmdtorch as dmd

AGENTS, MODES, SPREAD, LATENT = 4, 8, 0.1, 4
ANGLES = torch.arange(MODES) * 2 * math.pi / MODES
CENTRES = 2 * torch.stack([ANGLES.cos(), ANGLES.sin()], 1)


class Generator(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.ModuleList([nn.Linear(LATENT, 32), nn.Linear(32, 32), nn.Linear(32, 2)])
        for weight in (p for p in self.parameters() if p.ndim == 2):
            nn.init.kaiming_normal_(weight)  # A wide start, so that no mode is out of reach.

    def forward(self, noise: Tensor) -> Tensor:
        first, second, last = self.layers
        return 3 * (last(second(first(noise).tanh()).tanh()) / 3).tanh()


class Critic(nn.Module):
    """Linear in random Fourier features, which lets it tell the modes apart from the start."""

    def __init__(self) -> None:
        super().__init__()
        self.frequencies = nn.Buffer(1.5 * torch.randn(2, 32))
        self.head = nn.Linear(64, 1)

    def forward(self, points: Tensor) -> Tensor:
        phases = points @ self.frequencies
        return self.head(torch.cat([phases.cos(), phases.sin()], -1))


def loss(generator: nn.Module, critic: nn.Module, batch: list[Tensor]) -> tuple[Tensor, Tensor]:
    """One agent's non-saturating costs, on its own examples and its own fresh noise."""
    real = batch[0]
    fake = generator(torch.randn(len(real), LATENT))
    on_real, on_fake = critic(torch.cat([real, fake])).chunk(2)
    return softplus(-on_fake).mean(), softplus(on_fake).mean() + softplus(-on_real).mean()


@torch.no_grad()
def samples(arena: dmd.nn.ModuleArena) -> list[Tensor]:
    noise = torch.randn(1000, LATENT, generator=torch.Generator().manual_seed(0))
    return [generator(noise) for generator in arena.team1]


def modes_covered(points: Tensor) -> int:
    """How many modes have at least a third of their share of the points within 3σ."""
    shares = (torch.cdist(points, CENTRES) < 3 * SPREAD).float().mean(0)
    return int((shares > 1 / (3 * MODES)).sum())


def train(dataset: TensorDataset, gossip: bool, rounds: int, folder: Path) -> list[Tensor]:
    arena = dmd.nn.ModuleArena(Generator(), Critic(), loss, dmd.Network.ring(AGENTS))
    # The critics see very different data. Adam would scale each one's steps in its own way, so that
    # their mean would no longer follow the mean gradient.
    optimizers = [
        torch.optim.Adam(arena.team1.parameters(), lr=5e-3, betas=(0.5, 0.99)),
        torch.optim.SGD(arena.team2.parameters(), lr=0.15),
    ]
    schedulers = [torch.optim.lr_scheduler.CosineAnnealingLR(own, rounds) for own in optimizers]
    loader = dmd.nn.AgentLoader(dataset, AGENTS, batch_size=64, skew=1.0, rounds=rounds)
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
                board.add_scalar("fewest modes", min(map(modes_covered, samples(arena))), k + 1)
    return samples(arena)


def draw(found: dict[str, list[Tensor]], points: Tensor, labels: Tensor) -> Figure:
    figure = Figure(figsize=(10, 6), layout="constrained")
    grid = figure.subplots(2, AGENTS, sharex=True, sharey=True)
    for row, (name, team) in zip(grid, found.items(), strict=True):
        for agent, (axes, fake) in enumerate(zip(row, team, strict=True)):
            own = labels * AGENTS // MODES == agent
            axes.scatter(*points[~own].T, s=6, color="0.85", label="the others' data")
            axes.scatter(*points[own].T, s=6, color="tab:orange", label="the agent's own data")
            axes.scatter(*fake.T, s=1, color="tab:blue", label="its generator's samples")
            axes.set(xlim=(-3, 3), ylim=(-3, 3), aspect="equal")
            axes.set_title(f"{name}, agent {agent}: {modes_covered(fake)} modes", size=10)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def main(
    rounds: int = 2000, folder: Path = Path("outputs/gan"), seed: int = 0
) -> dict[str, list[int]]:
    torch.manual_seed(seed)
    labels = torch.arange(4096) % MODES
    points = CENTRES[labels] + SPREAD * torch.randn(len(labels), 2)
    dataset = TensorDataset(points, labels)
    found = {
        name: train(dataset, gossip, rounds, folder / name)
        for name, gossip in (("gossip", True), ("isolated", False))
    }
    draw(found, points, labels).savefig(folder / "samples.png")
    covered = {name: [modes_covered(fake) for fake in team] for name, team in found.items()}
    for name, counts in covered.items():
        print(f"{name}: the agents' generators cover {counts} of {MODES} modes")
    print(f"See {folder / 'samples.png'}, or run: tensorboard --logdir {folder}")
    return covered


if __name__ == "__main__":
    main()
