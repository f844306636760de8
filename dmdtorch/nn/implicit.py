"""The equilibrium conditions near an answer, and the linear systems that they give.

With z = (x, y) and F the gradient of each team's cost in its own action, an equilibrium is a fixed
point of the proximal step: z = prox(z − steps·F(z)). In the coordinates z/d, where d = √steps, the
residual of that equation has the Jacobian

    J = I − M + M·d·∂F/∂z·d,

with M the derivative of prox. J is only ever applied to vectors.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from dmdtorch.geometry import Geometry
from dmdtorch.nn.prox import ProxDerivative

Mean = Callable[[Tensor, Tensor], Tensor]
"""U(x, y), without the penalties."""

_NEWTON_STEPS, _BALANCING_PASSES, _PROBES = 6, 6, 3
# Residuals, as a share of each coordinate's scale: at rounding, and too large to trust.
_SOLVED, _UNSOLVED = 1e-14, 1e-6
# The Krylov basis holds at most this many numbers, and so many vectors.
_BASIS, _VECTORS = 2**24, 1000


def slope_of(mean: Mean, point: Tensor, sets: Sequence[Geometry]) -> Tensor:
    """∇U at the flat `point`, which requires grad, with the graph to differentiate it again."""
    pieces = point.split([geometry.size for geometry in sets])
    x, y = (piece.view(own.shape) for piece, own in zip(pieces, sets, strict=True))
    # The second term keeps a graph to the point even where U is linear.
    value = mean(x, y) + 0 * point.square().sum()
    return torch.autograd.grad(value, point, create_graph=True)[0]


class Conditions:
    """The linearised conditions at one flat point z.

    Args:
        sets: each team's, with Euclidean steps.
        signs: for each coordinate, what turns U into its team's cost.
        steps: by default, those that balance the rows of J.

    Attributes:
        moved: where the proximal step from z ends.
        error: how far that is from z, as a share of the coordinates' scales.
    """

    def __init__(
        self,
        mean: Mean,
        sets: Sequence[Geometry],
        signs: Tensor,
        point: Tensor,
        steps: Tensor | None = None,
    ) -> None:
        self._mean, self._sets, self._signs, self.point = mean, sets, signs, point
        self._generator = torch.Generator().manual_seed(0)
        with torch.enable_grad():
            self._leaf = point.clone().requires_grad_()
            self._slope = slope_of(mean, self._leaf, sets)
        self._field = self._each(self._without_offset, signs * self._slope.detach(), point)
        self._scale = self._each(self._scale_of, point)
        self._use(self._first_steps() if steps is None else steps)
        if steps is None:
            self._balance()
        self.moved = torch.cat([prox.moved.flatten() for prox in self._proxes])
        self.error = float(((point - self.moved) / self._scale).abs().max())

    def _split(self, vector: Tensor) -> list[Tensor]:
        pieces = vector.split([geometry.size for geometry in self._sets])
        return [piece.view(own.shape) for piece, own in zip(pieces, self._sets, strict=True)]

    def _each(self, function: Callable[..., Tensor], *vectors: Tensor) -> Tensor:
        """`function(set, *pieces)` for both teams, joined."""
        teams = zip(self._sets, *map(self._split, vectors), strict=True)
        return torch.cat([function(own, *p).expand(own.shape).flatten() for own, *p in teams])

    def _team_max(self, vector: Tensor) -> Tensor:
        return self._each(lambda _, piece: piece.abs().max(), vector)

    @staticmethod
    def _scale_of(geometry: Geometry, point: Tensor) -> Tensor:
        """A coordinate's own size, or else its range, unless that dwarfs the whole point."""
        reach = geometry.extent().to(point).clamp_max(max(1.0, float(point.abs().max())))
        return point.abs().maximum(reach)

    @staticmethod
    def _without_offset(geometry: Geometry, field: Tensor, point: Tensor) -> Tensor:
        """The field or its tangent part, which give one step: whichever loses less to rounding."""
        return min(field, geometry.tangent(field), key=lambda f: float((f * point).abs().sum()))

    def _random(self) -> Tensor:
        return torch.randn(len(self.point), generator=self._generator, dtype=torch.float64)

    def _hessian(self, vector: Tensor) -> Tensor:
        return torch.autograd.grad(self._slope, self._leaf, vector, retain_graph=True)[0]

    def _face(self, vector: Tensor) -> Tensor:
        """M·vector."""
        pairs = zip(self._proxes, self._split(vector), strict=True)
        return torch.cat([prox(piece).flatten() for prox, piece in pairs])

    def _use(self, steps: Tensor) -> None:
        self._steps = self._each(lambda own, piece: own.fit_steps(piece), steps)
        self._root = self._steps.sqrt()
        parts = map(self._split, (self.point, self._field, self._steps, self._scale))
        self._proxes = [ProxDerivative(*team) for team in zip(self._sets, *parts, strict=True)]

    def _first_steps(self) -> Tensor:
        """Steps that move no coordinate by much more than its scale."""
        pull = self._field.abs() + self._hessian(self._scale * self._random()).abs()
        force = self._team_max(self._scale * pull)
        return self._scale.square() / torch.where(force > 0, force, 1)

    def _balance(self) -> None:
        """Rescale the steps until the rows of the Hessian on the face have about unit length.

        How near J is to singular then says something of the game, and not of its units.
        """
        for _ in range(_BALANCING_PASSES):
            probes = [self._face(self._random()) for _ in range(_PROBES)]
            rows = [self._face(self._root * self._hessian(self._root * v)) for v in probes]
            length, freedom = (torch.stack(v).square().mean(0).sqrt() for v in (rows, probes))
            free = freedom > 0.01
            # What is left of a row that cancels on the face is rounding, and must not be magnified.
            whole = self._root * self._hessian(self._root * freedom * self._random())
            free &= length > 1e-12 * self._team_max(free * whole)
            if ((length[free] > 0.03) & (length[free] < 10)).all():
                return
            growth, before = torch.where(free, 1 / length, 0), self._steps
            most = self._team_max(growth)
            self._use(before * torch.where(free, growth, torch.where(most > 0, most, 1)))
            if (self._steps / before).log().abs().max() < 1:
                return

    def _jacobian(self, vector: Tensor) -> Tensor:
        pushed = self._signs * self._root * self._hessian(self._root * vector)
        return vector + self._face(pushed - vector)

    def _transposed(self, vector: Tensor) -> Tensor:
        along = self._face(vector)
        return vector - along + self._root * self._hessian(self._signs * self._root * along)

    def _solve(self, target: Tensor, *, transposed: bool, least_squares: bool = False) -> Tensor:
        from scipy.sparse import linalg

        def on_arrays(product: Callable[[Tensor], Tensor]) -> Callable[..., np.ndarray]:
            return lambda array: product(torch.tensor(array, dtype=torch.float64).ravel()).numpy()

        size, products = len(target), (self._jacobian, self._transposed)
        forward, backward = map(on_arrays, products[::-1] if transposed else products)
        operator = linalg.LinearOperator((size, size), forward, backward, dtype=np.float64)
        tolerance = 1e-12 if all(prox.exact for prox in self._proxes) else 1e-8
        if least_squares:
            limits = {"atol": 1e-8, "btol": 1e-8, "maxiter": 4 * min(size, _VECTORS)}
            return torch.from_numpy(linalg.lsmr(operator, target.numpy(), **limits)[0])
        restart = min(size, _VECTORS, max(30, _BASIS // size))
        cycles = 2 if restart == size else 20
        with np.errstate(all="ignore"):
            found, _ = linalg.gmres(
                operator, target.numpy(), rtol=tolerance, restart=restart, maxiter=cycles
            )
        return torch.from_numpy(found)

    def refined(self) -> "Conditions":
        """The conditions after Newton's method has removed what it can of the residual."""
        best = self
        for _ in range(_NEWTON_STEPS):
            if not best.error > _SOLVED:
                break
            residual = (best.moved - best.point) / best._root
            change = best._root * best._solve(residual, transposed=False)
            # A long step would lead to another equilibrium than the one that the agents found.
            if not (change.abs() <= 0.1 * best._scale).all():
                break
            point = self._each(lambda own, piece: own.project(piece), best.point + change)
            trial = Conditions(self._mean, self._sets, self._signs, point, self._steps)
            if not trial.error < best.error / 2:
                break
            best = trial
        return best

    @property
    def hold(self) -> bool:
        return self.error <= _UNSOLVED

    @property
    def smooth(self) -> bool:
        return all(prox.smooth for prox in self._proxes)

    def regular(self) -> bool:
        """Whether J can be inverted. If not, a random right-hand side has no modest solution."""
        target = self._random()
        found = self._solve(target, transposed=True)
        most = 1e8 if all(prox.exact for prox in self._proxes) else 1e6
        missed = (self._transposed(found) - target).norm()
        return bool(missed <= 1e-4 * target.norm() and found.norm() <= most * target.norm())

    def pull_back(self, gradient: Tensor, *, regular: bool) -> Tensor:
        """From a loss's gradient in z, its gradient in ∇U."""
        adjoint = self._solve(self._root * gradient, transposed=True, least_squares=not regular)
        return -self._signs * self._root * self._face(adjoint)
