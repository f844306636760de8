"""Mehrotra's predictor and corrector, for a monotone field on a convex set.

The answer is a z at which no move within the set goes against the field F. With F the gradient of a
convex cost, that is its minimum; with F each team's gradient of its own cost, an equilibrium.
`lagrangian` leaves only slacks s in cones, with duals λ, and the iterates follow s∘λ = μ to μ = 0.
"""

import enum
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from dmdtorch.interior import cones, face
from dmdtorch.interior.arrow import ArrowSystem
from dmdtorch.interior.constraints import Constraints
from dmdtorch.interior.coupling import Coupled, Coupling
from dmdtorch.interior.field import Field
from dmdtorch.interior.lagrangian import AnyMatrix, Lagrangian
from dmdtorch.interior.linear import REGULARISATION, System
from dmdtorch.interior.sparse import SparseSystem
from dmdtorch.interior.start import first_point

_AnySystem = System | ArrowSystem | SparseSystem

_EPS = torch.finfo(torch.float64).eps
# A step goes this share of the way to the boundary.
_TO_BOUNDARY = 0.995
# What the linearisation missed may be this share of the full step, in Newton's own norm. Below 1,
# a step along a single coordinate always leaves a smaller slope.
_REMAINDER = 0.75
# Trials shrink by these factors, and by the last from then on: with no curvature in sight, a
# step is too long by many orders of magnitude.
_SHRINKING = (0.5, 0.5, 0.5, 0.25, 0.25, 0.1)
_MOST_TRIALS = 60
# A step that gets this far may have found which bounds bind.
_IN_SIGHT = 0.9
# μ stops falling at this share of the problem's terms, far below their rounding. The steps then
# only centre, which settles the coordinates that a logarithm holds at 1e-20.
_LEAST_MU = _EPS**1.5
# Where the answer is 0 and so are all terms, they count as this.
_NOTHING = 1e-60
# So many quiet steps each take the regularisation down by this factor, to below rounding.
_EASING, _EASINGS = 0.01, 2
# Steps that change the cost by less than its rounding: enough to reach that floor and centre.
_QUIET_STEPS = 12
# A matrix cannot be held closer to its cone's boundary than about this. There, no step is left.
_EXHAUSTED = _EPS**0.75
MOST_STEPS = 150
"""Problems take tens of steps. One that takes this many has a kink, or no answer."""


class Status(enum.IntEnum):
    RUNNING = 0
    SETTLED = 1
    """Only rounding is left."""
    BLOCKED = 2
    """No step was finite and close to its linearisation."""
    SLOW = 3
    """`MOST_STEPS` did not settle it."""


@dataclass(frozen=True)
class Iterate:
    """The solver's whole state. Each tensor is `[problems, …]`, and the last three are integers.

    The parts of one problem have a single row in the last four.

    Attributes:
        unknowns: z, then the multipliers.
        field: F(z).
        landing: the answer on the face that the last step pointed to; NaN if there is none yet.
        length: the share of the full step that was last taken.
        quiet: the last steps in a row that changed nothing but rounding.
    """

    unknowns: Tensor
    slack: Tensor
    dual: Tensor
    field: Tensor
    landing: Tensor
    length: Tensor
    steps: Tensor
    quiet: Tensor
    status: Tensor


class _Direction(NamedTuple):
    unknowns: Tensor
    slack: Tensor
    dual: Tensor


def _judged(counts: list[int], measures: list[float]) -> tuple[int, int, int]:
    """One problem's steps, quiet steps and status after a step."""
    (steps, quiet, status), (length, promise, gap, terms) = counts, measures
    if status != Status.RUNNING:
        return steps, quiet, status
    quiet = quiet + 1 if promise <= _EPS * terms else 0
    if not length:
        status = Status.SETTLED if 0 < gap <= _EXHAUSTED * terms else Status.BLOCKED
    elif quiet >= _QUIET_STEPS:
        status = Status.SETTLED
    elif steps + 1 >= MOST_STEPS:
        status = Status.SLOW
    return steps + 1, quiet, int(status)


class Solver:
    """Solves a batch of problems, none of which affects another, or one problem in parts.

    Args:
        daring: drop the regularisation once it may be all that holds the steps back. That solves
            problems of condition 1e16, but lets a singular one drift after it has been solved, so
            it is for callers that keep their best point.
        parts: if the batch is the parts of one problem, which coordinates of z they share. At
            those, the field must be their mean.
        leeway: how wrong a landing may be, as a share of the iterate's distance from it.

    >>> class Pull:  # The gradient of ‖z − (2, 0.5)‖²/2.
    ...     affine = True
    ...     __call__ = lambda _, z: z - torch.tensor([2, 0.5])
    ...     jacobian = lambda _, z: torch.eye(2).to(z)[None]
    >>> square = Constraints.around(torch.zeros(2).double(), low=-1.0, high=1.0)
    >>> solver = Solver(Pull(), square)
    >>> solver.point(solver.solve(square.inside[None])).round(decimals=12).tolist()
    [[1.0, 0.5]]
    """

    def __init__(
        self,
        field: Field,
        constraints: Constraints,
        *,
        daring: bool = False,
        parts: Coupled | None = None,
        leeway: float = face.LEEWAY,
    ) -> None:
        self.field, self._daring, self._leeway = field, daring, leeway
        self.form, self.coupling = Lagrangian(constraints), Coupling()
        if parts:
            self.coupling = Coupled(self.form.with_multipliers(parts.mask), parts.over, parts.here)
            self.form.keep(parts.here)
        self.constraints = self.form.constraints
        self._degree = max(1, self.form.bounds + sum(n for _, n in constraints.matrices))
        self._affine = field.affine and not constraints.spheres
        self._matrix: AnyMatrix | None = None

    def point(self, iterate: Iterate) -> Tensor:
        """z. It is inside all constraints, except that it may have left a ball."""
        return self.form.point(iterate.unknowns)

    def solve(self, points: Tensor) -> Iterate:
        """Step from these points of the set until no problem is running."""
        iterate = self.start(points)
        while (iterate.status == Status.RUNNING).any():
            iterate = self.step(iterate)
        return iterate

    def blank(self, problems: int) -> Iterate:
        """Zeros in the shapes of an iterate."""
        form, like = self.form, self.constraints.inside
        sizes = (form.unknowns, len(form.at), len(form.at), form.size, form.size)
        whole = 1 if isinstance(self.coupling, Coupled) else problems
        counts = (like.new_zeros(whole, 1, dtype=torch.int64) for _ in range(3))
        rows = (like.new_zeros(problems, size) for size in sizes)
        return Iterate(*[*rows, like.new_zeros(whole, 1), *counts])

    def start(self, points: Tensor) -> Iterate:
        """A centred iterate near these points of the set, which may lie on its boundary."""
        form, blank = self.form, self.blank(len(points))
        points, field = first_point(form, self.coupling, self.field, points)
        unknowns = form.padded(points)
        slack = form.slack(unknowns)
        pulls = form.field(unknowns, field).index_select(1, form.at).abs()
        mu = self.coupling.dot(pulls, (form.sign * slack).abs()) / self._degree
        mu = mu.where(mu > 0, 1)
        # An inequality's multiplier is so far 0. The room that is left in it becomes its dual.
        if not slack.all():
            lacking = torch.where(slack == 0, mu / pulls, 0)[:, : form.bounds]
            slack = form.slack(unknowns.index_add_(1, form.at[: form.bounds], lacking))
        nothing = torch.zeros_like(slack)
        dual = self._cone(slack, slack)[0].aim(mu, nothing, nothing)
        return replace(blank, unknowns=unknowns, slack=slack, dual=dual, field=field)

    def _cone(
        self, slack: Tensor, dual: Tensor
    ) -> tuple[cones.Cone, cones.Nonnegative, list[cones.Semidefinite]]:
        """All cones as one, and each kind apart."""
        if not self.constraints.matrices:
            return (bounds := cones.Nonnegative(slack, dual)), bounds, []
        orders = [n for _, n in self.constraints.matrices]
        sizes = self.form.cone_sizes
        first, *rest = zip(slack.split(sizes, 1), dual.split(sizes, 1), strict=True)
        bounds = cones.Nonnegative(*first)
        blocks = [cones.Semidefinite(*own, n) for own, n in zip(rest, orders, strict=True)]
        return cones.Joined([bounds, *blocks], sizes), bounds, blocks

    def linearised(self, iterate: Iterate) -> tuple[AnyMatrix, cones.Cone, _AnySystem]:
        """The problem's Jacobian at an iterate, its cones, and both as one factorised system."""
        form, unknowns = self.form, iterate.unknowns
        if self._matrix is None or not self._affine:
            jacobian = self.field.jacobian(self.point(iterate))
            self._matrix = form.matrix(unknowns, jacobian, self.coupling)
        cone, bounds, blocks = self._cone(iterate.slack, iterate.dual)
        pairs = zip(self.constraints.matrices, blocks, strict=True)
        added = [(start, block.matrix()) for (start, _), block in pairs]
        whole = self._matrix.plus(added) if added else self._matrix
        weights = bounds.weights
        if form.absent is not None:
            weights = weights * ~form.absent[:, : form.bounds]
        diagonal = torch.zeros_like(unknowns).index_add_(1, form.at[: form.bounds], weights)
        shift: Tensor | float = REGULARISATION
        if self._daring and iterate.quiet.any():
            shift = REGULARISATION * _EASING ** iterate.quiet.clamp_max(_EASINGS).double()
        return self._matrix, cone, whole.system(diagonal, shift)

    def step(self, iterate: Iterate) -> Iterate:
        """One Jacobian and one factorisation. A problem that is not running stays as it is."""
        form, unknowns, slack, dual = self.form, iterate.unknowns, iterate.slack, iterate.dual
        matrix, cone, system = self.linearised(iterate)
        dot, largest = self.coupling.dot, self.coupling.largest
        residual, gap, sizes = form.field(unknowns, iterate.field), dot(slack, dual), unknowns.abs()
        terms = dot(sizes, matrix.sizes.times(sizes).add_(residual.abs())).clamp_min_(_NOTHING)

        def direction(change: Tensor, aim: Tensor) -> _Direction:
            slack_change = change.index_select(1, form.at).mul_(form.sign)
            return _Direction(change, slack_change, aim - cone.weigh(slack_change))

        # The predictor aims for μ = 0. How far it gets says how far the corrector should aim.
        predictor = direction(system.roughly(-residual), -dual)
        reach = largest(cone.overshoot(*predictor[1:])).clamp_min_(1).reciprocal_()
        reached = reach * predictor.slack
        left = dot(slack + reached, dual.addcmul(reach, predictor.dual))
        target = (left / gap).clamp_(0, 1).pow_(3).mul_(gap).fmax(_LEAST_MU * terms) / self._degree
        aim = cone.aim(target, reached, predictor.dual)
        right = (-residual).index_add_(1, form.at, form.sign * aim)
        move = direction(system.solve(right), aim - dual)

        promise = dot(move.unknowns, right).abs_().add_(gap)
        length = (largest(cone.overshoot(*move[1:])) / _TO_BOUNDARY).clamp_min_(1).reciprocal_()
        length, ahead, field = self._searched(
            iterate, residual, move.unknowns, length, promise, matrix, system
        )
        landing = torch.full_like(field, torch.nan)
        if form.bounds == slack.shape[1] > 0 and (length > _IN_SIGHT).any():
            # Near the end, a step takes a slack or its dual nearly to 0, and leaves the other.
            closing = move.slack * dual < move.dual * slack
            closing = closing if form.absent is None else closing & ~form.absent
            last = self._leeway * dual.where(closing, slack)
            landing = face.landing(form, self.coupling, matrix, unknowns, residual, closing, last)
            landing.masked_fill_(length <= _IN_SIGHT, torch.nan)
        slack, dual = slack.addcmul(length, move.slack), dual.addcmul(length, move.dual)
        moved = [ahead, slack, dual, field, landing]
        if not length.all():
            old = (iterate.unknowns, iterate.slack, iterate.dual, iterate.field, iterate.landing)
            moved = [new.where(length > 0, kept) for new, kept in zip(moved, old, strict=True)]
        counts = torch.cat([iterate.steps, iterate.quiet, iterate.status], 1)
        measures = torch.cat([length, promise, gap, terms], 1).tolist()
        counts = counts.new_tensor(list(map(_judged, counts.tolist(), measures)))
        return Iterate(*[*moved, length, *counts.chunk(3, 1)])

    def _searched(
        self,
        iterate: Iterate,
        residual: Tensor,
        change: Tensor,
        length: Tensor,
        promise: Tensor,
        matrix: AnyMatrix,
        system: _AnySystem,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """A length for which the linearisation holds, or else 0; and the unknowns and F there.

        The remainder r is measured as ⟨r, K⁻¹r⟩, with K the system's matrix. Like `promise`, which
        is the same for the whole step, it has the cost's units, whatever those of the coordinates.
        """
        form, unknowns = self.form, iterate.unknowns
        usable = (promise < torch.inf) & iterate.status.logical_not()
        if not usable.all():
            change, length = change.where(usable, 0), length.where(usable, 0)
        for trial in range(_MOST_TRIALS):
            ahead = unknowns.addcmul(length, change)
            field = self.field(form.point(ahead))
            if self._affine:
                return length, ahead, field
            expected = residual.addcmul(length, matrix.times(change))
            remainder = form.field(ahead, field) - expected
            missed = self.coupling.dot(remainder, system.roughly(remainder)).abs()
            found = missed <= _REMAINDER**2 * promise
            if (found | ~usable).all():
                break
            length = length.where(found, length * _SHRINKING[min(trial, len(_SHRINKING) - 1)])
        return length.where(found, 0), ahead, field
