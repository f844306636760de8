"""A batch of small games through the equilibrium layer, against a loop over them."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

import dmdtorch as dmd
from benchmarks import timing

_AGENTS, _ACTIONS, _TEMPERATURE = 2, 5, 0.1


def _matrix(x: Tensor, y: Tensor, payoffs: Tensor) -> Tensor:
    return x @ payoffs @ y


def _regularised(x: Tensor, y: Tensor, payoffs: Tensor) -> Tensor:
    return x @ payoffs @ y + _TEMPERATURE * (torch.xlogy(x, x).sum() - torch.xlogy(y, y).sum())


def _both_passes(objective: Callable[..., Tensor], payoffs: Tensor, batch: bool) -> list[Tensor]:
    """All games' actions, and a loss's gradient in the payoffs."""
    sets = dmd.Simplex(_ACTIONS), dmd.Simplex(_ACTIONS)
    layer = dmd.nn.EquilibriumLayer(objective, *sets, convex=True, batch=batch)
    if batch:
        actions = torch.cat(layer(payoffs), 1)
    else:
        actions = torch.stack([torch.cat(layer(game)) for game in payoffs])
    return [actions.detach(), *torch.autograd.grad(actions.square().sum(), payoffs)]


def _row(name: str, objective: Callable[..., Tensor], payoffs: Tensor) -> list[str]:
    found: dict[bool, list[Tensor]] = {}

    def go(batch: bool) -> float:
        return timing.seconds(
            lambda: found.update({batch: _both_passes(objective, payoffs, batch)})
        )

    _both_passes(objective, payoffs[:2], batch=True)  # The first call imports a good deal.
    times = timing.interleaved({"batch": lambda: go(True), "loop": lambda: go(False)}, 3)
    apart = [float((a - b).abs().max()) for a, b in zip(found[True], found[False], strict=True)]
    speed = f"{timing.ratio(times, 'loop', 'batch'):.0f}×"
    return [name, *map(timing.duration, times.values()), speed, *(f"{d:.0e}" for d in apart)]


def _rows(payoffs: Tensor) -> Iterator[list[str]]:
    yield _row("matrix", _matrix, payoffs)
    yield _row("with entropy", _regularised, payoffs)


def main() -> None:
    games, generator = timing.sized(256, 2), torch.Generator().manual_seed(0)
    shape = games, _AGENTS, _ACTIONS, _ACTIONS
    payoffs = torch.randn(shape, generator=generator, dtype=torch.float64, requires_grad=True)
    header = ["game", "`batch=True`", "a loop", "speed", "actions differ by", "gradients by"]
    title = f"The layer, forward and backward, on {games} games of {_ACTIONS}×{_ACTIONS}"
    timing.table(title, header, _rows(payoffs))
