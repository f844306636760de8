"""Economic dispatch: generators with private costs meet a load, and a price enforces it."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from dmdtorch import arguments
from dmdtorch.draws import Draws
from dmdtorch.errors import InputError
from dmdtorch.games.dealing import deal
from dmdtorch.geometry import Box, Reals, bounds
from dmdtorch.problem.bilinear import Explicit
from dmdtorch.problem.game import Game, team_sizes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GENERATORS = 6
_NAMED_BARS = 40


class _Lagrangian(Explicit):
    def forward(self, power: Tensor, price: Tensor, own: dict[str, Tensor]) -> Tensor:
        costs = ((own["quadratic"] * power + own["linear"]) * power).sum(-1) + own["constant"]
        return costs + price[..., 0] * (own["load"] - (own["held"] * power).sum(-1))


def _private(costs: dict[str, Tensor], load: float, agents: int) -> dict[str, Tensor]:
    """Each agent's terms of the Lagrangian, scaled so that the agents' mean is all of it."""
    count = len(costs["linear"])
    arguments.fits_in_memory(f"{count:,} generators for {agents:,} agents", 72 * agents * count)
    hands = deal({"generator": torch.arange(count)}, agents)
    held = torch.zeros(agents, count, dtype=torch.float64)
    held.scatter_add_(1, hands["generator"], count * hands["share"])
    return {
        "held": held,
        "quadratic": held * costs["quadratic"],
        "linear": held * costs["linear"],
        "constant": held @ costs["constant"],
        "load": held.mean(1) * load,
    }


class Dispatch(Game):
    """The game that `dispatch` builds.

    Attributes:
        costs: each generator's "quadratic", "linear" and "constant" coefficient.
        load: what they must produce together.
    """

    x: Box

    def __init__(
        self,
        costs: dict[str, Tensor],
        limits: Box,
        load: float,
        names: Sequence[str],
        agents: tuple[int, int],
    ) -> None:
        self.costs, self.load = costs, load
        super().__init__(
            _Lagrangian(),
            x=limits,
            y=Reals(1),
            data=_private(costs, load, agents[0]),
            data2=None if agents[0] == agents[1] else _private(costs, load, agents[1]),
            x_names=names,
            y_names=["price"],
            batched=True,
            linear_in_data=True,
            convex="construction",
        )

    def report(self, x: Tensor, y: Tensor) -> dict[str, float]:
        costs = (self.costs["quadratic"] * x + self.costs["linear"]) * x + self.costs["constant"]
        return {
            "cost": float(costs.sum()),
            "price": float(y[0]),
            "unmet_load": self.load - float(x.sum()),
        }

    def figures(self, x: Tensor, y: Tensor) -> "dict[str, Figure]":
        from matplotlib.figure import Figure

        figure = Figure(figsize=(7, 4), layout="constrained")
        axes, places = figure.subplots(), range(len(x))
        for limit, colour, label in ((self.x.high, "C3", "most"), (self.x.low, "black", "least")):
            shown = limit.where(limit.isfinite(), torch.nan).tolist()
            axes.plot(places, shown, "_", color=colour, markersize=14, label=label)
        axes.bar(places, x.tolist(), label="output")
        if self.x_names and len(x) <= _NAMED_BARS:
            axes.set_xticks(places, self.x_names, rotation=45, ha="right", parse_math=False)
        axes.set(ylabel="power", title=f"A load of {self.load:g} at the price {float(y[0]):.4g}")
        figure.legend(loc="outside right upper")
        return {"dispatch": figure}


def _generated(count: int, seed: int) -> dict[str, Tensor]:
    """Plants of 50 to 250 MW whose marginal costs run from about 10 to 60 a MWh."""
    arguments.fits_in_memory(f"{count:,} generators", 200 * count)
    keys = Draws.seeded(arguments.count("seed", seed, least=0)).fold("dispatch")
    draws = keys.fold(torch.arange(3)[:, None], torch.arange(count)).below(1001).double() / 1000
    high = 50 + 200 * draws[0]
    return {
        "quadratic": (3 + 7 * draws[1]) / high,
        "linear": 10 + 30 * draws[2],
        "low": high / 10,
        "high": high,
    }


def _each(name: str, value: Any, count: int) -> Tensor:
    if value.shape not in ((), (1,), (count,)):
        raise InputError(
            f"{name} has shape {tuple(value.shape)}; give one number, or one for each of the "
            f"{count} generators."
        )
    return value.expand(count)


def dispatch(
    quadratic: ArrayLike | Tensor | None = None,
    linear: ArrayLike | Tensor | None = None,
    *,
    low: ArrayLike | Tensor | None = None,
    high: ArrayLike | Tensor | None = None,
    load: float | None = None,
    constant: ArrayLike | Tensor = 0.0,
    names: Sequence[str] | None = None,
    generators: int | None = None,
    agents: int | Sequence[int] | None = None,
    seed: int = 0,
) -> Dispatch:
    """Minimise Σ aᵢpᵢ² + bᵢpᵢ + cᵢ subject to Σ pᵢ = load and lowᵢ ≤ pᵢ ≤ highᵢ.

    Team 1 plays the outputs p, and team 2 the price λ, which has no bound. U is the Lagrangian,
    the cost plus λ·(load − Σ pᵢ). An agent knows only the costs of its own generators. At the
    equilibrium the value is the least cost, and λ is the cost of one more unit of load.

    Args:
        quadratic: a. This and the other arrays are one number, or one for each generator. With
            neither a nor b, the generators are drawn at random.
        linear: b.
        low: the least output; by default 0.
        high: the most; by default there is no limit.
        load: the power to produce; for random generators, by default 60% of their capacity.
        constant: c.
        names: the generators'.
        generators: how many, if no array shows it; 6 random ones.
        agents: the teams' sizes; by default one agent for each generator.
        seed: decides the random generators.

    >>> import dmdtorch as dmd
    >>> result = dmd.solve(dispatch(quadratic=[1, 2], load=3))
    >>> result.x.round(decimals=4).tolist(), round(result.report["price"], 4)
    ([2.0, 1.0], 4.0)
    """
    count = None if generators is None else arguments.count("generators", generators)
    if quadratic is None and linear is None:
        plants = _generated(count or _GENERATORS, seed)
        quadratic, linear = plants["quadratic"], plants["linear"]
        low, high = plants["low"] if low is None else low, plants["high"] if high is None else high
        load = round(0.6 * float(plants["high"].sum())) if load is None else load
    if load is None:
        raise InputError("load is missing. Give the total power that the generators must produce.")
    load = arguments.positive("load", load, or_zero=True)
    given = {"quadratic": quadratic, "linear": linear, "constant": constant}
    costs = {k: arguments.finite_tensor(k, 0.0 if v is None else v) for k, v in given.items()}
    ends = bounds.checked(
        "generator", 0.0 if low is None else low, math.inf if high is None else high
    )
    sizes = [part.numel() for part in (*costs.values(), *ends)]
    count = count or max(1, *sizes, 0 if names is None else len(names))
    costs = {name: _each(name, part, count) for name, part in costs.items()}
    limits = Box(_each("low", ends[0], count), _each("high", ends[1], count))
    names = [f"generator {i + 1}" for i in range(count)] if names is None else names
    if len(names) != count:
        raise InputError(f"names has {len(names)} entries for {count} generators.")
    if len(concave := (costs["quadratic"] < 0).nonzero()):
        raise InputError(
            f"the quadratic coefficient of {names[int(concave[0])]} is negative, so its cost is "
            "not convex. Give zero or a positive number."
        )
    least, most = float(limits.low.sum()), float(limits.high.sum())
    if not least - 1e-12 * load <= load <= most + 1e-12 * load:
        raise InputError(
            f"a load of {load:g} cannot be met: together the generators produce from {least:g} to "
            f"{most:g}. Change the load or their limits."
        )
    return Dispatch(costs, limits, load, names, team_sizes(count if agents is None else agents))
