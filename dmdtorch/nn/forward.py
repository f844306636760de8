"""One forward pass of the equilibrium layer, in which a single game is a batch of one."""

import functools
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from dmdtorch.algorithms import Newton
from dmdtorch.errors import DmdWarning, InputError, NumericalError
from dmdtorch.geometry import sources
from dmdtorch.interior import Constraints
from dmdtorch.nn import backward, learned_sets, together
from dmdtorch.nn.flat_games import LIKE, Actions, Mean
from dmdtorch.nn.implicit import MOST_DENSE, Conditions
from dmdtorch.problem.data import Data, as_data, is_stacked, leaves, map_data
from dmdtorch.problem.game import Game
from dmdtorch.problem.placed import check_sizes
from dmdtorch.run import Result, solve
from dmdtorch.run.settings import Settings

# The matrices of the games that are solved together hold at most this many numbers; 64 MB.
_MOST_NUMBERS = 2**23
# A start next to a pole is moved this share of the way to the middle, or rounding would put it on.
_INWARD = 1e-9
# A message lists so many games.
_MOST_NAMED = 20


def _attached(given: Any, copied: Any) -> Any:
    """The game's `copied` data, with the caller's own tensors where those require grad."""
    if isinstance(copied, dict):
        named = given if isinstance(given, Mapping) else {k: [r[k] for r in given] for k in copied}
        return {key: _attached(named[key], part) for key, part in copied.items()}
    if isinstance(given, list) and sources.requires_grad(given):
        return torch.stack(list(map(_attached, given, copied)))
    return given if getattr(given, "requires_grad", False) else copied


def _stacked(data: Any) -> Any:
    if not is_stacked(data):
        raise InputError(
            "the layer differentiates its data, which must be dense and of one shape for all "
            "agents. dmdtorch.games.pad_shards evens out unequal shards."
        )
    return data


def _batch_of(data: Any) -> Data:
    """A checked copy of data that is `[games, agents, …]`."""
    if data is None:
        raise InputError("batch=True needs data of shape [games, agents, …].")
    try:
        copied = as_data(data, "data")
    except InputError as error:  # It takes the first axis for the agents.
        raise InputError(str(error).replace("agent", "game")) from None
    if shapes := [tuple(leaf.shape) for leaf in leaves(_stacked(copied)) if leaf.ndim < 2]:
        raise InputError(f"batch=True needs data of shape [games, agents, …], not {shapes[0]}.")
    return copied


@dataclass(frozen=True)
class BatchResult:
    """How a batch of games was solved.

    Attributes:
        converged: for each game, whether its gap is within `tol`.
        gap: each game's gap.
        results: what `solve` returned for each game that it took on its own, by the game's index.
    """

    converged: Tensor
    gap: Tensor
    results: dict[int, Result]


class Pass:
    """Solves the games, refines the answers, and attaches them to autograd's graph if `wanted`.

    Args:
        rules: `Game`'s arguments, but for the data.
        options: `solve`'s, but for the game and the start.
        starts: those that the last pass left.

    Attributes:
        data: a copy of the data.
        starts: where each game's solve begins, and afterwards its next one; NaN for a cold start.
    """

    def __init__(
        self,
        rules: Mapping[str, Any],
        options: Mapping[str, Any],
        data: Any,
        starts: Tensor | None,
        *,
        batch: bool,
        wanted: bool,
    ) -> None:
        self._rules, self._options, self._batch, self._wanted = rules, options, batch, wanted
        pairs = ((rules[team], rules[f"{team}_penalty"]) for team in "xy")
        self._sets = [own if term is None else own.penalised(term) for own, term in pairs]
        self.actions = Actions(self._sets, rules["maximize"])

        detached = tree_map_only(Tensor, Tensor.detach, data)
        if batch:
            self.data = _batch_of(detached)
            self._first = self._game(0)
        else:
            self._first = Game(data=detached, **rules)
            self.data = _stacked(self._first.data)
        with torch.enable_grad():
            own = _attached(data, self.data) if wanted else self.data
            if own is not None and not batch:
                own = map_data(lambda leaf: leaf[None], own)
            self._mean = Mean(self._first.splits[0].objective, own, self.actions)

        games = len(leaves(self.data)[0]) if batch else 1
        self.starts = LIKE.new_full((games, self.actions.size), torch.nan)
        if starts is not None and starts.shape == self.starts.shape:
            self.starts.copy_(starts)
        self._gap, self._converged = LIKE.new_full([games], torch.inf), torch.zeros(games).bool()
        self._results: dict[int, Result] = {}

    def _game(self, index: int) -> Game:
        return Game(data=map_data(lambda leaf: leaf[index], self.data), **self._rules)

    def result(self) -> Result | BatchResult:
        if self._batch:
            return BatchResult(self._converged, self._gap, self._results)
        return self._results[0]

    def answers(self) -> Tensor:
        """`[games, size]`, attached to autograd's graph. NaN for a game whose solve broke down."""
        for part in filter(None, map(learned_sets.unreached, self._sets if self._wanted else [])):
            warnings.warn(
                f"no gradient reaches the tensors of {part!r}. It does for the built-in sets and "
                "L1, and with a Penalty of your own only for a Box. Detach them, or write their "
                "effect into the objective.",
                DmdWarning,
                stacklevel=3,
            )
        form, size = self._form(), self.actions.size
        count = _MOST_NUMBERS // (form.unknowns if form else size) ** 2 if size <= MOST_DENSE else 1
        groups = torch.arange(len(self.starts)).split(max(1, count))
        found = [self._group(games, form) for games in groups]
        with torch.enable_grad():
            return torch.cat(found)

    def _form(self) -> Constraints | None:
        """The sets as constraints, if the games are to be solved together."""
        if not self._batch or self._first.convex is False or self.actions.size > MOST_DENSE:
            return None
        given = {
            name: value for name, value in self._options.items() if value not in (None, "auto")
        }
        if network := given.pop("network", None):
            check_sizes(self._first, network.agents)
        given.setdefault("algorithm", Newton())
        settings = Settings(**given)
        if given.keys() - {"algorithm", "device", "seed", "steps", "tol"}:
            return None
        forms = (own._constraints() for own in self._sets)
        form = Constraints.joined(forms) if isinstance(settings.algorithm, Newton) else None
        return form and form.dense()

    def _group(self, games: Tensor, form: Constraints | None) -> Tensor:
        points, conditions = LIKE.new_full((len(games), self.actions.size), torch.nan), None
        if form:
            conditions = self._together(games, form)
            points = conditions.point.clone()
        for row in (~self._converged[games]).nonzero()[:, 0]:
            points[row], conditions = self._alone(int(games[row])), None
        self.starts[games], found = torch.nan, points.isfinite().all(1)
        if not found.any():
            return points
        games = games[found]
        mean, converged = self._mean.of(games.tolist()), self._converged[games]
        conditions = conditions or Conditions(mean, points[found]).refined(converged)
        # One more step puts the unplayed actions at exactly 0.
        answers = conditions.moved.where((converged & conditions.hold)[:, None], points[found])
        steep = conditions.poles.steep.any(1, keepdim=True)
        self.starts[games] = answers.lerp(self.actions.middle, _INWARD).where(steep, answers)
        with torch.set_grad_enabled(self._wanted):
            if self._wanted:
                names = functools.partial(_names, games if self._batch else None)
                context = mean, self._sets, conditions, converged, names
                answers = backward.differentiable(answers, *context)
            return points.index_put((found,), answers)

    def _together(self, games: Tensor, form: Constraints) -> Conditions:
        """Solve the games at once. One that leaves any doubt does not count as converged."""
        mean, steps = self._mean.of(games.tolist()), self._options.get("steps")
        points, settled = together.solved(mean, form, len(games), steps and int(steps))
        conditions = Conditions(mean, points).refined(settled)
        self._gap[games] = gap = conditions.gap
        settled &= conditions.hold & (gap <= self._options["tol"])
        if not all(own.bounded for own in self._sets):
            # A cost that falls for ever looks flat from far enough out. `solve` can tell.
            settled &= conditions.regular
        if self._first.convex is None:
            settled &= ~together.suspect(mean, conditions.point)
        self._converged[games] = settled
        return conditions

    def _alone(self, index: int) -> Tensor:
        """One game's answer from `solve`. In a batch, whatever goes wrong names the game."""
        if not self._batch:
            return self._solved(index)
        answer, label = torch.full_like(self.starts[0], torch.nan), f"game {index} of the batch"
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DmdWarning)
            try:
                answer = self._solved(index)
            except InputError as error:
                raise InputError(f"{label}: {error}") from error
            except NumericalError as error:
                warnings.warn(f"its actions are NaN: {error}", DmdWarning, stacklevel=1)
        for warning in caught:
            warnings.warn(f"{label}: {warning.message}", warning.category, stacklevel=2)
        return answer

    def _solved(self, index: int) -> Tensor:
        last = self.starts[index, None]
        start = (
            tuple(part[0] for part in self.actions.split(last)) if last.isfinite().all() else None
        )
        game = self._game(index) if index else self._first
        result = solve(game, start=start, **self._options)
        self._results[index], self._gap[index] = result, result.gap
        self._converged[index] = bool(result.converged)
        return torch.cat([result.x.flatten(), result.y.flatten()])


def _names(games: Tensor | None, chosen: Tensor) -> str:
    if games is None:
        return "this equilibrium"
    named = games[chosen].tolist()
    more = f" and {len(named) - _MOST_NAMED} more" * (len(named) > _MOST_NAMED)
    return ", ".join(f"game {index}" for index in named[:_MOST_NAMED]) + f"{more} of the batch"
