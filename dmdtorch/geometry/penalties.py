"""Convex costs that are handled by their proximal step, and so need no gradient."""

from abc import ABC, abstractmethod

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import pad

from dmdtorch import arguments
from dmdtorch.errors import InputError
from dmdtorch.geometry import sources


class Penalty(ABC):
    """A finite convex cost h(x) on one team's action. A new one gives `value` and `prox`.

    Both take points `[..., *shape]`, treat the leading axes as a batch, keep dtype and device,
    and branch on no tensor's value.

    Attributes:
        separable: whether h is a sum with one term for each coordinate. `value` then returns the
            terms, in the shape of its argument, and `prox` may get a step for each coordinate.
    """

    separable: bool = False

    @abstractmethod
    def value(self, point: Tensor) -> Tensor:
        """h at each point of the batch, or its terms if it is separable."""

    @abstractmethod
    def prox(self, point: Tensor, steps: Tensor) -> Tensor:
        """argmin over all x of h(x) + Σ (x − point)²/(2·steps); `steps` has the point's shape."""

    def _fitted(self, shape: tuple[int, ...]) -> "Penalty":
        """This penalty, for points of `shape`."""
        return self

    def _part(self, start: int, shape: tuple[int, ...], size: int) -> "Penalty":
        """The terms for a block of `shape` that begins at `start`, in a vector of `size`."""
        return _Part(self, start, shape, size)

    def _reordered(self, order: Tensor) -> "Penalty":
        """The terms for a vector whose coordinate i is this penalty's `order[i]`."""
        return _Reordered(self, order)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class L1(Penalty):
    """h(x) = Σ weight·|x|, with one weight for all coordinates or one for each.

    >>> L1(0.5).prox(torch.tensor([2.0, -0.25]), steps=torch.ones(2))
    tensor([1.5000, 0.0000])
    """

    separable = True

    def __init__(self, weight: ArrayLike | Tensor = 1.0) -> None:
        self._built_from = sources.of(weight=weight)
        self.weight = arguments.finite_tensor("L1's weight", weight)
        if (self.weight < 0).any():
            raise InputError(
                f"L1's weight must be zero or positive, not {float(self.weight.min()):g}: with a "
                "negative one the cost is not convex. A penalty is a cost to either team as it is."
            )
        self._zero = not self.weight.any()

    def value(self, point: Tensor) -> Tensor:
        return self.weight.to(point) * point.abs()

    def prox(self, point: Tensor, steps: Tensor) -> Tensor:
        pull = steps * self.weight.to(point)
        # A coordinate with no weight keeps its derivative at 0 too.
        return torch.where(point.abs() < pull, 0, point - pull * point.sign())

    def _fitted(self, shape: tuple[int, ...]) -> Penalty:
        try:
            self.weight.expand(shape)
        except RuntimeError:
            raise InputError(
                f"L1's weight has shape {tuple(self.weight.shape)}, and the set's points have "
                f"shape {shape}. Give one weight, or one for each coordinate."
            ) from None
        return self

    def _part(self, start: int, shape: tuple[int, ...], size: int) -> Penalty:
        if type(self) is not L1:
            return super()._part(start, shape, size)
        return L1(self.weight.expand(size)[start : start + torch.Size(shape).numel()].view(shape))

    def _reordered(self, order: Tensor) -> Penalty:
        if type(self) is not L1:
            return super()._reordered(order)
        return L1(self.weight.expand(len(order))[order])

    def __repr__(self) -> str:
        if self.weight.numel() == 1:
            return f"{type(self).__name__}({float(self.weight):g})"
        return f"{type(self).__name__}(weights of shape {tuple(self.weight.shape)})"


def l1_weight(penalty: Penalty) -> Tensor | None:
    """The weight, if this is `L1` itself. A subclass may be any other function."""
    return penalty.weight if type(penalty) is L1 else None


class _Part(Penalty):
    """A separable penalty's terms for one block of a longer vector."""

    separable = True

    def __init__(self, whole: Penalty, start: int, shape: tuple[int, ...], size: int) -> None:
        self._whole, self._shape = whole, shape
        self._block = slice(start, start + torch.Size(shape).numel())
        self._margins = (start, size - self._block.stop)

    def _padded(self, block: Tensor) -> Tensor:
        return pad(block.flatten(-len(self._shape)), self._margins, value=1.0)

    def value(self, point: Tensor) -> Tensor:
        return self._whole.value(self._padded(point))[..., self._block].reshape(point.shape)

    def prox(self, point: Tensor, steps: Tensor) -> Tensor:
        moved = self._whole.prox(self._padded(point), self._padded(steps))
        return moved[..., self._block].reshape(point.shape)

    def __repr__(self) -> str:
        return repr(self._whole)


class _Reordered(Penalty):
    """A separable penalty on coordinates in another order."""

    separable = True

    def __init__(self, whole: Penalty, order: Tensor) -> None:
        self._whole, self._order, self._back = whole, order, order.argsort()

    def value(self, point: Tensor) -> Tensor:
        return self._whole.value(point[..., self._back])[..., self._order]

    def prox(self, point: Tensor, steps: Tensor) -> Tensor:
        return self._whole.prox(point[..., self._back], steps[..., self._back])[..., self._order]

    def __repr__(self) -> str:
        return repr(self._whole)
