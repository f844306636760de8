"""The interior point solver on a game's mean objective, in one place."""

import itertools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from dmdtorch.certify import kinks
from dmdtorch.certify.central_solvers import Joint
from dmdtorch.interior import Iterate, Solver, Status
from dmdtorch.interior.uniqueness import FREE, undetermined
from dmdtorch.problem.adapters import gradients

# Beyond this, the factorisations alone take longer than thousands of extragradient steps.
_MOST_UNKNOWNS = 2_000
# Near the end the solver's guess is a step ahead of its iterate, and a step cuts the gap so much.
_AHEAD = 200


class _MeanField:
    """Each team's gradient of its own mean cost."""

    def __init__(self, joint: Joint) -> None:
        self._joint, self._placed = joint, joint.prober.placed
        self.affine = all(costs.bilinear for costs in self._placed.costs)

    def __call__(self, points: Tensor) -> Tensor:
        values, *slopes = self._joint.prober.mean(*self._joint.split(points), (0, 1))
        # Outside its domain a logarithm still has a gradient, which is no slope of the cost.
        return self._signed(*slopes) + 0 * values[:, None]

    def _signed(self, for_x: Tensor, for_y: Tensor) -> Tensor:
        return self._placed.signs[0] * torch.cat([for_x, -for_y], -1)

    def jacobian(self, points: Tensor) -> Tensor:
        units = torch.eye(self._joint.size).to(points).split(self._placed.chunk(0))
        try:
            return torch.stack([torch.cat([self._rows(z, own) for own in units]) for z in points])
        except Exception:  # Autograd has no second derivative, which ends the solve.
            return points.new_full((*points.shape, self._joint.size), torch.nan)

    @torch.enable_grad()
    def _rows(self, point: Tensor, units: Tensor) -> Tensor:
        """These rows of the Jacobian, in one backward pass from a copy of the point for each."""
        placed, copies = self._placed, point.repeat(len(units), 1).requires_grad_()
        x, y = self._joint.shaped(copies)
        if known := placed.closed_form(0, x, y, (0, 1)):
            slopes = [part.flatten(1) for part in known[1:]]
        else:
            mean = placed.total(0, x, y).sum() / placed.agents[0]
            slopes = [*self._joint.split(torch.autograd.grad(mean, copies, create_graph=True)[0])]
        return gradients((self._signed(*slopes) * units).sum(), [copies])[0]


def _solver_for(joint: Joint) -> Solver | None:
    """None if a set has no constraint form, the game is too large, or it has a kink."""
    if joint.size > _MOST_UNKNOWNS:
        return None
    constraints = joint.prober.placed.constraints
    if constraints is None or constraints.unknowns > _MOST_UNKNOWNS:
        return None
    if not joint.prober.placed.smooth[0] and any(map(kinks.found, joint.teams)):
        return None
    return Solver(_MeanField(joint), constraints.dense())


def _best(joint: Joint, solver: Solver, iterates: Sequence[Iterate]) -> tuple[Tensor, float]:
    """Of the iterates and their guesses on the boundary, the point with the least gap."""
    inside = torch.cat([solver.point(iterate) for iterate in iterates])
    landings = torch.cat([iterate.landing for iterate in iterates])
    points = joint.joined("project", torch.cat([landings[landings.isfinite().all(1)], inside]))
    if solver.constraints.hold(inside):  # A projection may round a weight to 0, and a log with it.
        points[-len(inside) :] = inside
    gap, best = joint.gain(points, joint.slopes(points)).min(0)
    return points[best], float(gap)


def _determined(
    joint: Joint, solver: Solver, path: Sequence[Iterate], answer: Tensor, gap: float
) -> Tensor:
    """Which coordinates are the same in every equilibrium."""
    points, reach = torch.cat([solver.point(own) for own in path]), joint.joined("reach", answer)
    # A coordinate that had come to rest before μ did is not on its way to 0, and shows its unit.
    before = points[max(0, len(path) - 2 - int(path[-1].quiet))]
    reach = reach.minimum(answer.abs()).where((before - answer).abs() < FREE * answer.abs(), reach)
    determined = solver.constraints.low == solver.constraints.high
    # Too large a μ or too small a one makes coordinates seem free, and never the reverse.
    for iterate in itertools.compress(path, ((points - answer).abs() <= FREE * reach).all(1)):
        determined = determined | ~undetermined(solver, iterate, reach)
        if determined.all() or iterate.quiet:
            break
    if joint.prober.placed.smooth[0]:
        return determined
    # A cost such as a squared hinge is curved right up to where it is flat, so look beyond.
    first = torch.arange(joint.size) < joint.teams[0].size
    beyond = torch.cat([answer + (answer - points) * team for team in (first, ~first)])
    beyond = joint.joined("project", beyond)
    others = beyond[joint.gain(beyond, joint.slopes(beyond)) <= gap]
    return determined & ((others - answer).abs() <= FREE * reach).all(0)


def answers(
    joint: Joint, starts: Sequence[Tensor], enough: float, most: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """From one start after another, an answer and which of its coordinates are determined.

    A solve stops once the gap is below `enough`, and otherwise when only rounding is left.
    """
    if not (solver := _solver_for(joint)):
        return
    for start in starts:
        path = [last := solver.start(start[None])]
        while last.status == Status.RUNNING and last.steps < most:
            path.append(last := solver.step(last))
            barrier = float((last.slack * last.dual).sum())
            if barrier < _AHEAD * enough and (best := _best(joint, solver, [last]))[1] < enough:
                determined = _determined(joint, solver, path, *best)
                if determined.all() or barrier < enough:
                    yield best[0], determined
        if last.steps > 1:
            best = _best(joint, solver, path[-1 - int(last.quiet) :])
            yield best[0], _determined(joint, solver, path, *best)
        if last.status in (Status.RUNNING, Status.SLOW):  # The start was not to blame.
            return
