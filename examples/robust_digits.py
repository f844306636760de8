"""A small conv net learns scikit-learn's digits, robustly against the way they are scanned.

Most scans are clean, and a few are noisy, shifted or inverted. The plain model weighs these
conditions by how common they are. The robust one plays against a team that moves the weights, on a
simplex, to whichever condition is hardest. Each of four agents holds mostly its own digits.
"""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils.data import TensorDataset
from torch.utils.tensorboard import SummaryWriter

import dmdtorch as dmd

AGENTS = 4
CONDITIONS = {
    "clean": lambda images: images,
    "noisy": lambda images: (images + 0.2 * torch.randn_like(images)).clamp(0, 1),
    "shifted": lambda images: images.roll(2, -1),
    "inverted": lambda images: 1 - images,
}
FREQUENCIES = torch.tensor([0.997, 0.001, 0.001, 0.001])


def classifier() -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(1, 8, 3, padding=1, bias=False), nn.BatchNorm2d(8), nn.ReLU()),
        *(nn.Conv2d(8, 16, 3, stride=2, padding=1), nn.ReLU()),
        *(nn.Flatten(), nn.Dropout(0.1), nn.Linear(16 * 4 * 4, 10)),
    )


def loss(model: nn.Module, weights: Tensor, batch: list[Tensor]) -> Tensor:
    """One agent's U: the weighted loss, with a quarter of its batch under each condition."""
    images, labels = batch
    parts = zip(CONDITIONS.values(), images.chunk(len(CONDITIONS)), strict=True)
    logits = model(torch.cat([scan(part) for scan, part in parts]))
    return weights @ cross_entropy(logits, labels, reduction="none").view(len(weights), -1).mean(1)


@torch.no_grad()
def accuracies(model: nn.Module, images: Tensor, labels: Tensor) -> dict[str, float]:
    return {
        name: (model(scan(images)).argmax(1) == labels).float().mean().item()
        for name, scan in CONDITIONS.items()
    }


def train(
    dataset: TensorDataset, held_out: list[Tensor], robust: bool, rounds: int, folder: Path
) -> tuple[dict[str, float], Tensor]:
    """The held-out accuracies of the agents' mean model, and the mean weights in each round."""
    weights = dmd.nn.GeometricParameter(FREQUENCIES, dmd.Simplex(4), requires_grad=robust)
    arena = dmd.nn.ModuleArena(classifier(), weights, loss, dmd.Network.ring(AGENTS))
    learner = torch.optim.Adam(arena.team1.parameters(), lr=0.01)
    adversary = dmd.optim.MirrorDescent(arena.team2.parameters(), lr=0.1)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(learner, rounds)
    loader = dmd.nn.AgentLoader(dataset, AGENTS, batch_size=32, skew=0.5, rounds=rounds)
    history = []
    with SummaryWriter(folder) as board:
        for k, batch in enumerate(loader):
            arena.zero_grad()
            arena.mix(k)
            arena(batch).backward()
            learner.step()
            adversary.step()
            scheduler.step()
            history.append(arena.team2.mean().detach())
            if (k + 1) % 50 == 0 or k + 1 == rounds:
                scores = accuracies(arena.team1.mean().eval(), *held_out)
                board.add_scalar("loss", arena.costs[0].mean(), k + 1)
                board.add_scalar("disagreement", arena.team1.disagreement(), k + 1)
                for (name, score), weight in zip(scores.items(), history[-1], strict=True):
                    board.add_scalar(f"accuracy/{name}", score, k + 1)
                    board.add_scalar(f"weight/{name}", weight, k + 1)
    return scores, torch.stack(history)


def draw(scores: dict[str, dict[str, float]], weights: Tensor, image: Tensor) -> Figure:
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    grid = figure.add_gridspec(1, 3, width_ratios=(3, 4, 4))
    scans, bars, curves = (figure.add_subfigure(grid[column]) for column in range(3))
    for axes, (name, scan) in zip(scans.subplots(2, 2).flat, CONDITIONS.items(), strict=True):
        axes.imshow(scan(image)[0].numpy(), cmap="gray_r", vmin=0, vmax=1)
        axes.set(title=name, xticks=[], yticks=[])
    axes, places = bars.subplots(), torch.arange(len(CONDITIONS)).numpy()
    for shift, shade, (name, row) in zip((-0.2, 0.2), ("0.7", "0.2"), scores.items(), strict=True):
        drawn = axes.bar(places + shift, list(row.values()), 0.4, color=shade, label=name)
        axes.bar_label(drawn, fmt="%.2f", size=8)
    axes.set_xticks(places.tolist(), list(CONDITIONS))
    axes.set(ylabel="held-out accuracy", ylim=(0, 1.2))
    axes.legend(ncols=2, loc="upper center")
    axes = curves.subplots()
    axes.plot(weights.numpy(), label=list(CONDITIONS))
    axes.set(xlabel="round", ylabel="the adversary's weight")
    axes.legend(ncols=2)
    return figure


def main(
    rounds: int = 1000, folder: Path = Path("outputs/robust_digits"), seed: int = 0
) -> dict[str, dict[str, float]]:
    torch.manual_seed(seed)
    digits = load_digits()
    order = torch.randperm(len(digits.target))
    images = torch.tensor(digits.images, dtype=torch.float32)[order, None] / 16
    labels = torch.tensor(digits.target)[order]
    dataset, held_out = TensorDataset(images[400:], labels[400:]), [images[:400], labels[:400]]
    scores = {}
    for name in ("plain", "robust"):
        scores[name], weights = train(dataset, held_out, name == "robust", rounds, folder / name)
        print(f"{name}:", ", ".join(f"{key} {score:.1%}" for key, score in scores[name].items()))
    draw(scores, weights, images[0]).savefig(folder / "conditions.png")
    print(f"See {folder / 'conditions.png'}, or run: tensorboard --logdir {folder}")
    return scores


if __name__ == "__main__":
    main()
