"""What the rest of the package asks of a set."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor


class Geometry(ABC):
    """A compact convex set X with a mirror map ψ, by default ψ(x) = ‖x‖²/2.

    A new set gives `shape`, `project` and `linear_minimizer`. A new mirror map overrides `step`,
    and for the theory also `mirror_gradient`, `divergence`, the norms and `modulus`. Methods take
    points `[..., *shape]`, treat the leading axes as a batch, and keep dtype and device.
    """

    shape: tuple[int, ...]

    @abstractmethod
    def project(self, point: Tensor) -> Tensor:
        """The nearest point of X in the Euclidean norm."""

    @abstractmethod
    def linear_minimizer(self, direction: Tensor) -> Tensor:
        """A point x of X with the least ⟨direction, x⟩."""

    def step(self, point: Tensor, gradient: Tensor, lr: float | Tensor) -> Tensor:
        """argmin over x in X of lr·⟨gradient, x⟩ + D(x, point). A tensor `lr` broadcasts."""
        return self.project(point - lr * gradient)

    def mirror_gradient(self, point: Tensor) -> Tensor:
        """∇ψ(point)."""
        return point

    def divergence(self, target: Tensor, point: Tensor) -> Tensor:
        """D(target, point) = ψ(target) − ψ(point) − ⟨∇ψ(point), target − point⟩."""
        return self.inner(target - point, target - point) / 2

    @property
    def modulus(self) -> float:
        """The σ for which ψ is σ-strongly convex in `norm`."""
        return 1.0

    def norm(self, vector: Tensor) -> Tensor:
        return self.inner(vector, vector).sqrt()

    def dual_norm(self, vector: Tensor) -> Tensor:
        return self.inner(vector, vector).sqrt()

    def inner(self, left: Tensor, right: Tensor) -> Tensor:
        """⟨left, right⟩ for each point of the batch."""
        return (left * right).sum(self.axes)

    @property
    def axes(self) -> tuple[int, ...]:
        """The trailing axes that make up one point."""
        return tuple(range(-len(self.shape), 0))

    @property
    def size(self) -> int:
        """How many numbers make up one point."""
        return torch.Size(self.shape).numel()

    def tangent(self, vector: Tensor) -> Tensor:
        """The part of `vector` along which one can move within the affine hull of X."""
        return vector

    def extent(self) -> Tensor:
        """A positive length for each coordinate, the same within a block that projects together.

        Tracking scales its steps by these, so that blocks of very different size converge alike.
        """
        generator = torch.Generator().manual_seed(0)
        directions = torch.randn(16, *self.shape, generator=generator, dtype=torch.float64)
        chords = self.linear_minimizer(directions) - self.linear_minimizer(-directions)
        longest = float(chords.flatten(1).norm(dim=1).max())
        return torch.full(self.shape, longest or 1.0, dtype=torch.float64)

    def contains(self, point: Tensor) -> Tensor:
        """Whether each point is in X, up to single-precision rounding."""
        nearest = self.project(point)
        slack = 1e-6 * nearest.abs().amax(self.axes)
        return (point - nearest).abs().amax(self.axes) <= slack

    def start(self) -> Tensor:
        """Where agents start unless the game says otherwise, in float64."""
        return self.project(torch.zeros(self.shape, dtype=torch.float64))

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """Random float64 points spread over X, off its boundary if `start()` is."""
        directions = torch.randn(2, count, *self.shape, generator=generator, dtype=torch.float64)
        first, second = self.linear_minimizer(directions)
        ones = (1,) * len(self.shape)
        mix, reach = torch.rand(2, count, *ones, generator=generator, dtype=torch.float64)
        return self.start().lerp(first.lerp(second, mix.square()), 0.99 * reach.sqrt())

    @property
    def entropic_simplices(self) -> int:
        """How many simplices in this set have been given the entropy as their mirror map."""
        return 0

    def with_mirror(self, mirror: str, *, force: bool = False) -> "Geometry":
        """This set with the named mirror map, where it offers a choice that is still open.

        With `force`, a choice already made is replaced too.
        """
        return self

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={tuple(self.shape)})"
