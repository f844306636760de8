"""A run's settings: checked, stored as plain data, and compared when a run resumes."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from dmdtorch import arguments, faults
from dmdtorch.algorithms import (
    Algorithm,
    Descent,
    Extragradient,
    Newton,
    Optimistic,
    TrackedExtragradient,
    TrackedGDA,
    Tracking,
)
from dmdtorch.algorithms.step_sizes import KINDS
from dmdtorch.engines.choice import ENGINES
from dmdtorch.errors import InputError, first_line
from dmdtorch.faults import Fault

ALGORITHMS: dict[str, type[Algorithm]] = {
    "mirror_descent": Descent,
    "tracking": Tracking,
    "extragradient": Extragradient,
    "optimistic": Optimistic,
    "gt_gda": TrackedGDA,
    "gt_extragradient": TrackedExtragradient,
    "newton": Newton,
}
_DTYPES = {"float64": torch.float64, "float32": torch.float32}
_BUILT_IN: list[type] = [*ALGORITHMS.values(), *Fault.__subclasses__()]
_REBUILDABLE = {cls.__name__: cls for cls in _BUILT_IN}
# These change what is computed; the others only how far, where, and what is reported.
_FIXED = (
    "algorithm",
    "schedule",
    "lr",
    "power",
    "faults",
    "seed",
    "dtype",
    "track",
    "regret_history",
)


@dataclass
class Settings:
    """`train` documents each. None stands for a default that depends on the game or the rest."""

    steps: Any = None
    tol: float | None = None
    algorithm: Any = "mirror_descent"
    geometry: str | None = None
    schedule: Any = None
    lr: Any = None
    power: float = 0.5
    faults: Any = ()
    engine: str = "auto"
    seed: int = 0
    dtype: Any = "float64"
    device: Any = "cpu"
    track: int | None = None
    regret_history: int | None = None
    regret_growth: float = 2.0
    log_every: int | None = None
    reference: bool | None = None
    checkpoint_every: int | None = None

    def __post_init__(self) -> None:
        self._check("tol", arguments.positive, or_zero=True)
        self._check("lr", _step_sizes)
        self._check("steps", arguments.count)
        self._check("log_every", arguments.count)
        self._check("checkpoint_every", arguments.count)
        self._check("track", arguments.count, least=0)
        self._check("regret_history", arguments.count, least=0)
        self._check("reference", arguments.flag)
        self.seed = arguments.count("seed", self.seed, least=0)
        self.power = arguments.positive("power", self.power, or_zero=True)
        self.regret_growth = arguments.positive("regret_growth", self.regret_growth)
        arguments.choice("engine", self.engine, ENGINES)
        self.steps = self.steps or (10_000 if self.tol is None else 1_000_000)
        if not isinstance(self.algorithm, Algorithm):
            name = arguments.choice("algorithm", self.algorithm, ALGORITHMS)
            self.algorithm = ALGORITHMS[name]()
        if self.schedule is None:
            usual = "constant" if self.algorithm.exact else "power"
            self.schedule = self.algorithm.schedule or usual
        if not callable(self.schedule):
            arguments.choice("schedule", self.schedule, KINDS)
        self.faults = faults.listed(self.faults)
        self.dtype = _DTYPES[arguments.choice("dtype", _plain(self.dtype), _DTYPES)]
        self.device = _usable(self.device)

    @property
    def team_lr(self) -> tuple[float, float]:
        """Each team's first step size."""
        return self.lr if isinstance(self.lr, tuple) else (self.lr, self.lr)

    def _check(self, name: str, check: Callable[..., Any], **options: Any) -> None:
        if (value := getattr(self, name)) is not None:
            setattr(self, name, check(name, value, **options))

    def plain(self) -> dict[str, Any]:
        """The settings as numbers, strings, lists and dicts."""
        return {field.name: _plain(getattr(self, field.name)) for field in dataclasses.fields(self)}

    @classmethod
    def resumed(cls, saved: Mapping[str, Any], given: Mapping[str, Any]) -> "Settings":
        """The saved settings with `given` on top, unless those contradict them."""
        asked = given.get("algorithm")
        if (
            isinstance(asked, Newton)
            and asked.fallback
            and saved["algorithm"]["type"] == "Tracking"
        ):
            given = {name: value for name, value in given.items() if name != "algorithm"}
        kept = {name: _rebuilt(name, value) for name, value in saved.items() if name not in given}
        if "device" in kept:
            # Which GPU is for each process to say.
            kept["device"] = kept["device"].partition(":")[0]
        settings = cls(**kept, **given)
        if isinstance(settings.algorithm, Tracking) and settings.algorithm.epoch is None:
            # The default was once a number, and a stored run keeps its own.
            epoch = saved["algorithm"].get("epoch")
            settings.algorithm = dataclasses.replace(settings.algorithm, epoch=epoch)
        now = settings.plain()
        for name in _FIXED:
            if now[name] != saved[name]:
                raise contradiction(name, saved[name], now[name])
        return settings


def name_of(algorithm: Algorithm) -> str:
    """A built-in algorithm's name as `train` takes it, and any other's class."""
    kind = type(algorithm)
    return next((name for name, own in ALGORITHMS.items() if own is kind), kind.__name__)


def contradiction(name: str, saved: Any, now: Any) -> InputError:
    return InputError(
        f"cannot resume: {name} was {_shown(saved)} in that run and is {_shown(now)} now. "
        "Keep it as it was, or start a new run."
    )


def _shown(value: Any) -> str:
    """A plain value as the user would have written it."""
    if isinstance(value, dict) and "type" in value:
        fields = (f"{name}={_shown(item)}" for name, item in value.items() if name != "type")
        return f"{value['type']}({', '.join(fields)})"
    if isinstance(value, list):
        return f"[{', '.join(map(_shown, value))}]"
    return "unset" if value is None else str(value)


def _step_sizes(name: str, value: Any) -> float | tuple[float, float]:
    if isinstance(value, str) or not isinstance(value, Sequence):
        return arguments.positive(name, value)
    if len(value) != 2:
        raise InputError(f"{name} must be one number, or two for the two teams; not {value!r}.")
    return arguments.positive(name, value[0]), arguments.positive(name, value[1])


def _usable(device: Any) -> torch.device:
    try:
        if str(device) != "cuda":
            return torch.empty(0, device=device).device
        # A bare "cuda" stays bare, so that each rank can take its own GPU.
        if not torch.cuda.is_available():
            raise RuntimeError("this PyTorch sees no GPU")
        return torch.device("cuda")
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        reason = first_line(error)
        raise InputError(f"device {device!r} cannot be used: {reason}") from None


def _plain(value: Any) -> Any:
    if isinstance(value, Algorithm | Fault):
        fields = {name: _plain(item) for name, item in vars(value).items()}
        return {"type": type(value).__name__, **fields}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, torch.dtype | torch.device):
        return str(value).removeprefix("torch.")
    if callable(value):
        return {"type": "function"}
    if hasattr(value, "tolist"):
        return value.tolist()
    return value if isinstance(value, bool | int | float | str | None) else repr(value)


def _rebuilt(name: str, value: Any) -> Any:
    if isinstance(value, list):
        return [_rebuilt(name, item) for item in value]
    if not isinstance(value, dict):
        return value
    if value["type"] not in _REBUILDABLE:
        raise InputError(
            f"cannot resume: that run had your own {value['type']} as {name}. Pass it again."
        )
    fields = {field: item for field, item in value.items() if field != "type"}
    return _REBUILDABLE[value["type"]](**fields)
