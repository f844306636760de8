"""A game's equilibrium as a differentiable function of its data."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from dmdtorch import arguments
from dmdtorch.errors import InputError
from dmdtorch.geometry import Geometry
from dmdtorch.graphs import Network
from dmdtorch.nn import learned_sets
from dmdtorch.nn.flat_games import LIKE
from dmdtorch.nn.forward import Pass
from dmdtorch.problem.data import leaves
from dmdtorch.problem.game import Game, Objective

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


class EquilibriumLayer(nn.Module):
    """`x, y = layer(data)` is the equilibrium of `Game(objective, x, y, data)`, with gradients.

    The agents solve the game, starting from the last call's answer. Newton's method then refines
    their answer, and the backward pass differentiates the equilibrium conditions, both centrally
    and with no past round in memory. Gradients reach the data, the parameters of an objective that
    is a module, any tensor that the objective closes over, and the tensors that the built-in sets
    and `L1` were given.

    Args:
        objective: as for `Game`. A module's parameters are the layer's.
        x: team 1's set. The parameters that it was built from are the layer's.
        y: team 2's set.
        network: who hears whom, as for `solve`.
        maximize: whether team 1 maximises.
        tol: the gap at which the agents stop.
        x_penalty: as for `Game`.
        y_penalty: likewise.
        convex: likewise. True spares each call the tests of convexity.
        batch: the data is `[games, agents, …]`, and the actions are `[games, …]`. Small games are
            solved together and centrally where Newton's method fits, and the rest one by one.
        **settings: passed to `solve`, such as `steps`.

    Attributes:
        result: what `solve` returned in the last call; with `batch`, a `BatchResult`.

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
        batch: bool = False,
        **settings: Any,
    ) -> None:
        super().__init__()
        self._rules: dict[str, Any] = {"x": x, "y": y, "maximize": maximize, "convex": convex}
        self._rules |= {"x_penalty": x_penalty, "y_penalty": y_penalty}
        # A bad argument is refused here, and not at the first call.
        if any(Game(objective, **self._rules).team_sharing):
            raise InputError(
                "EquilibriumLayer does not take Private variables. Write every agent's block into "
                "one set, and let the objective pick its own."
            )
        if unknown := settings.keys() - _SETTINGS:
            raise InputError(
                f"EquilibriumLayer has no option {min(unknown)}. Those that it passes to solve are "
                f"{', '.join(sorted(_SETTINGS))}."
            )
        self.objective: Any = objective
        if isinstance(objective, list | tuple):
            self._parts = nn.ModuleList(own for own in objective if isinstance(own, nn.Module))
        self.network, self.tol, self._settings = network, arguments.positive("tol", tol), settings
        self.batch = arguments.flag("batch", batch)
        self.set_parameters = nn.ParameterList(self._given_parameters())
        self.result: Any = None
        self._start: Tensor | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "batch" not in state:  # Pickled by a release that had no batches.
            self.batch, self.set_parameters, self._start = False, nn.ParameterList(), None

    def _given_parameters(self) -> list[nn.Parameter]:
        given = (tensor for rule in self._rules.values() for tensor in learned_sets.tensors(rule))
        return list({id(t): t for t in given if isinstance(t, nn.Parameter)}.values())

    def reset(self) -> None:
        """Forget the last answer, so that the next call starts cold."""
        self.result = self._start = None

    def forward(self, data: Any = None) -> tuple[Tensor, Tensor]:
        """The teams' actions, in the dtype and on the device of the data.

        Args:
            data: as for `Game`: a tensor or a dict of tensors, with the agent axis first. With
                `batch`, an axis of games comes before it.
        """
        if callable(data):
            raise InputError("the backward pass is central, so pass the data and not its loader.")
        wanted = torch.is_grad_enabled()
        # `functional_call` and loading with `assign` put other tensors in the parameters' places.
        swapped = dict(zip(map(id, self._given_parameters()), self.set_parameters, strict=True))
        options = {"network": self.network, "tol": self.tol, **self._settings}
        with torch.inference_mode(False), torch.no_grad():
            rules = {name: learned_sets.current(own, swapped) for name, own in self._rules.items()}
            rules["objective"] = self.objective
            call = Pass(rules, options, data, self._start, batch=self.batch, wanted=wanted)
            answers = call.answers()
            self.result, self._start = call.result(), call.starts
        tensors = [*([] if call.data is None else leaves(call.data)), *self.parameters()]
        like = next((tensor for tensor in tensors if tensor.is_floating_point()), LIKE)
        x, y = (part if self.batch else part[0] for part in call.actions.split(answers))
        return x.to(like, copy=True), y.to(like, copy=True)

    def extra_repr(self) -> str:
        batch = ", batch=True" * self.batch
        return f"x={self._rules['x']!r}, y={self._rules['y']!r}, tol={self.tol:g}{batch}"
