"""A set of your own needs a shape, a projection and a linear minimiser, all for batches.

Here team 1 fits sparse coefficients, from an ℓ₁ ball, and team 2 picks the measurement that they
fit worst. Each agent has its own noisy copy of the measurements.
"""

import torch
from torch import Tensor

import dmdtorch as dmd


class CrossPolytope(dmd.Geometry):
    """{x : Σ|x| ≤ radius}, which would take 2^dim rows as a `Polytope`."""

    def __init__(self, dim: int, radius: float) -> None:
        self.shape, self.radius = (dim,), radius
        self.sizes = dmd.Simplex(dim, total=radius)

    def project(self, point: Tensor) -> Tensor:
        inside = point.abs().sum(-1, keepdim=True) <= self.radius
        return torch.where(inside, point, point.sign() * self.sizes.project(point.abs()))

    def linear_minimizer(self, direction: Tensor) -> Tensor:
        return -direction.sign() * self.sizes.linear_minimizer(-direction.abs())


def misfit(coefficients: Tensor, weights: Tensor, table: Tensor) -> Tensor:
    errors = table[:, :-1] @ coefficients - table[:, -1]
    return weights @ torch.cat([errors, -errors])


def make() -> dmd.Game:
    # 4 agents, 5 measurements, 8 coefficients and a target.
    draws = torch.randn(5, 5, 9, generator=torch.Generator().manual_seed(0)).double()
    tables = draws[0] + 0.1 * draws[1:]
    return dmd.Game(misfit, CrossPolytope(8, radius=0.5), dmd.Simplex(10), tables)


def main() -> dmd.Result:
    result = dmd.solve(make())
    print(f"the worst error is {result.value:.9f}, gap {result.gap:.1e}")
    return result


if __name__ == "__main__":
    main()
