"""Signal against jamming on Gaussian channels: the paper's second experiment."""

import math
from collections.abc import Sequence, Sized
from typing import Any

import torch
from torch import Tensor

from dmdtorch import arguments
from dmdtorch.draws import Draws
from dmdtorch.errors import InputError
from dmdtorch.games.dealing import deal
from dmdtorch.geometry import Simplex
from dmdtorch.problem.bilinear import Explicit
from dmdtorch.problem.game import Game, team_sizes

_PAPER_SIGNAL_GROUPS = (0, 1, 2, 0, 1, 2)
_PAPER_NOISE_GROUPS = (0, 0, 1, 1, 2, 2)


def _rate(x: Tensor, y: Tensor, channel: dict[str, Tensor]) -> Tensor:
    noise = channel["noise"] + (channel["jammed"] * y).sum(-1)
    return ((channel["gain"] * x).sum(-1) / noise).log1p()


def _dealt_rates(x: Tensor, y: Tensor, channels: dict[str, Tensor]) -> Tensor:
    return (channels["share"] * _rate(x.unsqueeze(-2), y.unsqueeze(-2), channels)).sum(-1)


class _Rates(Explicit):
    """An agent's one rate, or its share of the channels that it was dealt."""

    def forward(self, x: Tensor, y: Tensor, own: dict[str, Tensor]) -> Tensor:
        return _dealt_rates(x, y, own) if "share" in own else _rate(x, y, own)

    def mean_with_gradients(
        self, x: Tensor, y: Tensor, wrt: Sequence[int], *data: Any
    ) -> list[Tensor]:
        (table,) = data
        floor = table["noise"].reshape(-1, 1)
        gain, jammed = (table[name].reshape(len(floor), -1) for name in ("gain", "jammed"))
        share = table["share"].flatten() if "share" in table else floor.new_ones(len(floor))
        share = share / len(table["noise"])
        # With the points along the last axis, a long history is a few passes over memory.
        signal, noise = gain @ x.T, jammed @ y.T + floor
        ratio, whole, found = signal / noise, signal + noise, []
        for side in wrt:
            if side == 0:
                found.append(((gain.T * share) @ whole.reciprocal()).T)
            else:
                found.append(((jammed.T * -share) @ (ratio / whole)).T)
        return [share @ ratio.log1p(), *found]


def _per_channel(name: str, value: Any, channels: int) -> Tensor:
    values = arguments.finite_tensor(name, value)
    if values.shape not in ((), (channels,)):
        raise InputError(f"{name} must be one number or {channels}, one for each channel.")
    return values.expand(channels)


def _membership(name: str, groups: Any, paper: Sequence[int], channels: int) -> Tensor:
    """[channels, groups], 1 where the channel draws on the group's power."""
    if groups is None:
        groups = paper if channels == len(paper) else range(channels)
    index = _per_channel(name, groups, channels)
    if not torch.equal(index.unique(), torch.arange(len(index.unique())).to(index)):
        raise InputError(f"{name} must use the numbers 0, 1, 2, … with none left out.")
    return torch.nn.functional.one_hot(index.long()).double()


def _faded(table: dict[str, Tensor], rounds: int, coherence: float, seed: int) -> dict[str, Tensor]:
    """The channels' table with an axis of rounds, along which the gains fade."""
    channels, powers = table["gain"].shape
    width = powers + table["jammed"].shape[1] + 8
    arguments.fits_in_memory(f"fading over {rounds:,} rounds", 24 * channels * rounds * width)
    coherence = arguments.positive("coherence", coherence, or_zero=True)
    keys = Draws.seeded(arguments.count("seed", seed, least=0)).fold("fading")
    parts, lags = torch.arange(2 * channels).view(2, -1, 1), torch.arange(rounds)
    shocks = keys.fold(parts, lags).normal(torch.float64)
    # An autoregression, wrapped round so that the last round leads smoothly into the first.
    memory = (math.exp(-1 / coherence) if coherence else 0.0) ** lags.double()
    spectrum = torch.fft.rfft(shocks) * torch.fft.rfft(memory / memory.norm())
    strength = torch.fft.irfft(spectrum, rounds).square().mean(0)
    faded = {
        name: part[:, None].expand(-1, rounds, *part.shape[1:]) for name, part in table.items()
    }
    return faded | {"gain": faded["gain"] * strength[..., None]}


def _deal(table: dict[str, Tensor], agents: int) -> dict[str, Tensor]:
    hands = -(-len(table["noise"]) // agents)
    width = 1 + sum(part[0].numel() for part in table.values())
    arguments.fits_in_memory(f"power allocation for {agents:,} agents", 16 * agents * hands * width)
    dealt = deal(table, agents)
    if table["noise"].ndim == 1:
        return dealt
    dealt["share"] = dealt["share"][..., None].expand_as(dealt["noise"])
    return {name: part.transpose(1, 2) for name, part in dealt.items()}


def power_alloc(
    channels: int | None = None,
    *,
    noise: float | Sequence[float] | None = None,
    gains: float | Sequence[float] = 8.0,
    signal_budget: float = 1.0,
    noise_budget: float = 1.0,
    signal_groups: Sequence[int] | None = None,
    noise_groups: Sequence[int] | None = None,
    agents: int | Sequence[int] | None = None,
    fading: int | None = None,
    coherence: float = 10.0,
    seed: int = 0,
) -> Game:
    """Team 1 maximises the mean over channels c of log(1 + gain_c·x_a(c) / (noise_c + y_b(c))).

    Args:
        channels: how many; by default the length of `noise` or `gains`, else the paper's 6.
        noise: each channel's own noise; by default 1, 2, 3, …
        gains: each channel's gain.
        signal_budget: the sum of x.
        noise_budget: the sum of y.
        signal_groups: a(c), counted from 0. By default six channels are paired as in the paper,
            and any other number have one power each.
        noise_groups: b(c), likewise.
        agents: the teams' sizes; by default one agent for each channel.
        fading: let the channels fade, independently and with a period of this many rounds. Each
            round's gain is gain_c·|h|², with h a standard complex Gaussian (Rayleigh fading).
        coherence: the rounds over which the correlation of h falls to 1/e; 0 for none.
        seed: decides the fading.

    >>> power_alloc().agents
    (6, 6)
    """
    if channels is None:
        lists = (noise, gains, signal_groups, noise_groups)
        channels = next(
            (len(v) for v in lists if isinstance(v, Sized) and getattr(v, "ndim", True)), 6
        )
    channels = arguments.count("channels", channels)
    arguments.fits_in_memory(f"power allocation on {channels:,} channels", 48 * channels**2)
    floor = _per_channel("noise", range(1, channels + 1) if noise is None else noise, channels)
    gain = _per_channel("gains", gains, channels)
    if floor.min() <= 0 or gain.min() < 0:
        raise InputError("every channel's noise must be positive, and no gain may be negative.")
    signal = _membership("signal_groups", signal_groups, _PAPER_SIGNAL_GROUPS, channels)
    jammed = _membership("noise_groups", noise_groups, _PAPER_NOISE_GROUPS, channels)
    table = {"gain": gain[:, None] * signal, "jammed": jammed, "noise": floor}
    n1, n2 = team_sizes(channels if agents is None else agents)
    one_each = n1 == n2 == channels
    if fading is not None:
        table = _faded(table, arguments.count("fading", fading), coherence, seed)
    return Game(
        _Rates(),
        x=Simplex(signal.shape[1], arguments.positive("signal_budget", signal_budget)),
        y=Simplex(jammed.shape[1], arguments.positive("noise_budget", noise_budget)),
        data=table if one_each else _deal(table, n1),
        data2=None if n1 == n2 else _deal(table, n2),
        maximize=True,
        by_round=fading is not None,
        batched=True,
        convex="construction",
    )
