"""A network that is convex in one argument and concave in the other, whatever its weights."""

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from dmdtorch import arguments
from dmdtorch.errors import InputError
from dmdtorch.geometry import Geometry
from dmdtorch.nn.saddle_fit import fit

# Bounding boxes are found for this many coordinates at a time.
_BLOCK = 256


def _weight(rows: int, *columns: int, generator: torch.Generator | None) -> nn.Parameter:
    values = torch.randn(rows, *columns, generator=generator, dtype=torch.float64)
    return nn.Parameter(values / rows**0.5)


def _ramp(value: Tensor) -> Tensor:
    # A plain softplus bends too gently on [−1, 1] to follow a logarithm near zero. At its default
    # threshold it also has a step of 2e-9, which is not convex.
    return nn.functional.softplus(value, beta=3, threshold=40)


def _positive(weight: Tensor) -> Tensor:
    return weight * weight


class _UnitBox(nn.Module):
    """The affine map that takes a set's bounding box to [−1, 1]ᵈ."""

    center: Tensor
    reach: Tensor

    def __init__(self, geometry: Geometry) -> None:
        super().__init__()
        self.shape = tuple(geometry.shape)
        ends = torch.empty(2, geometry.size, dtype=torch.float64)
        for block in torch.arange(geometry.size).split(_BLOCK):
            axes = nn.functional.one_hot(block, geometry.size).double()
            directions = torch.stack([axes, -axes]).unflatten(-1, self.shape)
            ends[:, block] = (geometry.linear_minimizer(directions).flatten(2) * axes).sum(-1)
        reach = (ends[1] - ends[0]) / 2
        self.register_buffer("center", ends.mean(0))
        self.register_buffer("reach", torch.where(reach > 0, reach, 1.0))

    def forward(self, point: Tensor) -> Tensor:
        return (point.flatten(-len(self.shape)).to(self.center) - self.center) / self.reach


class _Convex(nn.Module):
    """Two softplus layers. The weights after the first are squares, which keeps it convex."""

    def __init__(self, size: int, width: int, generator: torch.Generator | None) -> None:
        super().__init__()
        self.first = _weight(size, width, generator=generator)
        self.first_bias = _weight(width, generator=generator)
        self.skip = _weight(size, width, generator=generator)
        self.second = _weight(width, width, generator=generator)
        self.second_bias = _weight(width, generator=generator)
        self.last = _weight(width, generator=generator)
        self.linear = _weight(size, generator=generator)

    def forward(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The output, and the first layer's units."""
        units = _ramp(point @ self.first + self.first_bias)
        deep = _ramp(units @ _positive(self.second) + point @ self.skip + self.second_bias)
        return (deep * _positive(self.last)).sum(-1) + (point * self.linear).sum(-1), units

    def roof(self, point: Tensor, tilt: Tensor) -> Tensor:
        """For each first-layer unit, an affine function above it on [−1, 1]ᵈ.

        It is the unit's largest value at `tilt` 0, and its chord over that range at `tilt` 1.
        """
        # A wider range is still a roof, and keeps the chord's slope defined at zero weights.
        reach = self.first.abs().sum(0) + 1e-3
        low, high = _ramp(self.first_bias - reach), _ramp(self.first_bias + reach)
        return high - tilt * (high - low) * (1 - point @ self.first / reach) / 2


class SaddleNet(nn.Module):
    """f(x, y) = g(x) − h(y) + xᵀAy + u(x)ᵀC(m(y) − v(y)), convex in x and concave in y.

    g and h are input-convex networks, and u, v ≥ 0 their first layers. C ≥ 0, and m is affine
    and above v on the bounding box of y's set. The last term thus multiplies convex by concave
    factors, none negative, and lets each player's curvature depend on the other's action. The
    shape holds for any weights, on the sets' bounding boxes. Leading axes are a batch.

    Args:
        x: team 1's set.
        y: team 2's set.
        width: the units in each hidden layer.
        maximize: give −f, which is concave in x and convex in y, for `Game(maximize=True)`.
        seed: decides the first weights; by default they come from torch's global generator.

    >>> from dmdtorch import Box
    >>> net = SaddleNet(Box(-1, 1), Box(-1, 1), seed=0)
    >>> x, y = torch.cartesian_prod(*[torch.linspace(-1, 1, 9)] * 2).split(1, dim=1)
    >>> net.fit(x, y, x**2 + x * y - y**2) < 0.01
    True
    >>> round(net(torch.tensor([0.6]), torch.tensor([0.2])).item(), 1)
    0.4
    """

    offset: Tensor
    scale: Tensor

    def __init__(
        self,
        x: Geometry,
        y: Geometry,
        width: int = 8,
        *,
        maximize: bool = False,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        if not (isinstance(x, Geometry) and isinstance(y, Geometry)):
            raise InputError(
                f"SaddleNet takes the two sets, as in SaddleNet(Simplex(3), Box(0, 1)); "
                f"not {x!r} and {y!r}."
            )
        width = arguments.count("width", width)
        arguments.fits_in_memory(f"a SaddleNet of width {width:,}", 96 * width**2)
        self.sign = -1 if arguments.flag("maximize", maximize) else 1
        generator = None
        if seed is not None:
            generator = torch.Generator().manual_seed(arguments.count("seed", seed, least=0))
        self.x_box, self.y_box = _UnitBox(x), _UnitBox(y)
        self.convex = _Convex(x.size, width, generator)
        self.concave = _Convex(y.size, width, generator)
        self.bilinear = _weight(x.size, y.size, generator=generator)
        self.product = _weight(width, width, generator=generator)
        self.tilt = _weight(width, generator=generator)
        self.bias = nn.Parameter(torch.zeros((), dtype=torch.float64))
        self.register_buffer("offset", torch.zeros((), dtype=torch.float64))
        self.register_buffer("scale", torch.ones((), dtype=torch.float64))

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        x, y = self.x_box(x), self.y_box(y)
        (bowl, rising), (dome, falling) = self.convex(x), self.concave(y)
        room = self.concave.roof(y, self.tilt.sigmoid()) - falling
        product = (rising @ _positive(self.product) * room).mean(-1)
        saddle = bowl - dome + (x @ self.bilinear * y).sum(-1) + product + self.bias
        return self.offset + self.sign * self.scale * saddle

    def fit(
        self,
        x: ArrayLike | Tensor,
        y: ArrayLike | Tensor,
        values: ArrayLike | Tensor,
        *,
        steps: int = 60,
    ) -> float:
        """Minimise the mean of (f(xₛ, yₛ) − valuesₛ)² over the samples s, in place.

        It draws nothing, and its result does not depend on the number of threads.

        Args:
            x: `[samples, *shape]`, points of team 1's set.
            y: the same for team 2.
            values: `[samples]`, the objective at those points, in any unit.
            steps: the most Levenberg–Marquardt steps. A net of over 1,000 weights takes 20 steps of
                L-BFGS in place of each.

        Returns:
            The root mean square error on the samples.
        """
        steps = arguments.count("steps", steps)
        return fit(self, x, y, values, steps)
