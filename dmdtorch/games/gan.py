"""A GAN on a ring of eight Gaussians, of which each agent sees only a few."""

import functools
import math

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus
from torch.utils.data import TensorDataset

from dmdtorch import arguments
from dmdtorch.draws import seeded_torch
from dmdtorch.problem.modules.game import ModuleGame

MODES, SPREAD, LATENT = 8, 0.1, 4
_ANGLES = torch.arange(MODES) * 2 * math.pi / MODES
CENTRES = 2 * torch.stack([_ANGLES.cos(), _ANGLES.sin()], 1)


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
        self.frequencies = nn.Parameter(1.5 * torch.randn(2, 32), requires_grad=False)
        self.head = nn.Linear(64, 1)

    def forward(self, points: Tensor) -> Tensor:
        phases = points @ self.frequencies
        return self.head(torch.cat([phases.cos(), phases.sin()], -1))


def loss(generator: nn.Module, critic: nn.Module, batch: list[Tensor]) -> tuple[Tensor, Tensor]:
    """One agent's non-saturating costs, on its own examples and its own fresh noise."""
    real = batch[0]
    fake = generator(torch.randn(len(real), LATENT, dtype=real.dtype, device=real.device))
    on_real, on_fake = critic(torch.cat([real, fake])).chunk(2)
    return softplus(-on_fake).mean(), softplus(on_fake).mean() + softplus(-on_real).mean()


@torch.no_grad()
def samples(generator: nn.Module) -> Tensor:
    """A thousand points, always from the same noise."""
    noise = torch.randn(1000, LATENT, generator=torch.Generator().manual_seed(0))
    return generator(noise.to(next(generator.parameters())))


def modes_covered(points: Tensor) -> int:
    """How many modes have at least a third of their share of the points within 3σ."""
    shares = (torch.cdist(points, CENTRES.to(points)) < 3 * SPREAD).float().mean(0)
    return int((shares > 1 / (3 * MODES)).sum())


def _modes(generator: nn.Module, critic: nn.Module) -> int:
    return modes_covered(samples(generator))


def gan(
    examples: int = 4096,
    *,
    batch_size: int = 64,
    skew: float = 1.0,
    agents: int | tuple[int, int] | None = None,
    seed: int = 0,
) -> ModuleGame:
    """Generators against critics, on points from eight Gaussians that are dealt out by mode.

    Its metric "modes" counts those that the mean generator covers.

    Args:
        examples: how many points there are.
        batch_size: the points that each agent takes in a round.
        skew: at 1 each agent holds as few modes as it can, and at 0 a sample of all.
        agents: the teams' sizes, if the network is not to say.
        seed: decides the points and the initial weights.
    """
    labels = torch.arange(arguments.count("examples", examples)) % MODES
    with seeded_torch(arguments.count("seed", seed, least=0), torch.device("cpu")):
        points = CENTRES[labels] + SPREAD * torch.randn(len(labels), 2)
        players = Generator(), Critic()
    # The critics see very different data. Adam would scale each one's steps in its own way, so that
    # their mean would no longer follow the mean gradient.
    optimizers = (
        functools.partial(torch.optim.Adam, lr=5e-3, betas=(0.5, 0.99)),
        functools.partial(torch.optim.SGD, lr=0.15),
    )
    return ModuleGame(
        *players,
        loss,
        TensorDataset(points, labels),
        batch_size=batch_size,
        skew=skew,
        optimizer=optimizers,
        metrics={"modes": _modes},
        agents=agents,
    )
