"""Notices for the mistakes in a hand-written loop that would otherwise go unseen."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from dmdtorch.errors import DmdWarning
from dmdtorch.problem.modules.parameter import GeometricParameter

# Testing membership costs a projection, so after the first rounds it is done now and then.
_FIRST_ROUNDS, _EVERY = 16, 64


@dataclass
class _Seen:
    """A parameter's rows and version when last looked at, and who has moved in this round."""

    rows: Tensor
    version: int
    moved: Tensor | bool = False

    def outdated(self, parameter: Tensor) -> bool:
        rows = parameter.detach()
        self.rows = self.rows.to(rows)
        if torch.equal(rows, self.rows):
            return False
        moved = (rows != self.rows).reshape(len(rows), -1).any(1)
        # Agents that take their turns through `team[i]`, once each, are still playing one round.
        in_turn = parameter._version == self.version and not (
            (moved & self.moved).any() or (len(rows) > 1 and moved.all())
        )
        self.rows, self.moved = rows.clone(), moved | self.moved
        return not in_turn


class LoopChecks:
    """Watches one arena, and gives each notice once."""

    def __init__(self) -> None:
        self._seen: list[_Seen] | None = None
        self._round = self._exchanges = 0
        self._said_stale = self._said_outside = False

    def before_exchange(self, parameters: Iterable[tuple[str, Tensor]]) -> None:
        """Say so if a parameter has left its set."""
        self._exchanges += 1
        if self._said_outside or (self._exchanges > _FIRST_ROUNDS and self._exchanges % _EVERY):
            return
        for name, parameter in parameters:
            if not (isinstance(parameter, GeometricParameter) and parameter.numel()):
                continue
            if not parameter.geometry.contains(parameter.detach()).all():
                self._said_outside = True
                warnings.warn(
                    f"{name} has left its set, {parameter.geometry!r}, so the agents no longer "
                    "play this game. Step it with an optimizer of dmdtorch.optim or torch.optim, "
                    "or follow your own update with p.copy_(p.geometry.project(p)).",
                    DmdWarning,
                    stacklevel=5,
                )
                return

    def after_exchange(self, k: int, parameters: Sequence[Tensor], rows: Sequence[Tensor]) -> None:
        """Note that round k left the parameters at `rows`, which nothing will change."""
        self._round = k
        self._seen = [_Seen(r, p._version) for p, r in zip(parameters, rows, strict=True)]

    @contextlib.contextmanager
    def forward_pass(self, parameters: Sequence[Tensor]) -> Iterator[None]:
        """A block whose own writes, such as those of Embedding's max_norm, are no step."""
        pairs = zip(self._seen or (), parameters, strict=False)
        fresh = [(seen, p) for seen, p in pairs if seen.version == p._version]
        yield
        for seen, parameter in fresh:
            if seen.version != parameter._version:
                seen.rows, seen.version = parameter.detach().clone(), parameter._version

    def watch(self, loss: Tensor, parameters: Sequence[Tensor]) -> None:
        """Check the loss when it is differentiated; merely to log it after a step is harmless."""
        if loss.requires_grad and self._seen is not None and not self._said_stale:
            loss.register_hook(lambda _: self._check_fresh(parameters))

    def _check_fresh(self, parameters: Sequence[Tensor]) -> None:
        pairs = zip(self._seen or (), parameters, strict=True)
        if not self._said_stale and any(seen.outdated(p) for seen, p in pairs):
            self._said_stale = True
            warnings.warn(
                f"the agents have moved since their exchange in round {self._round}, and this "
                "gradient is still taken against the rivals they heard then. Call mix(k) before "
                "backward() in every round. For a further gradient without mixing, as in "
                "alternating, extragradient or local steps, call hear(k) first.",
                DmdWarning,
                stacklevel=2,
            )
