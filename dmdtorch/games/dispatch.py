"""Economic dispatch: generators with private costs meet a load, and a price enforces it."""

import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import pad

from dmdtorch import arguments
from dmdtorch.draws import Draws
from dmdtorch.errors import DmdWarning, InputError
from dmdtorch.games.dealing import deal
from dmdtorch.geometry import Box, Private, Reals, bounds
from dmdtorch.geometry.private import check_facing
from dmdtorch.geometry.stacking import boxes
from dmdtorch.problem.bilinear import Explicit
from dmdtorch.problem.game import Game, team_sizes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GENERATORS = 6
_NAMED_BARS = 40
# Beyond this many copies of outputs, gossiping them all is slow and may not converge.
_LARGE_FLEET = 10_000


class _Lagrangian(Explicit):
    def forward(self, power: Tensor, price: Tensor, own: dict[str, Tensor]) -> Tensor:
        costs = ((own["quadratic"] * power + own["linear"]) * power).sum(-1) + own["constant"]
        return costs + price[..., 0] * (own["load"] - (own["held"] * power).sum(-1))


def _copied(costs: dict[str, Tensor], load: float, agents: int) -> dict[str, Tensor]:
    """Each agent's terms of the Lagrangian, scaled so that the agents' mean is all of it."""
    count = len(costs["linear"])
    what = f"without private=True, a fleet of {count:,} generators for {agents:,} agents"
    arguments.fits_in_memory(what, 72 * agents * count)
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


def _dealt(
    costs: dict[str, Tensor], limits: Box, load: float, agents: int
) -> tuple[Private, dict[str, Tensor]]:
    """The same where agent i has outputs i, i + agents, … alone; a short hand is padded with 0."""

    def hands(values: Tensor) -> Tensor:
        return pad(values, (0, -len(values) % agents)).view(-1, agents).T

    held = hands(torch.full_like(limits.low, agents))
    return Private(boxes(hands(limits.low), hands(limits.high))), {
        "held": held,
        "quadratic": held * hands(costs["quadratic"]),
        "linear": held * hands(costs["linear"]),
        "constant": (held * hands(costs["constant"])).sum(1),
        "load": held.sum(1) * (load / len(limits.low)),
    }


class Dispatch(Game):
    """The game that `dispatch` builds.

    Attributes:
        costs: each generator's "quadratic", "linear" and "constant" coefficient.
        load: what they must produce together.
        limits: of all outputs.
        names: the generators'.
    """

    def __init__(
        self,
        costs: dict[str, Tensor],
        limits: Box,
        load: float,
        names: Sequence[str],
        agents: tuple[int, int],
        private: bool = False,
    ) -> None:
        self.costs, self.load, self.limits, self.names = costs, load, limits, tuple(map(str, names))
        if private:
            check_facing(agents)
        x, data = (
            _dealt(costs, limits, load, agents[0])
            if private
            else (limits, _copied(costs, load, agents[0]))
        )
        super().__init__(
            _Lagrangian(),
            x=x,
            y=Reals(1),
            data=data,
            data2=None if agents[0] == agents[1] else _copied(costs, load, agents[1]),
            x_names=None if private else names,
            y_names=["price"],
            batched=True,
            linear_in_data=True,
            convex="construction",
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A game that an earlier release pickled has its limits and names only as those of x.
        vars(self).update({"limits": state["x"], "names": state["x_names"]} | state)

    def outputs(self, x: Tensor) -> Tensor:
        """Each generator's output in an answer, whether or not that has a row for each agent."""
        return x.T.flatten()[: len(self.names)] if x.ndim > 1 else x

    def _entry_names(self, team: int, action: Tensor) -> Sequence[str] | None:
        if action.ndim == 1:
            return super()._entry_names(team, action)
        order = torch.arange(action.numel()).view(-1, len(action)).T.flatten().tolist()
        return [self.names[at] if at < len(self.names) else "" for at in order]

    def report(self, x: Tensor, y: Tensor) -> dict[str, float]:
        x = self.outputs(x)
        costs = (self.costs["quadratic"] * x + self.costs["linear"]) * x + self.costs["constant"]
        return {
            "cost": float(costs.sum()),
            "price": float(y[0]),
            "unmet_load": self.load - float(x.sum()),
        }

    def figures(self, x: Tensor, y: Tensor) -> "dict[str, Figure]":
        from matplotlib.figure import Figure

        x, limits = self.outputs(x), self.limits
        figure = Figure(figsize=(7, 4), layout="constrained")
        axes, places = figure.subplots(), range(len(x))
        for limit, colour, label in ((limits.high, "C3", "most"), (limits.low, "black", "least")):
            shown = limit.where(limit.isfinite(), torch.nan).tolist()
            axes.plot(places, shown, "_", color=colour, markersize=14, label=label)
        if len(x) <= _NAMED_BARS:
            axes.bar(places, x.tolist(), label="output")
            axes.set_xticks(places, self.names, rotation=45, ha="right", parse_math=False)
        else:  # A bar for each of thousands would take a minute to draw.
            axes.vlines(places, 0, x.tolist(), label="output")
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
    private: bool = False,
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
        private: each agent holds only its own generators' outputs, and only the price is gossiped.
            x is then `[agents, generators of each]`, and the game's `outputs(x)` lists it in the
            generators' order. Use it for any large fleet.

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
    teams = team_sizes(count if agents is None else agents)
    if not arguments.flag("private", private) and teams[0] * count > _LARGE_FLEET:
        warnings.warn(
            f"each of {teams[0]:,} agents will copy and gossip the outputs of all {count:,} "
            "generators, which is slow and may not converge. With private=True each keeps its own.",
            DmdWarning,
            stacklevel=2,
        )
    return Dispatch(costs, limits, load, names, teams, private)
