"""The config that a run folder keeps, and how a command line may amend it."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf

from dmdtorch.cli.assembly import CODE
from dmdtorch.cli.overrides import key_of
from dmdtorch.errors import InputError
from dmdtorch.run.record.folder import CONFIG, check_resumable
from dmdtorch.run.settings import contradiction

_GROUPS = ("game", "network", "algorithm", "schedule", "faults")
# Files may move: it is their content that the checkpoint checks.
_FREE = (
    *("resume", "steps", "tol", "engine", "device", "checkpoint", "log", "regret.growth"),
    "optimized_metric",
    *("game.file", "network.file", *(f"game.{key}" for key in CODE)),
)
# These are compared with the checkpoint once their defaults are filled in.
_CHECKED_LATER = ("geometry", "schedule.lr", "regret.track", "regret.history", "game.agents")


def as_text(config: DictConfig, choices: Mapping[str, Any], launch: str) -> str:
    plain: Any = OmegaConf.to_container(config)
    origin = {
        "choices": {name: choices.get(name) for name in (*_GROUPS, "experiment")},
        "launch": launch,
    }
    plain |= {"resume": None, "origin": origin}
    return yaml.safe_dump(plain, sort_keys=False, allow_unicode=True)


def saved(folder: Path) -> dict[str, Any]:
    """The folder's config as plain data."""
    check_resumable(folder)
    try:
        config = yaml.safe_load((folder / CONFIG).read_text(encoding="utf-8-sig"))
        origin = config["origin"]
        sound = "launch" in origin and all(group in origin["choices"] for group in _GROUPS)
    except FileNotFoundError:
        raise InputError(
            f"cannot resume from {folder}: it has no {CONFIG}. A run started from Python resumes "
            "with train(game, network, resume=FOLDER)."
        ) from None
    except (KeyError, TypeError, ValueError, yaml.YAMLError):
        sound = False
    if not sound:
        raise InputError(f"cannot resume from {folder}: its {CONFIG} is damaged.")
    return config


def started_by(folder: Path, launch: str) -> bool:
    """Whether this very launch wrote to the folder before, as after a restart by torchrun."""
    with contextlib.suppress(InputError):
        return saved(folder)["origin"]["launch"] == launch
    return False


def _leaves(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, DictConfig):
        for name in value:
            yield from _leaves(f"{key}.{name!s}", value[name])
    else:
        yield key, value


def _may_differ(key: str) -> bool:
    return any(f"{key}.".startswith(f"{free}.") for free in (*_FREE, *_CHECKED_LATER))


def amended(
    stored: dict[str, Any],
    config: DictConfig,
    choices: Mapping[str, Any],
    overrides: Sequence[str],
    free: Sequence[str] = (),
) -> DictConfig:
    """The stored config with the command line's overrides, unless one contradicts it.

    The top-level keys in `free` may be replaced too, beside those that any resumed run may change.
    """
    chosen = stored["origin"]["choices"]
    # A key that a later release adds takes its default.
    plain: Any = OmegaConf.to_container(config)
    plain |= {key: value for key, value in stored.items() if key != "origin"}
    merged = OmegaConf.create(plain)
    for key in map(key_of, overrides):
        if key in chosen:
            if choices.get(key) != chosen[key]:
                raise contradiction(key, chosen[key], choices.get(key))
            continue
        if key in free:
            merged[key] = config[key]
            continue
        for leaf, value in _leaves(key, OmegaConf.select(config, key)):
            before = OmegaConf.select(merged, leaf)
            if value != before and not _may_differ(leaf):
                raise contradiction(leaf, before, value)
            OmegaConf.update(merged, leaf, value, force_add=True)
    return merged


def implied_choices(arguments: Sequence[str], configs: Path) -> list[str]:
    """Group choices that a command line leaves unsaid, so that keys such as game.file exist."""
    values = {key_of(argument): argument.partition("=")[2] for argument in arguments}
    implied = {}
    if "network.file" in values:
        implied["network"] = "file"
    if "game.factory" in values:
        implied["game"] = "custom"
    if "game.first" in values:
        implied["game"] = "modules"
    if "resume" in values:
        # What is wrong with the folder is reported later, like any other failure.
        with contextlib.suppress(InputError, OSError):
            folder = Path(values["resume"].strip("'\"")).expanduser()
            chosen = saved(folder)["origin"]["choices"]
            for group in _GROUPS:
                if (configs / group / f"{chosen[group]}.yaml").is_file():
                    implied[group] = chosen[group]
    return [f"{group}={name}" for group, name in implied.items() if group not in values]
