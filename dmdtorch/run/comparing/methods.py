"""What a user asks to compare, checked and spelled out run by run."""

import dataclasses
import re
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dmdtorch import arguments
from dmdtorch.errors import InputError
from dmdtorch.graphs import Network
from dmdtorch.run.hooks import Hooks
from dmdtorch.run.settings import ALGORITHMS, Settings

Methods = Mapping[str, Mapping[str, Any]] | Sequence[str]
StepSize = float | tuple[float, float] | None

_KEYS = (
    *(field.name for field in dataclasses.fields(Settings) if field.name != "seed"),
    *("optimizer", "network", "start", "metrics", "callback"),
)
_ADVICE = {"seed": "Give seeds=.", "resume": "To go on, give the same folder= again."}
# Regret and the distance to a reference cost time, and the table needs neither.
_DEFAULTS = {"track": 0, "reference": False}


@dataclass(frozen=True)
class Variant:
    """A method at one step size.

    Attributes:
        tuned: whether the method lists several step sizes.
        given: the settings of its runs, but for the seed.
        network: a network, a function from the seed to one, or None for the game's default.
        replaced: the "optimizer" of a `ModuleGame`, if the method has its own.
    """

    method: str
    lr: StepSize
    tuned: bool
    given: Mapping[str, Any]
    network: Any
    start: Any
    hooks: Hooks
    replaced: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def label(self) -> str:
        return f"{self.method}, lr={step_text(self.lr)}" if self.tuned else self.method

    def folder(self, seed: int) -> Path:
        """Where its run goes, which TensorBoard shows as the run's name."""
        step = [_file_name(f"lr={step_text(self.lr)}")] if self.tuned else []
        return Path(_file_name(self.method), *step, f"seed{seed}")


def step_text(lr: StepSize) -> str:
    if lr is None:
        return "default"
    return f"({lr[0]:g}, {lr[1]:g})" if isinstance(lr, tuple) else f"{lr:g}"


def _file_name(name: str) -> str:
    """A name that stays inside its folder. The checksum keeps "a/b" and "a?b" apart."""
    safe = re.sub(r"[^\w.=+-]|^\.|\.$", "_", name)[:60]
    if safe in (name, name.replace(" ", "_")):
        return safe
    return f"{safe}-{zlib.crc32(ascii(name).encode()):08x}"


def seed_list(seeds: int | Iterable[int]) -> list[int]:
    if isinstance(seeds, str) or not isinstance(seeds, Iterable):
        return list(range(arguments.count("seeds", seeds)))
    listed = [arguments.count("each seed", seed, least=0) for seed in seeds]
    if not listed or len(set(listed)) < len(listed):
        raise InputError(f"seeds must be a count, or a list of different seeds, not {listed}.")
    return listed


def _step_sizes(lr: Any) -> list[StepSize]:
    """A list holds steps to try; a tuple of two is one step for each team."""
    lr = lr.tolist() if hasattr(lr, "tolist") else lr
    several = isinstance(lr, list) or (isinstance(lr, tuple) and len(lr) != 2)
    if several and not lr:
        raise InputError("lr lists no step size.")
    return [tuple(step) if isinstance(step, list) else step for step in (lr if several else [lr])]


def _variants(name: str, options: Mapping[str, Any]) -> list[Variant]:
    for key in options:
        if key not in _KEYS:
            advice = _ADVICE.get(key, f"It takes {', '.join(_KEYS)}.")
            raise InputError(f"a comparison has no setting {key!r}. {advice}")
    given: dict[str, Any] = _DEFAULTS | dict(options)
    network, start, metrics, callback = (given.pop(key, None) for key in _KEYS[-4:])
    replaced = {key: given.pop(key) for key in ("optimizer",) if key in given}
    if not (network is None or callable(network) or isinstance(network, Network)):
        raise InputError(
            f"network must be a Network or a function of the seed, not a {type(network).__name__}. "
            "Without a network, pass the methods as methods=."
        )
    hooks = Hooks({} if metrics is None else metrics, callback)
    steps = _step_sizes(given.pop("lr", None))
    given = {key: value for key, value in given.items() if value is not None}
    for lr in steps:
        if Settings(**given, lr=lr).engine == "distributed":
            raise InputError("a comparison runs in one process, so not with engine=distributed.")
    steps = list({step_text(lr): lr for lr in steps}.values())
    return [
        Variant(name, lr, len(steps) > 1, given | {"lr": lr}, network, start, hooks, replaced)
        for lr in steps
    ]


def variants(methods: Methods | None, common: Mapping[str, Any]) -> list[Variant]:
    """Every method at each of its step sizes. A mistake in the last is found before any runs."""
    if methods is None:  # Only these fit every game.
        methods = [name for name in ALGORITHMS if name != "newton"]
    if isinstance(methods, list | tuple) and all(isinstance(name, str) for name in methods):
        methods = {name: {"algorithm": name} for name in methods}
    if not (isinstance(methods, Mapping) and methods):
        raise InputError(
            'methods must list algorithms, as in ["mirror_descent", "tracking"], or give each '
            f'method\'s settings, as in {{"slow": {{"lr": 0.1}}}}; not {methods!r}.'
        )
    found: list[Variant] = []
    folders: dict[str, str] = {}
    for name, own in methods.items():
        if not (isinstance(name, str) and name.strip()):
            raise InputError(f"a method's name must be text, not {name!r}.")
        if not isinstance(own, Mapping):
            raise InputError(f"method {name!r} must be a dict of settings, not {own!r}.")
        # Some file systems ignore case.
        if (other := folders.setdefault(_file_name(name).casefold(), name)) != name:
            raise InputError(f"the methods {other!r} and {name!r} need names that differ more.")
        try:
            found += _variants(name, {**common, **own})
        except InputError as error:
            raise InputError(f"method {name!r}: {error}") from None
    return found
