"""A set of your own needs a shape, a projection and a linear minimiser, all for batches.

Here a transmitter picks its covariance X, and the rival the receiver k with the least power
⟨Hₖ, X⟩. Each agent has measured the receivers' channels Hₖ once.
"""

import torch
from torch import Tensor

import dmdtorch as dmd


class Spectraplex(dmd.Geometry):
    """Symmetric matrices whose eigenvalues are not negative and sum to 1."""

    def __init__(self, size: int) -> None:
        self.shape = (size, size)
        self.spectra = dmd.Simplex(size)

    def project(self, point: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh((point + point.mT) / 2)
        return vectors * self.spectra.project(values).unsqueeze(-2) @ vectors.mT

    def linear_minimizer(self, direction: Tensor) -> Tensor:
        lowest = torch.linalg.eigh(direction + direction.mT).eigenvectors[..., :1]
        return lowest @ lowest.mT


def received_power(covariance: Tensor, receivers: Tensor, channels: Tensor) -> Tensor:
    return receivers @ (channels * covariance).sum((1, 2))


def make() -> dmd.Game:
    # 4 agents, 2 receivers, 3 antennas.
    gains = torch.randn(4, 2, 3, 1, generator=torch.Generator().manual_seed(0)).double()
    channels = gains @ gains.mT
    return dmd.Game(received_power, Spectraplex(3), dmd.Simplex(2), channels, maximize=True)


def main() -> dmd.Result:
    result = dmd.solve(make())
    print(f"the weaker receiver gets {result.value:.9f}, gap {result.gap:.1e}")
    return result


if __name__ == "__main__":
    main()
