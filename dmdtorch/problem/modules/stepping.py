"""A torch optimizer in the place of a set's mirror step."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn, optim

from dmdtorch.errors import DmdWarning, InputError, first_line
from dmdtorch.problem.modules.layout import Layout
from dmdtorch.problem.modules.parameter import GeometricParameter
from dmdtorch.problem.modules.stacks import Stacks
from dmdtorch.problem.modules.weights import Weights, unflattened

Factory = Callable[..., optim.Optimizer]

PLAIN_LR = 0.01
"""The step for modules where neither the user nor an optimizer names one."""

# These treat each coordinate alone, so one of them serves a whole team. Any other may look at a
# whole tensor, which would couple the agents, and so each agent gets its own.
_BY_COORDINATE = (
    *(optim.ASGD, optim.Adadelta, optim.Adagrad, optim.Adam, optim.AdamW, optim.Adamax),
    *(optim.NAdam, optim.RAdam, optim.RMSprop, optim.Rprop, optim.SGD),
)


def _built(factory: Factory, parameters: list[Tensor]) -> optim.Optimizer:
    try:
        lr = inspect.signature(factory).parameters.get("lr")
        needed = {"lr": PLAIN_LR} if lr is not None and lr.default is lr.empty else {}
        built = factory(parameters, **needed)
    except (TypeError, ValueError) as error:
        raise InputError(f"the game's optimizer cannot be built: {first_line(error)}") from error
    if not isinstance(built, optim.Optimizer):
        raise InputError(f"the game's optimizer gave a {type(built).__name__}, not an Optimizer.")
    if isinstance(built, optim.LBFGS):
        raise InputError(
            "LBFGS evaluates the loss by itself, and a round gives an optimizer only a direction. "
            "Use another, or step it in a loop over a ModuleArena."
        )
    return built


def _parameters(weights: Weights, sets: dict[str, Any], agents: range, span: Any) -> list[Tensor]:
    """Parameters that share the storage of one row of the weights, or of a slice of rows."""
    found: list[Tensor] = []
    for name, geometry in sets.items():
        rows = weights[name][span]
        if geometry is not None and geometry._agent_axis:
            own = agents[span] if isinstance(span, slice) else agents[span : span + 1]
            geometry = geometry._of_agents(slice(own.start, own.stop))
            rows = rows.view(len(own), *geometry.shape)
        found.append(nn.Parameter(rows) if geometry is None else GeometricParameter(rows, geometry))
    return found


class Stepped(Layout):
    """A layout whose `step` is that of a torch optimizer, with the direction as its gradient.

    Attributes:
        lr: the optimizer's own step size. Its parameter groups keep their proportions to it.
        description: what a resumed run must have too.
    """

    def __init__(self, layout: Layout, factory: Factory, stacks: Stacks, agents: range) -> None:
        super().__init__(*layout.parts)
        self._stacks, self._agents, self._warned = stacks, agents, False
        like = stacks.like
        # Copies in the rows' dtype, so that a module in half precision loses no short step.
        self._weights = {
            name: own.detach().to(like, copy=True) for name, own in stacks.weights.items()
        }
        self._trained = list(stacks.trained)
        sets = {name: getattr(own, "geometry", None) for name, own in stacks.trained.items()}
        blank = {name: own.new_zeros(1, *own.shape[1:]) for name, own in self._weights.items()}
        sample = _built(factory, _parameters(blank, sets, range(1), 0))
        self.lr = float(sample.param_groups[0]["lr"])
        self._shares = [float(group["lr"]) / (self.lr or 1) for group in sample.param_groups]
        options = {name: value for name, value in sample.defaults.items() if name != "lr"}
        plain = (
            f"{n}={v}"
            for n, v in options.items()
            if isinstance(v, bool | int | float | tuple) and v
        )
        self._name = type(sample).__name__
        self.description = f"{self._name}({', '.join(plain)})"
        self._whole = type(sample) in _BY_COORDINATE
        self._spans: list[Any] = [slice(None)] if self._whole else list(range(len(agents)))
        self._given = [_parameters(self._weights, sets, agents, span) for span in self._spans]
        self._optimizers = [_built(factory, parameters) for parameters in self._given]

    def step(self, point: Tensor, gradient: Tensor, lr: float | Tensor) -> Tensor:
        for name, values in unflattened(point, self._weights).items():
            self._weights[name].copy_(values)
        slopes = unflattened(gradient, self._weights)
        for optimizer, given, span in zip(self._optimizers, self._given, self._spans, strict=True):
            for name, parameter in zip(self._trained, given, strict=True):
                slope = (
                    slopes[name][span]
                    .view_as(parameter)
                    .clone(memory_format=torch.contiguous_format)
                )
                sparse = isinstance(optimizer, optim.SparseAdam)
                parameter.grad = slope.to_sparse(1) if sparse else slope
            for group, share in zip(optimizer.param_groups, self._shares, strict=True):
                group["lr"] = share * float(lr)
            optimizer.step()
            optimizer.zero_grad()
        return self._stacks.joined(self._weights)

    fit_steps = Layout.fit_steps

    def scaled_step(self, point: Tensor, gradient: Tensor, steps: Tensor) -> Tensor:
        if not self._warned and self._agents.start == 0:
            warnings.warn(
                "this algorithm chooses a step for each coordinate by itself, so the game's "
                f"optimizer, {self._name}, is not used.",
                DmdWarning,
                stacklevel=2,
            )
        self._warned = True
        return super().scaled_step(point, gradient, steps)

    def rows(self) -> Weights:
        """The state of an optimizer that serves the whole team: `[agents, …]`, or a count."""
        state = self._optimizers[0].state_dict()["state"] if self._whole else {}
        return {
            f"{index}/{key}": value
            for index, own in state.items()
            for key, value in own.items()
            if value is not None
        }

    def each(self) -> list[dict[str, Any]]:
        """The `state_dict` of each agent here, where each has an optimizer of its own."""
        return [] if self._whole else [own.state_dict() for own in self._optimizers]

    def load(self, rows: Weights, each: list[dict[str, Any]]) -> None:
        """Take up this rank's `rows`, or its part of all agents' `each`."""
        stored = each[self._agents.start : self._agents.stop]
        if self._whole:
            stored = [self._optimizers[0].state_dict() | {"state": {}}]
            for name, value in rows.items():
                index, _, key = name.partition("/")
                stored[0]["state"].setdefault(int(index), {})[key] = value
        for optimizer, saved in zip(self._optimizers, stored, strict=True):
            optimizer.load_state_dict(saved)
            # Torch casts each entry to its parameter's dtype, which would change later steps.
            parameters = [own for group in optimizer.param_groups for own in group["params"]]
            for index, entries in saved["state"].items():
                state = optimizer.state[parameters[index]]
                state |= {k: state[k].to(v.dtype) for k, v in entries.items() if torch.is_tensor(v)}
