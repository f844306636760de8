"""Time per round of ModuleArena against a loop over one pair of modules for each agent."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

import dmdtorch as dmd
from benchmarks import timing

_AGENTS, _ROUNDS, _REPEATS = 16, 20, 7
Round = Callable[[int, Tensor], None]


def _mlp(outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(2, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Linear(32, outputs))


def _loss(generator: nn.Module, critic: nn.Module, real: Tensor) -> tuple[Tensor, Tensor]:
    fake = critic(generator(torch.randn_like(real)))
    return softplus(-fake).mean(), softplus(fake).mean() + softplus(-critic(real)).mean()


def batched(network: dmd.Network) -> Round:
    arena = dmd.nn.ModuleArena(_mlp(2), _mlp(1), _loss, network)
    optimizer = torch.optim.Adam(arena.parameters())

    def play(k: int, batch: Tensor) -> None:
        optimizer.zero_grad()
        arena.mix(k)
        arena(batch).backward()
        optimizer.step()

    return play


def looped(network: dmd.Network) -> Round:
    """The same round. It mixes with one product a tensor, and has one Adam for all agents."""
    teams = [[copy.deepcopy(player) for _ in range(_AGENTS)] for player in (_mlp(2), _mlp(1))]
    heard = [[copy.deepcopy(own).requires_grad_(False) for own in team] for team in teams]
    optimizer = torch.optim.Adam(p for team in teams for own in team for p in own.parameters())
    weights = torch.tensor(network.team1.matrices[0].toarray(), dtype=torch.float32)
    # For each name in either team, all agents' tensors and the rivals' copies of them.
    groups = [
        [[module.state_dict()[name] for module in modules] for modules in (team, copies)]
        for team, copies in zip(teams, heard, strict=True)
        for name, tensor in team[0].state_dict().items()
        if tensor.is_floating_point()
    ]

    def play(k: int, batch: Tensor) -> None:
        optimizer.zero_grad()
        for tensors, copies in groups:
            old = torch.stack(tensors)
            torch._foreach_copy_(copies, tensors)
            torch._foreach_copy_(tensors, torch.tensordot(weights, old, 1).unbind())
        for agent, real in enumerate(batch):
            _loss(teams[0][agent], heard[1][agent], real)[0].backward()
            _loss(heard[0][agent], teams[1][agent], real)[1].backward()
        optimizer.step()

    return play


def main() -> None:
    batches, network = torch.randn(_ROUNDS, _AGENTS, 32, 2), dmd.Network.ring(_AGENTS)

    def per_round(play: Round) -> Callable[[], float]:
        def run() -> None:
            for k, batch in enumerate(batches):
                play(k, batch)

        run()
        return lambda: timing.seconds(run) / _ROUNDS

    contenders = {"arena": per_round(batched(network)), "loop": per_round(looped(network))}
    times = timing.interleaved(contenders, _REPEATS)
    row = [*map(timing.duration, times.values()), f"{timing.ratio(times, 'loop', 'arena'):.1f}×"]
    title = f"A round of a small GAN with batch norm and Adam, {_AGENTS} agents a team"
    timing.table(title, ["ModuleArena", "a loop over copies", "speed-up"], [row])
