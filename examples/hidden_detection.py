"""Learn a game from its play: recover four checkpoints' detection probabilities with Adam.

A smuggler picks a route, and earns its reward unless an inspector who guards that route detects the
load. The rewards are known, and differ between two seasons. All that is observed is how often each
side picks each route in equilibrium.
"""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

import dmdtorch as dmd

HIDDEN = torch.tensor([0.9, 0.6, 0.75, 0.4], dtype=torch.float64)
REWARDS = torch.tensor([[1.5, 1.0, 1.2, 1.0], [1.0, 1.2, 1.1, 1.1]], dtype=torch.float64)
ROUTES = len(HIDDEN)


def earnings(x: Tensor, y: Tensor, own: dict[str, Tensor]) -> Tensor:
    """Each agent knows one route. The agents' mean is the smuggler's expected reward."""
    return ROUTES * own["reward"] * (own["route"] @ x) * (1 - own["detection"] * (own["route"] @ y))


def play(layer: dmd.nn.EquilibriumLayer, detection: Tensor) -> Tensor:
    """Both sides' mixed strategies in each season. The seasons are a batch of games."""
    routes = torch.eye(ROUTES, dtype=torch.float64).expand(len(REWARDS), -1, -1)
    data = {"route": routes, "reward": REWARDS, "detection": detection.expand_as(REWARDS)}
    return torch.cat(layer(data), 1)


def draw(guesses: Tensor, losses: list[float]) -> Figure:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for route, truth in enumerate(HIDDEN.tolist()):
        left.plot(guesses[:, route], color=f"C{route}", label=f"route {route}")
        left.axhline(truth, color=f"C{route}", linestyle=":")
    left.set(xlabel="step", ylabel="detection probability (dotted: the truth)", ylim=(0.2, 1))
    left.legend(ncols=2, loc="lower right")
    right.semilogy(losses)
    right.set(xlabel="step", ylabel="squared distance from the observed play")
    return figure


def main(steps: int = 36, folder: Path = Path("outputs/hidden_detection")) -> Tensor:
    routes = dmd.Simplex(ROUTES)
    layer = dmd.nn.EquilibriumLayer(earnings, routes, routes, maximize=True, batch=True)
    observed = play(layer, HIDDEN)
    guess = torch.full_like(HIDDEN, 0.7, requires_grad=True)
    optimizer = torch.optim.Adam([guess], lr=0.04, betas=(0.7, 0.99))
    guesses, losses = [], []
    with SummaryWriter(folder) as board:
        for step in range(steps):
            optimizer.zero_grad()
            loss = (play(layer, guess) - observed).square().sum()
            loss.backward()
            guesses.append(guess.detach().clone())
            losses.append(loss.item())
            optimizer.step()
            error = (guess / HIDDEN - 1).abs().max().item()
            board.add_scalar("loss", losses[-1], step)
            board.add_scalar("largest relative error", error, step)
    draw(torch.stack(guesses), losses).savefig(folder / "recovery.png")
    print(f"recovered {guess.detach().numpy().round(4)} for {HIDDEN.numpy()}, within {error:.2%}")
    print(f"See {folder / 'recovery.png'}, or run: tensorboard --logdir {folder}")
    return guess.detach()


if __name__ == "__main__":
    main()
