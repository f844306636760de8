"""Where Hydra's reading of a command line would surprise a user."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from dmdtorch.cli import assembly
from dmdtorch.errors import InputError

_NAMES = re.compile(
    r"(resume|hydra\.run\.dir|\w+\.(file|factory|source|target|detection|label|group|sheet|table)"
    r"|game\.(first|second|loss|data))="
)
# A key added to one of these is an argument of a function, which refuses what it does not know.
_CALLED = ("game", "network", "algorithm", "faults", "study", "methods")


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def quoted(argument: str) -> str:
    """Quote a path or name that Hydra would refuse or split, such as "données (1).csv"."""
    key, _, value = argument.partition("=")
    if not _NAMES.match(argument) or value.startswith(("'", '"')):
        return argument
    try:
        OverridesParser.create().parse_override(argument)
    except HydraException:
        pass
    else:
        if "," not in value or not Path(value).exists():
            return argument
    escaped = value.replace("'", "\\'")
    return f"{key}='{escaped}'"


def refuse_unread(config: DictConfig, overrides: Sequence[str], groups: Collection[str]) -> None:
    """Hydra lets `+key=value` add any key, and a run would ignore one that nothing reads."""
    text = OmegaConf.to_yaml(config)
    for override in overrides:
        key = key_of(override)
        read = key in groups or key in assembly.KEYS or key.split(".")[0] in _CALLED
        if override.startswith("+") and not (read or f"${{{key}" in text):
            raise InputError(unknown_key(key))


def unknown_key(key: str) -> str:
    if key.startswith("game.options."):
        return f"a factory's options are added with a plus: +{key}=…"
    meant = [known for known in assembly.KEYS if known.endswith(f".{key}")]
    advice = f"Did you mean {meant[0]}?" if meant else "--help lists those of the current choices."
    return f"there is no setting {key}. {advice}"
