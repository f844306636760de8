"""Finds the equilibrium near an answer by Newton's method, where the game is smooth.

The unknown is a target w, whose proximal point q lies in the sets. The slope at q, plus the
subgradient that takes q to w, is 0 exactly if q is an equilibrium: this is Robinson's normal map.
It serves any set and penalty, and U is evaluated only inside the sets. Derivatives are
differences, whose errors can only delay the search, since its end is tested on the true slopes.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from dmdtorch.certify.surroundings import Surroundings

_NEWTON_STEPS = 12
# Newton's method cuts the slopes by far more than this factor once an equilibrium is near. On the
# way to infinity it never does, so only a few slower steps are allowed.
_BRISK, _SLOW_STEPS = 4.0, 4
# A step that cuts them by this factor shows that its derivatives will do for the next one too.
_REUSABLE = 100.0
_BACKTRACKS = 12
# Differences over this many times √eps of a length are good to about _DAMPING·√eps.
_DIFFERENCE, _DAMPING = 8.0, 0.25
_LARGEST_MATRIX = 1024
# A Krylov space has at most so many vectors and numbers, and stops at this share of the residual.
_KRYLOV_VECTORS, _KRYLOV_NUMBERS, _KRYLOV_SHARE = 300, 2e7, 1e-5
# Slopes this many roundings away differ by less than _JUMP of their terms, unless there is a tie.
_BESIDE, _JUMP = 4096, 1e-6
# Differences do not resolve a curvature below _FLAT of the largest. Above _CURVED, none hides.
_FLAT, _CURVED = 1e-12, 1e-4
# A slope is real if it is this many times its spread over so many points some roundings away.
_REAL, _JITTERS, _JITTER = 16, 16, 1e3
# On a steep cost, a bound holds a coordinate that a step so many times as long takes there.
_FAR = 1e6

Operator = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Location:
    """Where the search ended.

    Attributes:
        found: whether that is an equilibrium, up to the rounding of its slopes.
        gap: what the answer's tangents promise for the move there. If `found`, this bounds the
            error in the answer's value.
        steep: whether the cost has no finite slope on the bounds that hold the answer.
    """

    point: Tensor
    found: bool
    gap: float
    steep: bool = False


def _gmres(product: Operator, right: Tensor) -> Tensor:
    """The vector of a Krylov space whose product comes nearest to `right`."""
    most = int(min(_KRYLOV_VECTORS, len(right), max(16, _KRYLOV_NUMBERS / len(right))))
    basis = right.new_empty(most + 1, len(right))
    basis[0] = right / right.norm()
    hessenberg = torch.zeros(most + 1, most, dtype=right.dtype)
    # The first row of the Hessenberg matrix's left null vector gives the residual without a solve.
    null = torch.ones(most + 1, dtype=right.dtype)
    for size in range(1, most + 1):
        vector, column = product(basis[size - 1 : size])[0], hessenberg[:, size - 1]
        for _ in range(2):
            shares = basis[:size] @ vector
            vector = vector - shares @ basis[:size]
            column[:size] += shares.cpu()
        column[size] = length = float(vector.norm())
        null[size] = -(null[:size] @ column[:size]) / length
        if not null[: size + 1].norm() < 1 / _KRYLOV_SHARE:
            break
        basis[size] = vector / length
    first = torch.eye(size + 1, 1, dtype=right.dtype) * float(right.norm())
    weights = torch.linalg.lstsq(hessenberg[: size + 1, :size], first, driver="gelsd").solution
    return weights[:, 0].to(right) @ basis[:size]


class _NormalMap:
    """In the game's own lengths, where slopes are shares of their terms.

    Attributes:
        first: the target that stands for the answer.
        steep: whether the slope is not finite at its point, as an entropy's is on a bound. The
            answer is then a hair inside, and coordinates that stay held are evaluated there.
    """

    def __init__(self, around: Surroundings) -> None:
        self.around, self.lengths = around, around.lengths
        self.steps, self.scales = around.steps(self.lengths), self.lengths / around.stake
        self.difference, self.damping = (c * around.eps**0.5 for c in (_DIFFERENCE, _DAMPING))
        self.dense = len(self.steps) <= min(_LARGEST_MATRIX, 4 * around.prober.teams[0].budget)
        held = around.settle(around.point - self.steps * around.slopes, self.steps)[1]
        self.first = around.point + self.steps * held
        self._ends = around.settle(self.first, self.steps)[0]
        self.steep = not around.evaluate(self._ends[None])[1].isfinite().all()
        if self.steep:
            # A tiny coordinate's slope never quite vanishes. One that leads to a bound is held.
            far = _FAR * self.steps
            ends, held = around.settle(around.point - far * around.slopes, far)
            self.first = ends.where(held != 0, around.point) + self.steps * held
            self._ends = around.settle(self.first, self.steps)[0]

    def __call__(self, targets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The points, the costs' slopes there, and the part of those that nothing holds back."""
        points, held = self.around.settle(targets, self.steps)
        inside = self.around.point.where(points == self._ends, points) if self.steep else points
        slopes = self.around.evaluate(inside)[1]
        return points, slopes, slopes + held

    def excess(self, free: Tensor) -> Tensor:
        """How far the free slopes are beyond their rounding."""
        beyond = (free.abs() - self.around.rounding).clamp_min(0) * self.scales
        return beyond.norm(dim=-1).nan_to_num(torch.inf, torch.inf)

    def product(self, target: Tensor, free: Tensor, moves: Tensor, shares: Tensor) -> Tensor:
        """The derivative along each scaled move, from a difference over its share of it."""
        changes = self(target + shares * self.lengths * moves)[2] - free
        return (changes * self.scales / shares).nan_to_num(0, 0, 0)

    def matrix(self, target: Tensor, free: Tensor) -> Tensor:
        # A difference that goes the way of the subgradient stays on the point's face.
        points = self.around.settle(target, self.steps)[0]
        shares = self.difference * torch.where(target < points, -1, 1).to(target)[:, None]
        return self.product(target, free, torch.eye(len(target)).to(target), shares).T

    def solver(self, target: Tensor, free: Tensor) -> Operator:
        """What turns scaled slopes into the scaled move that cancels them.

        A slope with no curvature behind it gives a very long move, and a singular system with a
        consistent right side a short one.
        """

        def damped(moves: Tensor) -> Tensor:
            shares = self.difference / moves.abs().amax(-1, keepdim=True)
            return self.product(target, free, moves, shares) + self.damping * moves

        if not self.dense:
            return functools.partial(_gmres, damped)
        matrix = self.matrix(target, free)
        matrix.diagonal().add_(self.damping)
        *factors, _ = torch.linalg.lu_factor_ex(matrix)
        return lambda right: torch.linalg.lu_solve(*factors, right[:, None])[:, 0]

    def hidden(self, target: Tensor, free: Tensor) -> float:
        """What slopes no larger than their rounding may still gain along a very flat valley.

        This is Newton's decrement, from differences that are longer where the curvature is less.
        A real slope with no curvature behind it may gain as much as U's terms.
        """
        around = self.around
        if not self.dense:
            return 0.0
        parts = [own * (not cost.geometry.bounded) for cost, own in around.parts(self.scales)]
        scales = torch.cat(parts)
        # A monotone map's left and right null vectors agree, and differences spoil the left less.
        axes, curvatures, _ = torch.linalg.svd(self.matrix(target, free))
        if curvatures[-1] > _CURVED:
            return 0.0
        shares = self.difference / curvatures.clamp(self.damping, 1).sqrt()[:, None]
        matrix = (self.product(target, free, axes.T, shares) @ axes).T
        turned, curvatures, _ = torch.linalg.svd(matrix)
        flat = self.scales[:, None] * axes @ turned[:, curvatures < _FLAT]
        if self._slopes_along(flat, target, free):
            return 2 * around.stake
        matrix.diagonal().add_(around.eps)
        slopes = free * scales @ axes
        move = torch.linalg.solve_ex(matrix, slopes).result
        return around.stake * float((move * slopes).abs().sum().nan_to_num(torch.inf))

    def _slopes_along(self, axes: Tensor, target: Tensor, free: Tensor) -> bool:
        """Whether a slope along these columns stays the same while all else is rounded anew.

        Features that are nearly collinear leave such a slope, far below the rounding of each
        coordinate's own. Exactly collinear ones, and multipliers that are not unique, leave none.
        """
        around = self.around
        sizes = target.abs() if self.steep else target.abs().maximum(self.lengths)
        jittered = self(target + _JITTER * around.eps * sizes * around.noise(_JITTERS))[2]
        slopes = torch.cat([free[None], jittered]) @ axes
        return bool(axes.numel() and (slopes.mean(0).abs() > _REAL * slopes.std(0)).any())


def _remainder(around: Surroundings, point: Tensor, slopes: Tensor, free: Tensor) -> float:
    """What the teams can still gain anywhere in their sets; infinite if nothing bounds it."""
    total = 0.0
    for cost, own, slope, rest, rounding in around.parts(point, slopes, free, around.rounding):
        if not (rest.abs() <= rounding).all():
            total += float(cost.gain(own, slope)) if cost.geometry.bounded else torch.inf
    return total


def _is_tied(around: Surroundings, point: Tensor, slopes: Tensor) -> bool:
    """Whether autograd's slopes here are not those just inside the sets, and so may be wrong."""
    if around.prober.placed.smooth[0]:
        return False
    beside = around.evaluate(point.lerp(around.inside, _BESIDE * around.eps)[None])[1][0]
    return not ((beside - slopes).abs() * around.lengths <= _JUMP * around.stake).all()


def locate(around: Surroundings, tol: float) -> Location:
    """Follow Newton's method from the answer until no slope is left that leads to infinity."""
    normal = _NormalMap(around)
    target = normal.first
    (point,), (slopes,), (free,) = normal(target[None])
    shares = (0.25 ** torch.arange(_BACKTRACKS)).to(target)[:, None]
    excess, solve, slow = float(normal.excess(free)), None, 0
    for _ in range(_NEWTON_STEPS):
        if _remainder(around, point, slopes, free) <= tol / 8 or not 0 < excess < torch.inf:
            break
        fresh = solve is None
        solve = solve or normal.solver(target, free)
        move = -normal.lengths * solve(free * normal.scales).nan_to_num(0, 0, 0)
        for tried in (shares[:1], shares[1:]):
            trials = normal(target + tried * move)
            least, best = normal.excess(trials[2]).min(0)
            if least < excess:
                target, (point, slopes, free) = (
                    target + tried[best] * move,
                    (part[best] for part in trials),
                )
                break
        cut, excess = excess / max(float(least), 1e-300), min(excess, float(least))
        slow += fresh and cut < _BRISK
        if slow > _SLOW_STEPS or (fresh and cut <= 1):
            break
        solve = solve if cut > _REUSABLE else None
    remainder = _remainder(around, point, slopes, free)
    promised = float(around.falls(point).clamp_min(0).sum().nan_to_num(0, 0, 0))
    # A steep cost's slope changes at once beside a tiny coordinate, with no tie.
    if not remainder <= tol / 2 or (not normal.steep and _is_tied(around, point, slopes)):
        return Location(point, found=False, gap=promised, steep=normal.steep)
    hidden = normal.hidden(target, free)
    return Location(point, found=True, gap=promised + remainder + hidden)
