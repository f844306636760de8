"""A sparse system as equations on the variables that move, and the solves that use that form."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dmdtorch.errors import NumericalError
from dmdtorch.geometry.polytope import interior
from dmdtorch.geometry.polytope.system import System
from dmdtorch.geometry.polytope.tableau import Array, Mask
from dmdtorch.interior import Constraints, Iterate, Solver, Status
from dmdtorch.interior.sparse import Sparse

# A miss or a slack below this share of the largest variable is taken for rounding.
_EXACT, _THIN = 1e-14, 1e-12
# The solver's guess at a face stands only if the signs that prove it are right to this share.
_LEEWAY = 1e-12
# A step whose point still misses by this share has failed.
_FAILED = 1e-9
# Dikin's ellipsoid is known by so many random axes. The chance that they show less than a third
# of its width along a coordinate is below 1e-18.
_AXES, _DOUBT = 64, 3


class Saddle:
    """The least Σ weights·v²/2 − ⟨pull, v⟩ with rows·v = right. The rows may be dependent."""

    def __init__(self, rows: sparse.csr_array, weights: Array) -> None:
        self._matrix = Sparse(sparse.block_array([[None, rows.T], [-rows, None]]))
        self._count = rows.shape[0]
        self.weigh(weights)

    def weigh(self, weights: Array) -> None:
        diagonal = np.append(weights, np.zeros(self._count))
        self._system = self._matrix.system(torch.from_numpy(diagonal)[None])

    def solve(self, pull: Array, right: Array | float = 0.0) -> tuple[Array, Array]:
        """v and the rows' multipliers, for one pull or for each of a batch."""
        sides = np.concatenate([pull, np.zeros((*pull.shape[:-1], self._count)) - right], -1)
        found = self._system.solve(torch.from_numpy(np.atleast_2d(sides))).numpy()
        found = found.reshape(sides.shape)
        return found[..., : pull.shape[-1]], found[..., pull.shape[-1] :]


class _Pull:
    """The gradient of ⟨gradient, v⟩ + Σ weights·(v − point)²/2."""

    affine = True

    def __init__(self, point: Array, gradient: Array, weights: Array) -> None:
        self._point, self._gradient, self._weights = map(
            torch.from_numpy, (point, gradient, weights)
        )

    def __call__(self, points: Tensor) -> Tensor:
        return self._gradient + self._weights * (points - self._point)

    def jacobian(self, points: Tensor) -> Sparse:
        return Sparse(sparse.diags_array(self._weights.numpy()))


class Flat:
    """rows·v = right and low ≤ v ≤ high, where v is those variables of a system that can move.

    Methods take and give all the variables, which are x and then the rows' values.

    Args:
        variables: they give the values of the `pinned` ones.
    """

    def __init__(self, system: System, pinned: Mask, variables: Array) -> None:
        rows = sparse.hstack([system.matrix, -sparse.eye_array(system.matrix.shape[0])], "csr")
        self.pinned, self._values = pinned, np.where(pinned, variables, 0)
        self.rows, self.right = rows[:, ~pinned], -(rows @ self._values)
        self.low, self.high = system.low[~pinned], system.high[~pinned]

    def _all(self, moving: Array) -> Array:
        variables = self._values.copy()
        variables[~self.pinned] = moving
        return variables

    def _miss(self, moving: Array) -> float:
        """How far a point is from meeting the equations, as a share of its size."""
        size = np.abs(self._all(moving)).max() or 1.0
        return float(np.abs(self.rows @ moving - self.right).max(initial=0) / size)

    def _path(self, field: _Pull, start: Array) -> Iterator[Iterate]:
        """The solver's iterates, from a start within the bounds that need not meet the rows."""
        inside, low, high, right = map(torch.from_numpy, (start, self.low, self.high, self.right))
        rows = {"equations": (self.rows, right), "inequalities": (self.rows[:0], right[:0])}
        solver = Solver(field, Constraints.around(inside, low, high, **rows), leeway=_LEEWAY)  # type: ignore[arg-type]
        yield (iterate := solver.start(inside[None]))
        while iterate.status == Status.RUNNING:
            yield (iterate := solver.step(iterate))

    def _point(self, unknowns: Tensor) -> Array:
        return unknowns[0, : len(self.low)].numpy().clip(self.low, self.high)

    @torch.inference_mode()
    def relative_interior(self, near: Array) -> tuple[Array, Mask]:
        """From any point of the set, one that touches only the bounds that all do, and those.

        With no cost, the solver's slacks come to rest, but for those that no point can open.
        """
        size, zeros = np.abs(near).max() or 1.0, np.zeros(len(self.low))
        room = np.minimum(size, (self.high - self.low) / 2)
        point = near[~self.pinned].clip(self.low + room, self.high - room)
        if not len(point):
            return self._values, self.pinned
        before = np.inf * room
        for iterate in self._path(_Pull(zeros, zeros, zeros), point):
            point = self._point(iterate.unknowns)
            slack = np.minimum(point - self.low, self.high - point)
            shrinking, before = slack <= before / 2, slack
            thin = np.isfinite(slack) & (slack <= _THIN * size)
            if iterate.length > 0.9 and (thin | ~shrinking | np.isinf(slack)).all():
                break
        pinned, shut = self.pinned.copy(), thin & (shrinking | (iterate.length.item() <= 0.9))
        pinned[~self.pinned] = shut
        nearer = np.where(point - self.low <= self.high - point, self.low, self.high)
        return self._all(np.where(shut, nearer, point)), pinned

    def reconcile(self) -> None:
        """Move the right sides to the nearest that can be met. Both faces of a thin slab cannot."""
        if len(ones := np.ones(len(self.low))):
            self.right = self.rows @ Saddle(self.rows, ones).solve(0 * ones, self.right)[0]

    def ellipsoid(self, inside: Array, size: int) -> interior.Ellipsoid:
        """Like `interior.ellipsoid`, for the first `size` variables, but with few random axes."""
        if self.pinned.all():
            return interior.Ellipsoid(inside[:size], np.zeros((size, 1)), 0.0)
        centre, before = inside[~self.pinned], np.inf
        saddle, prices = Saddle(self.rows, np.ones_like(centre)), np.zeros(len(self.right))
        for _ in range(interior.MOST_NEWTON_STEPS):
            rates = 1 / np.stack([centre - self.low, centre - self.high])
            saddle.weigh(weights := (rates**2).sum(0))
            missed = self.right - self.rows @ centre
            pulls = np.stack([rates.sum(0) - prices @ self.rows, 0 * centre])
            (move, mend), changes = saddle.solve(pulls, np.stack([0 * missed, missed]))
            # What the equations miss is made up once, however long the step.
            mend = mend / max(1, -2 * (rates * mend).min())
            rates = 1 / (np.stack([centre - self.low, centre - self.high]) + mend)
            decrement = float(np.linalg.norm(rates * move))
            move = move * interior.centring_length((rates * move).ravel(), decrement)
            centre, prices = centre + mend + move, prices + changes[0]
            if decrement < 1e-9 or before <= decrement < 0.1:
                break
            before = decrement
        else:
            raise NumericalError("the polytope's centre was not found. Check the rows' units.")
        noise = np.random.default_rng(0).standard_normal((_AXES, len(centre)))
        axes = np.zeros((len(inside), _AXES))
        moves = saddle.solve(np.sqrt(weights / _AXES) * noise)[0]
        # That sum is about the set's dimension. In a single point the moves are rounding.
        axes[~self.pinned] = moves.T * ((weights * moves**2).sum() > 0.1)
        stretch = (1.0 + _DOUBT) * np.count_nonzero(rates)
        return interior.Ellipsoid(self._all(centre)[:size], axes[:size], stretch)

    @torch.inference_mode()
    def nearest(self, point: Array, gradient: Array, weights: Array, inside: Array) -> Array:
        """argmin of ⟨gradient, v⟩ + Σ weights·(v − point)²/2, searched from `inside`."""
        point, gradient, weights, inside = (
            own[~self.pinned] for own in (point, gradient, weights, inside)
        )
        clipped = point.clip(self.low, self.high)
        if not len(point) or (
            not gradient.any() and self._miss(clipped) <= _EXACT and self._within(point, clipped)
        ):
            return self._all(clipped)
        landed = None
        for iterate in self._path(_Pull(point, gradient, weights), inside):
            landing = self._point(iterate.landing)
            if not self._miss(landing) <= _EXACT:
                continue
            # A guess at the face may be slightly wrong, but not twice in the same way.
            if (
                landed is not None
                and np.abs(landing - landed).max() <= _EXACT * np.abs(landed).max()
            ):
                return self._all(landing)
            landed = landing
        found = self._point(iterate.unknowns)
        if iterate.status != Status.SETTLED or not self._miss(found) <= _FAILED:
            raise NumericalError(
                "a step in the polytope did not finish. Its constraints are probably dependent up "
                "to a small error: remove the rows that nearly repeat others."
            )
        return self._all(found)

    def _within(self, point: Array, clipped: Array) -> bool:
        return bool(np.abs(point - clipped).max() <= _EXACT * np.abs(clipped).max())
