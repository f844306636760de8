"""A game known only through noisy samples: fit each agent's cost, then play the fits.

This game is a client of `nn` and `metrics`, which are themselves built on `Game`. It imports them
when called, so that importing `games` needs neither.
"""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from dmdtorch import arguments
from dmdtorch.certify.gap import central, evaluate
from dmdtorch.draws import Draws
from dmdtorch.errors import InputError
from dmdtorch.games.dealing import deal
from dmdtorch.games.power_alloc import power_alloc
from dmdtorch.nn import SaddleNet
from dmdtorch.problem.game import Game, team_sizes


def _held_costs(template: nn.Module, x: Tensor, y: Tensor, held: dict[str, Tensor]) -> Tensor:
    weights = {name: stack for name, stack in held.items() if name != "share"}
    costs = torch.vmap(lambda own: torch.func.functional_call(template, own, (x, y)))(weights)
    return (held["share"] * costs).sum()


def _hand_out(nets: Sequence[nn.Module], agents: int) -> dict[str, Tensor]:
    states = [net.state_dict() for net in nets]
    turns = max(agents, len(nets))
    size = sum(tensor.numel() for tensor in states[0].values())
    arguments.fits_in_memory(f"learned costs for {agents:,} agents", 32 * turns * size)
    return deal(
        {name: torch.stack([state[name] for state in states]) for name in states[0]}, agents
    )


class Learned(Game):
    """The mean of fitted costs, with answers judged in the game that the samples came from.

    Attributes:
        truth: that game.
        nets: the fitted `SaddleNet` of each of its agents.
        fit_error: the largest root mean square error of a net on its own samples.
    """

    def __init__(
        self, truth: Game, nets: Sequence[nn.Module], fit_error: float, agents: tuple[int, int]
    ) -> None:
        self.truth, self.nets, self.fit_error = truth, tuple(nets), fit_error
        super().__init__(
            functools.partial(_held_costs, nets[0]),
            truth.x,
            truth.y,
            _hand_out(nets, agents[0]),
            data2=None if agents[0] == agents[1] else _hand_out(nets, agents[1]),
            maximize=truth.maximize,
            x_penalty=truth.x_penalty,
            y_penalty=truth.y_penalty,
            x_names=truth.x_names,
            y_names=truth.y_names,
            convex="construction",
        )

    def report(self, x: Tensor, y: Tensor) -> dict[str, float]:
        value, gap = evaluate(self.truth, x, y)
        return {"true_value": value, "true_gap": gap, "fit_error": self.fit_error}


def learned(
    truth: Game | None = None,
    *,
    samples: int = 2000,
    noise: float = 0.01,
    width: int = 8,
    fit_steps: int = 60,
    agents: int | Sequence[int] | None = None,
    seed: int = 0,
) -> Learned:
    """U = the mean of f̂ᵢ, a `SaddleNet` fitted to fᵢ(xₛ, yₛ) + noise·εₛ with ε standard normal.

    fᵢ is the objective of team 1's agent i in `truth`, which that agent samples at its own random
    points (xₛ, yₛ). `Result.report` has the answer's `true_value` and `true_gap`.

    Args:
        truth: the game to sample; by default the paper's power allocation, a channel an agent.
        samples: how many each agent takes.
        noise: the standard deviation of a sample's error.
        width: of each network.
        fit_steps: the most steps in fitting each network.
        agents: the teams' sizes, if not the number of fᵢ. The fitted costs are dealt in turn.
        seed: decides the points, the errors and the first weights.

    >>> game = learned(samples=100, fit_steps=5)
    >>> round(game.report(game.x.start(), game.y.start())["true_value"], 4)
    0.6142
    """
    truth = power_alloc() if truth is None else truth
    if not isinstance(truth, Game):
        raise InputError(f"truth must be a Game to take samples of, not {truth!r}.")
    samples = arguments.count("samples", samples, least=2)
    noise = arguments.positive("noise", noise, or_zero=True)
    fit_steps = arguments.count("fit_steps", fit_steps)
    keys = Draws.seeded(arguments.count("seed", seed, least=0))
    costs = central(truth).costs[0]
    sizes = team_sizes(costs.agents if agents is None else agents)
    numbers = costs.agents * (truth.x.size + truth.y.size) + 4 * arguments.count("width", width)
    arguments.fits_in_memory(f"fitting to {samples:,} samples", 64 * samples * numbers)

    generator = torch.Generator().manual_seed(keys.fold("samples").key)
    x, y = (
        geometry.sample(samples * costs.agents, generator).unflatten(0, (samples, -1))
        for geometry in (truth.x, truth.y)
    )
    with torch.no_grad():
        values = torch.stack([costs.each(*points) for points in zip(x, y, strict=True)])
    values += noise * torch.randn(values.shape, generator=generator, dtype=values.dtype)
    nets = [
        SaddleNet(truth.x, truth.y, width, maximize=truth.maximize, seed=keys.fold("net", i).key)
        for i in range(costs.agents)
    ]
    errors = [
        net.fit(x[:, i], y[:, i], values[:, i], steps=fit_steps) for i, net in enumerate(nets)
    ]
    return Learned(truth, nets, max(errors), sizes)
