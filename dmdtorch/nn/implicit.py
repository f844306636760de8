"""The equilibrium conditions near an answer, and the linear systems that they give.

With z = (x, y) and F the gradient of each team's cost in its own action, an equilibrium is a fixed
point of the proximal step: z = prox(z − steps·F(z)). In the coordinates z/d, where d = √steps, the
residual of that equation has the Jacobian

    J = I − M + M·d·∂F/∂z·d,

with M the derivative of prox. That asks nothing of a set but its projection, and in a large game J
is only ever applied to vectors. All tensors have a leading axis of games, and no game affects
another.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from dmdtorch.geometry import Geometry
from dmdtorch.nn.flat_games import Mean, matrices
from dmdtorch.nn.poles import Poles
from dmdtorch.nn.prox import ProxDerivative

MOST_DENSE = 256
"""Up to this many coordinates, forming J takes about as many products as GMRES would."""

_NEWTON_STEPS, _BALANCING_PASSES, _PROBES = 10, 6, 3
# Residuals, as a share of each coordinate's scale: at rounding, and too large to trust.
_SOLVED, _UNSOLVED = 1e-14, 1e-6
# A longer move, in those scales, would lead to another equilibrium than the one that was found.
_NEARBY = 0.1
# A step this much shorter clears a pole, as logarithms of float64 numbers differ by less than 1000.
_CLEARING = 1e-3
# The Krylov basis holds at most this many numbers, and so many vectors.
_BASIS, _VECTORS = 2**24, 1000


class Conditions:
    """The linearised conditions at one point z of each game.

    Args:
        steps: by default, and next to a pole, those that balance the rows of J.

    Attributes:
        scale: a length for each coordinate.
        reach: the same, or the distance from a pole.
        moved: where the proximal step from z ends.
        error: how far that is from z, as a share of the coordinates' reach.
    """

    def __init__(self, mean: Mean, point: Tensor, steps: Tensor | None = None) -> None:
        self._mean, self._actions, self.point = mean, mean.actions, point
        self._generator, self._signs = torch.Generator().manual_seed(0), mean.actions.signs
        self.poles = poles = Poles(mean, point)
        self._hessian, field = poles.derivatives.hessian, self._signs * poles.slope
        self._field = self._actions.each(self._without_offset, field, point)
        # A coordinate's own size, or else its range, unless that dwarfs the whole point.
        extent = self._actions.extent.minimum(self._actions.team_max(point).clamp_min(1))
        self.scale = point.abs().maximum(extent)
        self.reach = poles.reach.where(poles.steep, self.scale)
        if steps is None or poles.steep.any():
            self._use(self._first_steps())
            self._balance()
        else:
            self._use(steps)
        if (crossing := poles.reached(self._end) & (poles.base != poles.floor)).any():
            self._use(self._steps.where(~crossing, _CLEARING * self._steps))
        self._landed = poles.reached(self._end)
        self.moved = poles.end.where(self._landed, self._end)
        residual = poles.base - poles.floor.where(self._landed, self._end)
        self.error = (residual / self.reach).abs().amax(1).nan_to_num(torch.inf)
        # J is solved in these units, in which a weight of 1e-30 counts as much as any other.
        self._unit = (self.reach / self.scale).sqrt()

    @staticmethod
    def _without_offset(geometry: Geometry, field: Tensor, point: Tensor) -> Tensor:
        """The field or its tangent part, which give one step: whichever loses less to rounding."""
        tangent = geometry.tangent(field)
        whole, part = ((f * point).abs().sum(geometry.axes, keepdim=True) for f in (field, tangent))
        return tangent.where(part < whole, field)

    def _random(self) -> Tensor:
        """The same for every game, so that its answer does not depend on its place in a batch."""
        draws = torch.randn(self._actions.size, generator=self._generator, dtype=torch.float64)
        return draws.expand_as(self.point)

    def _face(self, vector: Tensor) -> Tensor:
        """M·vector."""
        pairs = zip(self._proxes, self._actions.split(vector), strict=True)
        return torch.cat([prox(piece).flatten(1) for prox, piece in pairs], 1)

    def _use(self, steps: Tensor) -> None:
        actions = self._actions
        self._steps = actions.each(lambda own, piece: own.fit_steps(piece), steps)
        self._root = self._steps.sqrt()
        wholes = self.poles.base, self._field, self._steps, self.scale, self.reach
        parts = map(actions.split, wholes)
        self._proxes = [ProxDerivative(*team) for team in zip(actions.sets, *parts, strict=True)]
        self._end = torch.cat([prox.moved.flatten(1) for prox in self._proxes], 1)

    def _first_steps(self) -> Tensor:
        """Steps that move no coordinate by much more than its reach."""
        steep = self.poles.steep
        pull = self._field.abs() + self._hessian(self.scale * ~steep * self._random()).abs()
        force = self._actions.team_max(self.scale * ~steep * pull)
        steps = self.scale.square() / torch.where(force > 0, force, 1)
        return steps.where(~steep, 1 / self.poles.curvature)

    def _balance(self) -> None:
        """Rescale the steps until the rows of the Hessian on the face have about unit length.

        How near J is to singular then says something of the game, and not of its units.
        """
        team_max = self._actions.team_max
        going = torch.ones_like(self.point[:, :1], dtype=torch.bool)
        for _ in range(_BALANCING_PASSES):
            probes = [self._face(self._random()) for _ in range(_PROBES)]
            rows = [self._face(self._root * self._hessian(self._root * v)) for v in probes]
            length, freedom = (torch.stack(v).square().mean(0).sqrt() for v in (rows, probes))
            free = freedom > 0.01
            # What is left of a row that cancels on the face is rounding, and must not be magnified.
            whole = self._root * self._hessian(self._root * freedom * self._random())
            free &= length > 1e-12 * team_max(free * whole)
            going &= (free & ((length <= 0.03) | (length >= 10))).any(1, keepdim=True)
            if not going.any():
                return
            growth, before = torch.where(free, 1 / length, 0), self._steps
            most = team_max(growth).where(~self.poles.steep, 1)
            growth = torch.where(free, growth, torch.where(most > 0, most, 1))
            self._use(before * growth.where(going, 1))
            going &= (self._steps / before).log().abs().amax(1, keepdim=True) >= 1

    def _jacobian(self, vector: Tensor) -> Tensor:
        vector = self._unit * vector
        pushed = self._signs * self._root * self._hessian(self._root * vector)
        return (vector + self._face(pushed - vector)) / self._unit

    def _transposed(self, vector: Tensor) -> Tensor:
        along = self._face(vector / self._unit)
        pushed = self._root * self._hessian(self._signs * self._root * along)
        return vector + self._unit * (pushed - along)

    @cached_property
    def _matrix(self) -> Tensor:
        return matrices(self._jacobian, self.point)

    @cached_property
    def _most(self) -> Tensor:
        """The most by which a regular J's inverse magnifies; less if M is from differences."""
        return torch.where(self._proxes[0].exact & self._proxes[1].exact, 1e8, 1e6).double()

    def _solve(self, target: Tensor, *, transposed: bool, singular: Tensor | None = None) -> Tensor:
        """J⁻¹·target, and the least-squares solution in the games marked `singular`."""
        if self._actions.size > MOST_DENSE:
            return self._iterated(target, transposed, bool(singular))
        matrix = self._matrix.mT if transposed else self._matrix
        found = torch.linalg.solve_ex(matrix, target)[0]
        if singular is None:
            singular = ~(found.norm(dim=1) <= self._most * target.norm(dim=1))
        if (rows := singular & matrix.isfinite().flatten(1).all(1)).any():
            inverse = torch.linalg.pinv(matrix[rows], rtol=1 / self._most[rows])
            found[rows] = (inverse @ target[rows, :, None])[..., 0]
        return found

    def _iterated(self, target: Tensor, transposed: bool, least_squares: bool) -> Tensor:
        """`_solve` for a single large game."""
        from scipy.sparse import linalg

        def on_arrays(product: Callable[[Tensor], Tensor]) -> Callable[..., np.ndarray]:
            return lambda array: product(target.new_tensor(array).view(1, -1))[0].numpy()

        (right,), size, products = (
            target.numpy(),
            target.shape[1],
            (self._jacobian, self._transposed),
        )
        forward, backward = map(on_arrays, products[::-1] if transposed else products)
        operator = linalg.LinearOperator((size, size), forward, backward, dtype=np.float64)
        if least_squares:
            limits = {"atol": 1e-8, "btol": 1e-8, "maxiter": 4 * min(size, _VECTORS)}
            return torch.from_numpy(linalg.lsmr(operator, right, **limits)[0])[None]
        tolerance = 1e-12 if all(prox.exact for prox in self._proxes) else 1e-8
        restart = min(size, _VECTORS, max(30, _BASIS // size))
        cycles = 2 if restart == size else 20
        with np.errstate(all="ignore"):
            found, _ = linalg.gmres(
                operator, right, rtol=tolerance, restart=restart, maxiter=cycles
            )
        return torch.from_numpy(found)[None]

    def _newton_point(self) -> Tensor:
        """Where Newton's step ends. It may be NaN, and outside the sets."""
        units, poles = self._root * self._unit, self.poles
        change = units * self._solve((self._end - poles.base) / units, transposed=False)
        return poles.end.where(self._landed, poles.stepped(change))

    def refined(self, games: Tensor) -> "Conditions":
        """The conditions after Newton's method has removed what it can of these games' residual."""
        latest, best, least = self, self.point, self.error
        going = games & (least > _SOLVED) & least.isfinite()
        for _ in range(_NEWTON_STEPS):
            if not going.any():
                break
            point = latest._newton_point()
            going &= ((point - self.point).abs() <= _NEARBY * self.scale).all(1)
            # A plain projection would add the large coordinates' rounding to the smallest.
            point = self._actions.projected(point.where(going[:, None], best), latest._steps)
            point = point.where(going[:, None], best)
            latest = Conditions(
                self._mean, point, None if latest.poles.steep.any() else latest._steps
            )
            # Next to a pole the error is relative, and may rise while the large weights settle.
            patient = latest.poles.steep.any(1) & (latest.error.minimum(least) > _UNSOLVED)
            best = point.where((going & (latest.error < least))[:, None], best)
            going &= (patient | (latest.error < least / 2)) & (latest.error > _SOLVED)
            least = least.minimum(latest.error)
        return latest if torch.equal(latest.point, best) else Conditions(self._mean, best)

    @property
    def hold(self) -> Tensor:
        return self.error <= _UNSOLVED

    @property
    def smooth(self) -> Tensor:
        return self._proxes[0].smooth & self._proxes[1].smooth

    @property
    def gap(self) -> Tensor:
        """The duality gap that the tangents at z show."""
        teams = zip(
            self._actions.sets, *map(self._actions.split, (self.moved, self._field)), strict=True
        )
        x_gain, y_gain = (own.linear_gain(point, field) for own, point, field in teams)
        return x_gain + y_gain

    @cached_property
    def regular(self) -> Tensor:
        """Whether J can be inverted. If not, a random right-hand side has no modest solution."""
        target = self._random()
        found, size = self._solve(target, transposed=True), target.norm(dim=1)
        missed = (self._transposed(found) - target).norm(dim=1)
        return (missed <= 1e-4 * size) & (found.norm(dim=1) <= self._most * size)

    def pull_back(self, gradient: Tensor) -> Tensor:
        """From a loss's gradient in z, its gradient in ∇U."""
        target = self._root * self._unit * gradient
        adjoint = self._solve(target, transposed=True, singular=~self.regular)
        return -self._signs * self._root * self._face(adjoint / self._unit)
