"""From a config to a game, a network and settings."""

import copy
import sys
from collections.abc import Collection
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from dmdtorch.errors import InputError
from dmdtorch.graphs import Network
from dmdtorch.io.loaders import DEFAULT_AGENTS
from dmdtorch.problem.game import Game, team_sizes
from dmdtorch.problem.modules.game import ModuleGame
from dmdtorch.run.memory import Host, check_fits
from dmdtorch.run.settings import Settings

_TOP_LEVEL = ("steps", "tol", "geometry", "engine", "seed", "dtype", "device")
_NESTED = {
    "lr": "schedule.lr",
    "power": "schedule.power",
    "track": "regret.track",
    "regret_history": "regret.history",
    "regret_growth": "regret.growth",
    "log_every": "log.every",
    "reference": "log.reference",
    "checkpoint_every": "checkpoint.every",
}
KEYS = (*_TOP_LEVEL, *_NESTED.values(), "schedule.kind", "resume", "optimized_metric")
"""The keys that a run reads itself."""
CODE = ("factory", "first", "second", "loss", "data", "optimizer", "metrics")
"""The keys of a game that may name the user's code."""


def launch_folder() -> Path:
    """Where the command was started. With hydra.job.chdir, a job's working directory is another."""
    return Path(HydraConfig.get().runtime.cwd)


def absolute(path: Any) -> Path:
    return launch_folder() / Path(str(path)).expanduser()


def _anchor_code(holder: Any, key: Any) -> None:
    """Make a "file.py:name" absolute, also within a list or dict; or let its module be found."""
    named = holder[key] if OmegaConf.is_list(holder) or key in holder else None
    if OmegaConf.is_config(named):
        for part in range(len(named)) if OmegaConf.is_list(named) else named:  # type: ignore[arg-type, union-attr]
            _anchor_code(named, part)
        return
    source, colon, name = str(named).rpartition(":")
    if source.endswith(".py"):
        holder[key] = f"{absolute(source)}{colon}{name}"
    elif (source or key == "_target_") and str(launch_folder()) not in sys.path:
        sys.path.append(str(launch_folder()))


def anchored(config: DictConfig) -> DictConfig:
    """A copy whose files are named by absolute paths."""
    config = copy.deepcopy(config)
    for group in ("game", "network"):
        if not isinstance(config[group], DictConfig):
            raise InputError(f"{group} must be one of the choices that --help lists.")
        if "file" in config[group] and config[group].file is not None:
            config[group].file = str(absolute(config[group].file))
    for key in CODE:
        _anchor_code(config.game, key)
    return config


def resolved(config: DictConfig) -> DictConfig:
    """A copy that means the same anywhere: no interpolations, and absolute paths."""
    plain: Any = OmegaConf.to_container(anchored(config), resolve=True, throw_on_missing=True)
    return OmegaConf.create(plain)


def settings_of(config: DictConfig) -> dict[str, Any]:
    """The keyword arguments of `train` that the config sets."""
    given = {name: config[name] for name in _TOP_LEVEL}
    given |= {name: OmegaConf.select(config, key) for name, key in _NESTED.items()}
    if OmegaConf.is_list(given["lr"]):
        given["lr"] = tuple(given["lr"])
    # A comparison's config has neither: they belong to its methods.
    if "algorithm" in config:
        kind = config.schedule.kind
        given["schedule"] = instantiate(kind) if isinstance(kind, DictConfig) else kind
        given["algorithm"] = instantiate(config.algorithm)
    given["faults"] = instantiate(config.faults, _convert_="all")
    given = {name: value for name, value in given.items() if value is not None or name == "tol"}
    Settings(**given)  # Refuse a bad setting before any file is read.
    return given


def players_of(
    config: DictConfig, given: dict[str, Any], host: Host | None = None
) -> tuple[Game | ModuleGame, Network]:
    """The game and the network. A network's file sets the teams' sizes if the game lets it."""
    network = instantiate(config.network) if "file" in config.network else None
    agents = OmegaConf.select(config, "game.agents")
    agents = OmegaConf.to_object(agents) if OmegaConf.is_list(agents) else agents
    sized = (
        {"agents": list(network.agents)}
        if network and agents is None and "agents" in config.game
        else {}
    )
    # A factory that draws its data must draw the same on every rank, and again on a resume.
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(Settings(**given).seed)
        game = instantiate(config.game, _convert_="all", **sized)
    if not isinstance(game, Game | ModuleGame):
        raise InputError(f"the game's config built a {type(game).__name__}, not a dmdtorch.Game.")
    if network is None:
        open_sizes = team_sizes(DEFAULT_AGENTS if agents is None else agents)
        n1, n2 = (own or size for own, size in zip(game.agents, open_sizes, strict=True))
        check_fits(game, (n1, n2), Settings(**given), host or Host())
        network = instantiate(config.network, n1=n1, n2=n2, _convert_="all")
    return game, network


def suit(config: DictConfig, game: ModuleGame, typed: Collection[str]) -> None:
    """Replace the defaults that suit only a `Game`, unless those keys were `typed`."""
    if config.dtype == "float64" and "dtype" not in typed:
        config.dtype = str(game.like.dtype).removeprefix("torch.")
    decays = OmegaConf.select(config, "schedule.kind") == "power"
    if (
        decays
        and any(game.optimizers)
        and not {"schedule", "schedule.kind", "schedule.power"} & {*typed}
    ):
        config.schedule.kind = "constant"
