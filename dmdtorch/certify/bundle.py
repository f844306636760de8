"""A tight bound on what one team can gain, from many tangents.

On a kink no single tangent is flat, however good the point. Any convex combination of tangents
lies below the cost too, and some combination is nearly flat. A proximal bundle method gathers the
tangents, and on its way finds better points, which show how tight the bound already is.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from dmdtorch.certify import witness
from dmdtorch.certify.mixture import Mixture, ProximalSteps
from dmdtorch.certify.probing import TeamCost
from dmdtorch.certify.witness import dot

_RUNGS, _ZOOMS = 24, 3
_MOST_QUERIES, _MOST_TANGENTS = 200, 400
_AROUND, _LENGTHENINGS = 12, 16
_OPEN_SHARE = 1e-5


@dataclass
class Bracket:
    """lower ≤ the team's gain ≤ upper, unless `violation` describes a tangent that failed."""

    lower: float
    upper: float
    violation: str | None = None


def _ray(step: ProximalSteps, point: Tensor, slope: Tensor, gain: float) -> Tensor:
    """Points downhill from `point`, each a quarter as far as the one before."""
    reach = step.cost.reach(point)
    end = step(point, slope, step.fit(reach**2 / gain))
    return point.lerp(end, (0.25 ** torch.arange(_RUNGS).to(point))[:, None])


def kinked(cost: TeamCost, point: Tensor, rival: Tensor, slope: Tensor, gain: float) -> bool:
    """Whether the descent that `slope` promises ends in a jump of the slope, and not in a curve.

    Rounding makes such jumps too, once a gradient is as small as it can get.
    """
    points = _ray(ProximalSteps(cost), point, slope, gain)
    chord = points[0] - point
    descent = -(slope @ chord + cost.penalty(points[0]) - cost.penalty(point))
    spent = ((cost(points, rival)[1] - slope) @ chord > descent / 2).nonzero()
    if not len(spent) or not descent > 0:
        return False
    ends, jumps = (point, points[int(spent[-1])]), []
    for _ in range(_ZOOMS):
        points = ends[0].lerp(ends[1], torch.linspace(0, 1, 17).to(point)[:, None])
        jump, where = (cost(points, rival)[1] @ chord).diff().nan_to_num(0, 0, 0).max(0)
        ends = (points[where], points[where + 1])
        jumps.append(jump)
    return bool(jumps[-1] > jumps[-2] / 4 and jumps[-1] > 1e-4 * descent)


class _Bundle:
    """Tangents of a cost, with all heights counted from the cost at `point`.

    Attributes:
        errors: how far each tangent lies below the cost at `point`.
        weights: the last mixture.
        centre: the best point so far, which gains `lower`.
    """

    def __init__(self, cost: TeamCost, point: Tensor, rival: Tensor) -> None:
        self.cost, self.point, self.rival = cost, point, rival
        self.value, self.penalty = cost(point, rival)[0], cost.penalty(point)
        self.offsets = self.slopes = point.new_zeros(0, cost.size)
        self.rises = self.errors = self.weights = point.new_zeros(0)
        self.centre, self.lower = point, 0.0
        self.violation: str | None = None

    def add(self, points: Tensor, at_stake: float = torch.inf) -> Tensor:
        """Take tangents at generic points beside these, and return what each of them gains."""
        cost, reach = self.cost, self.cost.reach(self.point)
        # The offset must be small beside the way there, and change the cost by little that matters.
        offset = ((points - self.centre).abs() / reach).amax(-1, keepdim=True)
        if len(self.slopes):
            offset = offset.clamp_max(10 * at_stake / (self.slopes.abs().median(0).values @ reach))
        points = points + (1e-3 * offset).clamp(1e-12, 1e-6) * cost.inward(points)
        values, slopes = cost(points, self.rival)
        rises, offsets = values - self.value, points - self.point
        gains = (self.penalty - cost.penalty(points) - rises).nan_to_num(*[-torch.inf] * 3)
        if gains.max() > self.lower:
            self.centre, self.lower = points[gains.argmax()], float(gains.max())
        # The mixture would seek out any tangent that rounding had lifted.
        rounding = values.abs() + self.value.abs() + dot(slopes.abs(), offsets.abs())
        errors = dot(slopes, offsets) - rises + 2 * torch.finfo(rises.dtype).eps * rounding
        usable = rounding < 1e150
        for name, rows in {
            "offsets": offsets,
            "slopes": slopes,
            "rises": rises,
            "errors": errors.clamp_min(0),
            "weights": torch.zeros_like(errors),
        }.items():
            setattr(self, name, torch.cat([getattr(self, name), rows[usable]]))
        if usable.any():
            self._test_against_values()
        return gains

    def _test_against_values(self) -> None:
        """Lower each tangent until it holds at every point seen, or drop it if it is far off."""
        swings = self.slopes.abs() @ self.offsets.abs().T + self.rises.abs()
        excess = self.slopes @ self.offsets.T - self.errors[:, None] - self.rises - 1e-14 * swings
        self.errors = self.errors + excess.amax(1).clamp_min(0)
        shares = (excess - 1e-12 * self.value.abs()) / (swings + 1e-300)
        failed = shares.amax(1) > 1e-4
        if failed.any():
            pair = list(divmod(int(shares.argmax()), len(shares)))
            ends = self.point + self.offsets[pair][:, None]
            ends = ends + 1e-3 * self.cost.inward(ends)
            self.violation = witness.falling_slope(self.cost, ends, self.rival[None])
            self._keep(~failed)

    def _keep(self, rows: Tensor) -> None:
        for name in ("offsets", "slopes", "rises", "errors", "weights"):
            setattr(self, name, getattr(self, name)[rows])

    def heights(self, point: Tensor) -> Tensor:
        return self.slopes @ (point - self.point) - self.errors

    def prune(self, most: int) -> None:
        """Keep the tangents in use, and of the others those that lie highest at the centre."""
        if len(self.errors) > most:
            ranking = torch.where(self.weights > 0, torch.inf, self.heights(self.centre))
            self._keep(ranking.topk(max(most, int((self.weights > 0).sum()))).indices)

    def bound(self) -> float:
        blend = self.weights @ self.slopes
        return float(self.weights @ self.errors + self.cost.gain(self.point, blend))

    def mix(self, step: ProximalSteps, steps: Tensor) -> tuple[Tensor, float]:
        """Renew the weights. Return where they point, and how much better that promises to be."""
        if not self.weights.any():
            self.weights[self.errors.argmin()] = 1
        mixture = Mixture(step, self.centre, steps, self.slopes, self.heights(self.centre))
        self.weights, trial, model = mixture.solve(self.weights / self.weights.sum())
        return trial, float(self.penalty) - model - self.lower


def _queries(bundle: _Bundle, trial: Tensor) -> Tensor:
    """The trial point, points on the way to it, and some scattered about that way."""
    cost, centre = bundle.cost, bundle.centre
    move = trial - centre
    along = centre + centre.new_tensor([1, 0.5, 0.2, 0.05])[:, None] * move
    count = min(_AROUND, cost.size, cost.budget // 32)
    return torch.cat([along, cost.shift(along[1], 0.3 * move.abs() * cost.noise(count))])


def tighten(
    cost: TeamCost,
    point: Tensor,
    rival: Tensor,
    slope: Tensor,
    gain: float,
    *,
    enough: float,
    ratio: float,
) -> Bracket:
    """Improve on `gain`, the bound from one tangent with this slope.

    The search ends once the bound is at most `enough`, or is within `ratio` of a gain that some
    point attains and that is above `enough`, or when its budget is spent.
    """
    step, bundle = ProximalSteps(cost), _Bundle(cost, point, rival)
    ray = _ray(step, point, slope, gain)[:: 1 if cost.ample else 3]
    bundle.add(ray)
    radius = ((bundle.centre - point).abs() / cost.reach(point)).max().clamp(1e-7, 0.1)
    scatter = radius * cost.reach(point) * cost.noise(min(_AROUND, cost.budget // 8))
    bundle.add(cost.shift(point, torch.cat([scatter, -scatter])))
    if len(bundle.errors) < 2:
        return Bracket(bundle.lower, gain, bundle.violation)

    # Steps that go with each coordinate's own slopes make the search blind to its units.
    spread = bundle.slopes[-max(2, 2 * len(scatter)) :].std(0)
    typical = float((spread * cost.reach(point)).max()) or gain
    spread = spread.maximum(1e-9 * typical / cost.reach(point))
    metric = step.fit(spread.clamp_min(1e-100) ** -2)
    upper, rounding = gain, 16 * torch.finfo(point.dtype).eps * float(bundle.value.abs())
    length = max(bundle.lower, enough, 1e-9 * gain)
    queries = min(_MOST_QUERIES, cost.budget)
    for query in range(queries + 1):
        lower = bundle.lower
        margin = enough - lower if lower < 0.95 * enough else (ratio - 1) * lower
        margin = max(margin, rounding, 1e-15 * gain)
        # Longer steps weigh flatness more, and make a better bound from the same tangents. New
        # ones are worth taking only where the step promises a fair share of what is still open.
        for _ in range(_LENGTHENINGS):
            if bundle.violation or not len(bundle.errors):
                return Bracket(lower, upper, bundle.violation)
            trial, promised = bundle.mix(step, length * metric)
            before, upper = upper, min(upper, bundle.bound())
            if upper <= lower + margin:
                return Bracket(lower, upper)
            aim = max(margin, _OPEN_SHARE * (upper - lower))
            if promised > aim / 2 and query < queries:
                break
            length *= 100 if upper < before / 5 else 10
        else:
            break
        bundle.prune(min(_MOST_TANGENTS, 40 + 4 * cost.size))
        gains = bundle.add(_queries(bundle, trial), promised) - lower
        if gains[0] > promised / 2:
            length *= 4
        elif gains[1] < 0 and promised > 2 * aim:
            length /= 2
    return Bracket(bundle.lower, upper, bundle.violation)
