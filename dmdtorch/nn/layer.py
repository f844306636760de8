"""A game's equilibrium as a differentiable function of its data."""

import contextlib
import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from dmdtorch import arguments
from dmdtorch.errors import DmdWarning, InputError, NumericalError
from dmdtorch.geometry import Geometry
from dmdtorch.graphs import Network
from dmdtorch.nn.implicit import Conditions, Mean, slope_of
from dmdtorch.nn.prox import euclidean
from dmdtorch.problem import adapters
from dmdtorch.problem.costs import rows_of
from dmdtorch.problem.data import leaves, map_data
from dmdtorch.problem.game import Game, Objective
from dmdtorch.run import Result, solve

_LIKE = torch.empty(0, dtype=torch.float64)
_SETTINGS = {
    "algorithm",
    "device",
    "engine",
    "faults",
    "geometry",
    "lr",
    "schedule",
    "seed",
    "steps",
}


def _attached(given: Any, copied: Any) -> Any:
    """The game's `copied` data, with the caller's own tensors where those require grad."""
    if isinstance(copied, dict):
        named = given if isinstance(given, Mapping) else {k: [r[k] for r in given] for k in copied}
        return {key: _attached(named[key], part) for key, part in copied.items()}
    if isinstance(given, list) and any(getattr(part, "requires_grad", False) for part in given):
        return torch.stack([torch.as_tensor(part) for part in given])
    return given if getattr(given, "requires_grad", False) else copied


def _widened(objective: Objective) -> Objective:
    """A module as the agents play it, in float64 and evaluation mode, on its live parameters."""
    if not isinstance(objective, nn.Module):
        return objective
    twin: Any = adapters.frozen(objective, _LIKE)
    weights = {name: weight.to(_LIKE) for name, weight in objective.named_parameters()}
    return lambda *inputs: torch.func.functional_call(twin, weights, inputs)


def _mean_objective(objective: Any, data: Any, example: Sequence[Tensor]) -> Mean:
    """U in float64, with autograd's graph to the data and to all else that it depends on."""
    listed = isinstance(objective, tuple)
    functions = [_widened(own) for own in (objective if listed else [objective])]

    def prepared(integers_too: bool) -> tuple[list[Objective], list[Any]]:
        def widen(leaf: Tensor) -> Tensor:
            return leaf.to(_LIKE) if integers_too or leaf.is_floating_point() else leaf.cpu()

        rest = [] if data is None else [map_data(widen, data)]
        return [
            adapters.scalar(function, (*example, *rows_of(rest, agent)), "the objective")
            for agent, function in enumerate(functions)
        ], rest

    try:
        functions, rest = prepared(integers_too=False)
    except InputError:  # Whole-number payoffs arrive as integers, which matrix products refuse.
        functions, rest = prepared(integers_too=True)
    agents = len(leaves(rest[0])[0]) if rest else len(functions)

    def mean(x: Tensor, y: Tensor) -> Tensor:
        if agents > 1 and not listed:
            with contextlib.suppress(RuntimeError):
                return torch.vmap(functools.partial(functions[0], x, y))(*rest).mean()
        each = enumerate(functions if listed else functions * agents)
        return torch.stack([own(x, y, *rows_of(rest, agent)) for agent, own in each]).mean()

    return mean


class _FirstOrderOnly(torch.autograd.Function):
    """Passes a gradient on, and refuses to be differentiated in its turn."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *inputs: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        raise InputError("an EquilibriumLayer has first derivatives only.")


def _doubt(conditions: Conditions, converged: bool, regular: bool) -> str | None:
    """Why the implicit gradient cannot be trusted, if it cannot."""
    if not converged:
        return "the solve did not converge. Give it more steps, or a larger tol"
    if not conditions.hold:
        return (
            "autograd's gradient of the objective does not balance at the answer, which happens on "
            "a kink. Smooth the objective, or pass an absolute value as x_penalty=L1(…)"
        )
    if not regular:
        return (
            "the equilibrium is not locally unique, or too nearly so to tell. A small strictly "
            "convex cost for each team makes it unique"
        )
    if not conditions.smooth:
        return (
            "the equilibrium lies on a face of its set that it is about to leave, so it has only "
            "one-sided derivatives and may not be locally unique"
        )
    return None


class _Implicit(torch.autograd.Function):
    """The answer as a function of ∇U there, through which alone the data acts on it."""

    @staticmethod
    def forward(
        ctx: Any, slope: Tensor, answer: Tensor, conditions: Conditions, converged: bool
    ) -> Tensor:
        ctx.conditions, ctx.converged, ctx.regular = conditions, converged, None
        ctx.save_for_backward(slope)
        return answer.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        with torch.no_grad():
            if ctx.regular is None:
                ctx.regular = ctx.conditions.regular()
            if doubt := _doubt(ctx.conditions, ctx.converged, ctx.regular):
                message = f"the gradient through this equilibrium is unreliable: {doubt}."
                warnings.warn(message, DmdWarning, stacklevel=2)
            pulled = ctx.conditions.pull_back(gradient.detach(), regular=ctx.regular)
        if gradient.isfinite().all() and not pulled.isfinite().all():
            raise NumericalError(
                "the gradient through this equilibrium is not finite. The objective needs finite "
                "second derivatives at the answer."
            )
        return _FirstOrderOnly.apply(pulled, gradient, *ctx.saved_tensors), None, None, None


class EquilibriumLayer(nn.Module):
    """`x, y = layer(data)` is the equilibrium of `Game(objective, x, y, data)`, with gradients.

    The agents solve the game, starting from the last call's answer. Newton's method then refines
    their answer, and the backward pass differentiates the equilibrium conditions, both centrally
    and with no matrix or past round in memory. Gradients reach the data, the parameters of an
    objective that is a module, and any tensor that the objective closes over.

    Args:
        objective: as for `Game`. A module's parameters are the layer's.
        x: team 1's set.
        y: team 2's set.
        network: who hears whom, as for `solve`.
        maximize: whether team 1 maximises.
        tol: the gap at which the agents stop.
        x_penalty: as for `Game`.
        y_penalty: likewise.
        convex: likewise. True spares each call the tests of convexity.
        **settings: passed to `solve`, such as `steps`.

    Attributes:
        result: what `solve` returned in the last call.

    >>> from dmdtorch import Box
    >>> layer = EquilibriumLayer(lambda x, y, c: (x - c) ** 2 + 2 * x * y - y**2, *[Box(-1, 1)] * 2)
    >>> centres = torch.tensor([0.2, 0.6], requires_grad=True)
    >>> x, y = layer(centres)
    >>> x.backward()
    >>> round(x.item(), 6), centres.grad.tolist()
    (0.2, [0.25, 0.25])
    """

    def __init__(
        self,
        objective: Objective | Sequence[Objective],
        x: Geometry,
        y: Geometry,
        network: Network | None = None,
        maximize: bool = False,
        tol: float = 1e-9,
        *,
        x_penalty: Any = None,
        y_penalty: Any = None,
        convex: bool | None = None,
        **settings: Any,
    ) -> None:
        super().__init__()
        self._rules: dict[str, Any] = {"x": x, "y": y, "maximize": maximize, "convex": convex}
        self._rules |= {"x_penalty": x_penalty, "y_penalty": y_penalty}
        Game(objective, **self._rules)  # A bad argument is refused here, and not at the first call.
        if unknown := settings.keys() - _SETTINGS:
            raise InputError(
                f"EquilibriumLayer has no option {min(unknown)}. Those that it passes to solve are "
                f"{', '.join(sorted(_SETTINGS))}."
            )
        self.objective: Any = objective
        if isinstance(objective, list | tuple):
            self._parts = nn.ModuleList(own for own in objective if isinstance(own, nn.Module))
        self.network, self.tol, self._settings = network, arguments.positive("tol", tol), settings
        pairs = ((x, x_penalty), (y, y_penalty))
        self._sets = [
            euclidean(own if term is None else own.penalised(term)) for own, term in pairs
        ]
        self.result: Result | None = None
        self._start: tuple[Tensor, Tensor] | None = None

    def reset(self) -> None:
        """Forget the last answer, so that the next call starts cold."""
        self.result = self._start = None

    def _pair(self, flat: Tensor) -> tuple[Tensor, Tensor]:
        first, second = self._sets
        return flat[: first.size].view(first.shape), flat[first.size :].view(second.shape)

    def forward(self, data: Any = None) -> tuple[Tensor, Tensor]:
        """The teams' actions, in the dtype and on the device of the data.

        Args:
            data: as for `Game`: a tensor or a dict of tensors, with the agent axis first.
        """
        if callable(data):
            raise InputError("the backward pass is central, so pass the data and not its loader.")
        wanted = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.no_grad():
            game = Game(
                self.objective, data=tree_map_only(Tensor, Tensor.detach, data), **self._rules
            )
            self.result = result = solve(
                game, self.network, tol=self.tol, start=self._start, **self._settings
            )
            with torch.enable_grad():
                own = _attached(data, game.data) if wanted else game.data
                mean = _mean_objective(game.splits[0].objective, own, (result.x, result.y))
            answer = torch.cat([result.x.flatten(), result.y.flatten()])
            signs = torch.ones_like(answer)
            self._pair(signs)[0 if game.maximize else 1].neg_()
            conditions = Conditions(mean, self._sets, signs, answer)
            if result.converged:
                conditions = conditions.refined()
                # One more step puts the unplayed actions at exactly 0.
                answer = conditions.moved if conditions.hold else answer
            self._start = self._pair(answer.clone())
        if wanted and mean(*self._pair(answer)).requires_grad:
            slope = slope_of(mean, conditions.point.clone().requires_grad_(), self._sets)
            answer = _Implicit.apply(slope, answer, conditions, bool(result.converged))
        tensors = [*([] if own is None else leaves(own)), *self.parameters()]
        like = next((tensor for tensor in tensors if tensor.is_floating_point()), _LIKE)
        x, y = (action.to(like, copy=True) for action in self._pair(answer))
        return x, y

    def extra_repr(self) -> str:
        return f"x={self._rules['x']!r}, y={self._rules['y']!r}, tol={self.tol:g}"
