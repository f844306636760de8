"""What the rest of the package asks of a set, with or without a penalty."""

import copy
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from dmdtorch.errors import InputError
from dmdtorch.geometry.penalties import L1, Penalty, l1_weight
from dmdtorch.interior import Constraints

# Each shortcut, and the methods whose meaning it has built in.
_SHORTCUTS = {
    "fit_steps": ("project", "step"),
    "scaled_step": ("project", "step"),
    "proximal_step": ("project", "step"),
    "retract": ("project",),
    "nonnegative": ("project",),
    "_constraints": ("project", "linear_minimizer"),
    "linear_gain": ("linear_minimizer",),
    "proximal_gain": ("linear_minimizer",),
}


def _depth(kind: type, name: str) -> int:
    """How far up its parents a class gets this attribute from."""
    return next(depth for depth, parent in enumerate(kind.__mro__) if name in vars(parent))


def placed_like(parameter: Any, point: Tensor) -> Any:
    """A set's number as it is, or its tensor of one for each agent in `point`'s dtype and place."""
    return parameter.to(point) if isinstance(parameter, Tensor) else parameter


class Geometry(ABC):
    """A closed convex set X with a mirror map ψ, by default ψ(x) = ‖x‖²/2.

    A new set gives `shape`, `project` and `linear_minimizer`. A new mirror map overrides `step`,
    and for the theory also `mirror_gradient`, `divergence`, the norms and `modulus`. Methods take
    points `[..., *shape]`, treat the leading axes as a batch, and keep dtype and device.

    Attributes:
        bounded: whether X is. If not, `linear_minimizer`, `extent` and `sample` keep to a part of
            X around `start()`, and the set gives a `linear_gain` of its own.
        nonnegative: whether X is known to have no negative coordinate, which makes `L1` linear.
    """

    shape: tuple[int, ...]
    bounded: bool = True
    nonnegative: bool = False
    # Where each agent, or each like part of a product, has a set of its own, this holds their
    # number. Points then have that axis last in their batch, and the `_stacked` attributes first.
    _agent_axis: tuple[int, ...] = ()
    _stacked: ClassVar[tuple[str, ...]] = ()
    # Whether it holds a large sparse polytope, where each `retract` takes a linear solve.
    _sparse: bool = False

    def __init_subclass__(cls, **options: object) -> None:
        """A subclass that changes a set does not inherit the shortcuts that hold for its parent."""
        super().__init_subclass__(**options)
        for shortcut, premises in _SHORTCUTS.items():
            if min(_depth(cls, premise) for premise in premises) < _depth(cls, shortcut):
                setattr(cls, shortcut, vars(Geometry)[shortcut])

    @abstractmethod
    def project(self, point: Tensor) -> Tensor:
        """The nearest point of X in the Euclidean norm."""

    @abstractmethod
    def linear_minimizer(self, direction: Tensor) -> Tensor:
        """A point x of X with the least ⟨direction, x⟩."""

    def retract(self, point: Tensor) -> Tensor:
        """Like `project`, for searches that need a point of X nearby and not the nearest."""
        return self.project(point)

    def step(self, point: Tensor, gradient: Tensor, lr: float | Tensor) -> Tensor:
        """argmin over x in X of lr·⟨gradient, x⟩ + D(x, point). A tensor `lr` broadcasts."""
        return self.project(point - lr * gradient)

    def fit_steps(self, steps: Tensor) -> Tensor:
        """From a positive step for each coordinate, the nearest that `scaled_step` can take."""
        if self._block_scales is None:
            return steps.amin(self.axes, keepdim=True).expand_as(steps)
        scales = self._block_scales.to(steps)
        return (steps / scales).amin(self.axes, keepdim=True) * scales

    def scaled_step(self, point: Tensor, gradient: Tensor, steps: Tensor) -> Tensor:
        """argmin over x in X of ⟨gradient, x⟩ + Σ (x − point)²/(2·steps), for fitted steps.

        Under another mirror map the fitted steps are all alike, and this is `step`.
        """
        if self._block_scales is None:
            return self.step(point, gradient, steps.amin(self.axes, keepdim=True))
        longest = steps.amax(self.axes, keepdim=True)
        return self.step(point, gradient * (steps / longest), longest)

    @cached_property
    def _block_scales(self) -> Tensor | None:
        """The steps' proportions, if the class that defines the set names blocks by `extent`."""
        kind = type(self)
        if _depth(kind, "extent") > min(_depth(kind, "project"), _depth(kind, "step")):
            return None
        extent = self.extent()
        return None if extent.min() == extent.max() else (extent / extent.max()).square()

    def linear_gain(self, point: Tensor, gradient: Tensor) -> Tensor:
        """A bound on the most that ⟨gradient, x⟩ + penalty(x) falls from `point` to any x in X.

        Where X is unbounded along coordinate j, x stays within max(1, |point_j|) of the point.
        """
        return self.inner(gradient, point - self.linear_minimizer(gradient)).clamp_min(0)

    def penalty(self, point: Tensor) -> Tensor:
        """The penalty at each point, which is 0 unless the set came from `penalised`."""
        return point.new_zeros(point.shape[: point.dim() - len(self.shape)])

    def penalised(self, penalty: Penalty) -> "Geometry":
        """This set with proximal steps, and with `penalty` counted in `linear_gain`."""
        return Penalised(self, penalty)

    def proximal_step(
        self, point: Tensor, gradient: Tensor, steps: Tensor, penalty: Penalty
    ) -> Tensor:
        """`scaled_step` with `penalty` added to what is minimised. All three have one shape."""
        if (slope := self._linear_slope(penalty)) is None:
            raise InputError(
                f"{self!r} has no exact proximal step for {penalty!r}. L1 works on every built-in "
                "set but Spectrahedron; a separable Penalty on boxes, balls, simplices and their "
                "products; any other on Reals and Ball. A set of your own can give proximal_step. "
                "Otherwise, add the penalty to the objective."
            )
        return self.scaled_step(point, gradient + slope.to(gradient), steps)

    def proximal_gain(self, point: Tensor, gradient: Tensor, penalty: Penalty) -> Tensor:
        """`linear_gain` with `penalty` counted.

        A proximal step of any length s, to q, shows that ⟨gradient, x⟩ + h(x) lies above the plane
        through q with slope (point − q)/s on all of X. That gives a bound, which tightens as s
        grows until rounding takes over; the best of several lengths is returned.
        """
        if (slope := self._linear_slope(penalty)) is not None:
            return self.linear_gain(point, gradient + slope.to(gradient))
        ones = torch.ones(*self._agent_axis, *self.shape, dtype=torch.float64)
        corners, limits = (
            self.linear_minimizer(torch.stack([ones, -ones])),
            torch.finfo(point.dtype),
        )
        reach = corners.abs().amax(self.axes, keepdim=True).amax(0).clamp_min(limits.eps)
        size = point.abs().amax(self.axes, keepdim=True).maximum(reach.to(point))
        # A step too short to move the point past its rounding would show a slope of 0.
        pull = (point - penalty.prox(point, size.expand_as(point))) / size
        force = (gradient.abs() + pull.abs()).amax(self.axes, keepdim=True)
        lengths = point.new_tensor([limits.eps ** (-power / 8) for power in range(7)])
        steps = lengths.view(-1, *[1] * point.dim()) * size / force.clamp_min(limits.tiny**0.25)
        point, gradient, steps = torch.broadcast_tensors(point, gradient, steps)
        moved = self.proximal_step(point, gradient, steps, penalty)
        plane = (point - moved) / steps
        saved = penalty.value(point) - penalty.value(moved)
        fall = self.inner(gradient - plane, point - moved)
        fall = fall + (saved.sum(self.axes) if penalty.separable else saved)
        return (fall.clamp_min(0) + self.linear_gain(point, plane)).amin(0)

    def _linear_slope(self, penalty: Penalty) -> Tensor | None:
        """The penalty's gradient, if it is known to be the same all over X."""
        return (
            penalty.weight if type(penalty) is L1 and (self.nonnegative or penalty._zero) else None
        )

    def _constraints(self) -> Constraints | None:
        """X and its penalty as Newton's method takes them; None if they have no such form."""
        return None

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

        If a new set gives it, `fit_steps` keeps the blocks' steps in proportion to its squares.
        """
        generator = torch.Generator().manual_seed(0)
        directions = torch.randn(16, *self.shape, generator=generator, dtype=torch.float64)
        if self._agent_axis:
            directions = directions[:, None].expand(-1, *self._agent_axis, *self.shape)
        chords = self.linear_minimizer(directions) - self.linear_minimizer(-directions)
        longest = chords.flatten(-len(self.shape)).norm(dim=-1, keepdim=True).amax(0)
        lengths = longest.where(longest > 0, 1).expand(*self._agent_axis, self.size)
        return lengths.unflatten(-1, self.shape).to(torch.float64, copy=True)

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
        batch, ones = (2, count, *self._agent_axis), (1,) * len(self.shape)
        directions = torch.randn(*batch, *self.shape, generator=generator, dtype=torch.float64)
        first, second = self.linear_minimizer(directions)
        mix, reach = torch.rand(*batch, *ones, generator=generator, dtype=torch.float64)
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

    def _of_agents(self, agents: slice) -> "Geometry":
        """The sets of these agents alone."""
        if not self._agent_axis:
            return self
        chosen = copy.copy(self)
        chosen._agent_axis = (len(range(*self._agent_axis)[agents]),)
        for name in self._stacked:
            setattr(chosen, name, getattr(self, name)[agents])
        return chosen

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={tuple(self.shape)})"


class Penalised(Geometry):
    """What `Geometry.penalised` returns. Its steps are proximal and its gain counts the penalty.

    Attributes:
        plain: the set without the penalty.
        term: the penalty.
    """

    def __init__(self, plain: Geometry, term: Penalty) -> None:
        if not isinstance(term, Penalty):
            raise InputError(
                f"a penalty must be L1(weight) or an instance of your own Penalty, not {term!r}."
            )
        if isinstance(plain, Penalised):
            raise InputError(f"{plain!r} has a penalty already. Write the sum as one Penalty.")
        self.shape, self.bounded = tuple(plain.shape), plain.bounded
        self.plain, self.term = plain, term._fitted(self.shape)
        self._agent_axis, self._sparse = plain._agent_axis, plain._sparse
        self._try_once()

    def _try_once(self) -> None:
        """A set refuses a penalty when it is asked for a step, which should not be mid-run."""
        batch = (2, 3, *self._agent_axis)
        points = self.start().expand(*batch, *self.shape)
        ones, value_shape = torch.ones_like(points), points.shape if self.term.separable else batch
        for name, found, wanted in (
            ("value", self.term.value(points), value_shape),
            ("prox", self.term.prox(points, ones), points.shape),
        ):
            if not isinstance(found, Tensor) or found.shape != wanted:
                raise InputError(
                    f"{self.term!r}.{name} must return shape {tuple(wanted)} for a batch of points "
                    f"of shape {tuple(points.shape)}, not {tuple(getattr(found, 'shape', ()))}. "
                    "A separable penalty's value has a term for each coordinate, and any other's "
                    "has one number for each point."
                )
        self.scaled_step(points[0, 0], ones[0, 0], ones[0, 0])

    def step(self, point: Tensor, gradient: Tensor, lr: float | Tensor) -> Tensor:
        # A schedule may reach 0, and the sets divide by their steps.
        steps = (lr * torch.ones_like(point)).clamp_min(torch.finfo(point.dtype).tiny ** 0.5)
        return self.scaled_step(point, gradient, steps)

    def fit_steps(self, steps: Tensor) -> Tensor:
        if self.term.separable:
            return self.plain.fit_steps(steps)
        return steps.amin(self.axes, keepdim=True).expand_as(steps)

    def scaled_step(self, point: Tensor, gradient: Tensor, steps: Tensor) -> Tensor:
        point, gradient, steps = torch.broadcast_tensors(point, gradient, steps)
        return self.plain.proximal_step(point, gradient, steps, self.term)

    def linear_gain(self, point: Tensor, gradient: Tensor) -> Tensor:
        point, gradient = torch.broadcast_tensors(point, gradient)
        return self.plain.proximal_gain(point, gradient, self.term)

    def penalty(self, point: Tensor) -> Tensor:
        value = self.term.value(point)
        return value.sum(self.axes) if self.term.separable else value

    def _constraints(self) -> Constraints | None:
        plain, weight = self.plain._constraints(), l1_weight(self.term)
        if plain is None or weight is None:
            return None
        return replace(plain, l1=weight.expand(self.shape).flatten().expand_as(plain.inside))

    def project(self, point: Tensor) -> Tensor:
        return self.plain.project(point)

    def retract(self, point: Tensor) -> Tensor:
        return self.plain.retract(point)

    def linear_minimizer(self, direction: Tensor) -> Tensor:
        return self.plain.linear_minimizer(direction)

    def mirror_gradient(self, point: Tensor) -> Tensor:
        return self.plain.mirror_gradient(point)

    def divergence(self, target: Tensor, point: Tensor) -> Tensor:
        return self.plain.divergence(target, point)

    @property
    def modulus(self) -> float:
        return self.plain.modulus

    def norm(self, vector: Tensor) -> Tensor:
        return self.plain.norm(vector)

    def dual_norm(self, vector: Tensor) -> Tensor:
        return self.plain.dual_norm(vector)

    def tangent(self, vector: Tensor) -> Tensor:
        return self.plain.tangent(vector)

    def extent(self) -> Tensor:
        return self.plain.extent()

    def contains(self, point: Tensor) -> Tensor:
        return self.plain.contains(point)

    def start(self) -> Tensor:
        return self.plain.start()

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        return self.plain.sample(count, generator)

    @property
    def entropic_simplices(self) -> int:
        return self.plain.entropic_simplices

    def with_mirror(self, mirror: str, *, force: bool = False) -> Geometry:
        plain = self.plain.with_mirror(mirror, force=force)
        return self if plain is self.plain else Penalised(plain, self.term)

    def _of_agents(self, agents: slice) -> Geometry:
        return Penalised(self.plain._of_agents(agents), self.term) if self._agent_axis else self

    def __repr__(self) -> str:
        return f"{self.plain!r}.penalised({self.term!r})"
