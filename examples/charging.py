"""Vehicles charge overnight at the least cost, under one feeder's limit.

A vehicle's plan is its own, and no other vehicle hears it. The vehicles share only a price of
congestion for each hour, which rises until the feeder's limit is kept.

    python examples/charging.py    # writes charging.png
    dmdtorch-train game=custom game.factory=examples/charging.py:Charging \
        algorithm=newton tol=1e-9 +game.options.vehicles=1000
"""

import torch
from matplotlib.figure import Figure
from torch import Tensor

import dmdtorch as dmd

HOURS = torch.arange(18, 32, dtype=torch.float64)  # From 18:00 to 08:00 the next morning.
TARIFF = 0.12 + 0.004 * (HOURS - 26.7).square()  # For a kWh.
FEEDER = 2.0  # In kW for each vehicle.


def bill(plan: Tensor, congestion: Tensor) -> Tensor:
    return TARIFF.to(plan) @ plan + congestion @ (plan - FEEDER)


class Charging(dmd.Game):
    """Each vehicle has a charger of some power, in kW, and a need in kWh."""

    def __init__(self, vehicles: int = 200, seed: int = 0) -> None:
        draws = torch.rand(2, vehicles, generator=torch.Generator().manual_seed(seed)).double()
        self.powers, self.needs = 3.7 + 7.3 * draws[0], 5 + 25 * draws[1]
        plans = [
            dmd.CappedSimplex(len(HOURS), cap=power, total=need)
            for power, need in zip(self.powers, self.needs, strict=True)
        ]
        super().__init__(bill, dmd.Private(plans), dmd.Orthant(len(HOURS)), convex=True)

    def figures(self, x: Tensor, y: Tensor) -> dict[str, Figure]:
        figure = Figure(figsize=(7, 5), layout="constrained")
        load, price = figure.subplots(2, sharex=True)
        hours, tariff = [f"{int(hour) % 24}" for hour in HOURS], TARIFF.numpy()
        load.bar(hours, x.sum(0).numpy(), label="all vehicles")
        load.axhline(FEEDER * len(x), color="C3", label="the feeder's limit")
        load.set(ylabel="load, kW", ylim=(0, 1.3 * FEEDER * len(x)))
        price.bar(hours, tariff, color="C7", label="tariff")
        price.bar(hours, y.numpy(), bottom=tariff, color="C1", label="congestion")
        price.set(xlabel="hour", ylabel="price of a kWh")
        for axes in (load, price):
            axes.legend(ncols=2, loc="upper center")
        return {"charging": figure}


def main(vehicles: int = 200, picture: str = "charging.png") -> dmd.Result:
    result = dmd.solve(Charging(vehicles))
    print(f"{result.steps} Newton steps; the mean bill is {result.value:.6f}")
    result.game.figures(result.x, result.y)["charging"].savefig(picture)
    return result


if __name__ == "__main__":
    main()
