"""dmdtorch-train."""

import os
import sys
from pathlib import Path
from typing import Any, NamedTuple

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from dmdtorch.cli import application, assembly, overrides, printing, resuming
from dmdtorch.distributed.group import launched_size, process_group
from dmdtorch.distributed.ranks import Ranks
from dmdtorch.errors import DmdError, InputError
from dmdtorch.graphs import Network
from dmdtorch.problem.game import Game
from dmdtorch.problem.modules.game import ModuleGame
from dmdtorch.run.launch import launch
from dmdtorch.run.memory import Host
from dmdtorch.run.record.folder import RunFolder
from dmdtorch.run.record.panels import printable
from dmdtorch.run.record.result import Result
from dmdtorch.run.signals import Interrupted


class _Place(NamedTuple):
    """The folder to write, the folder to resume, and the config stored there."""

    path: Path
    resume: Path | None = None
    stored: dict[str, Any] | None = None


def _wants_traceback() -> bool:
    return os.environ.get("HYDRA_FULL_ERROR") == "1"


def _locate(config: DictConfig) -> _Place:
    path = Path(HydraConfig.get().runtime.output_dir)
    if "TORCHELASTIC_RUN_ID" in os.environ and resuming.started_by(path, application.launch_name()):
        return _Place(path, path, resuming.saved(path))
    if config.resume is None:
        return _Place(path)
    resume = assembly.absolute(config.resume)
    # Unless it is given a folder, a resumed run has Hydra name the working directory.
    stored = resuming.saved(resume)
    if "methods" in stored:
        raise InputError(f"{resume} holds a comparison. Go on with it in dmdtorch-compare.")
    return _Place(resume if path == assembly.launch_folder() else path, resume, stored)


def _players(
    config: DictConfig, given: dict[str, Any], host: Host
) -> tuple[Game | ModuleGame, Network]:
    try:
        return assembly.players_of(config, given, host)
    except Exception as error:
        # Hydra wraps the cause, and the other ranks need to hear it as a refusal.
        raise InputError(application.describe(error)) from error


def _hparams(config: DictConfig, choices: dict[str, Any]) -> dict[str, Any]:
    hparams = {}
    for group in ("game", "network"):
        options = {key: value for key, value in config[group].items() if key != "_target_"}
        hparams[group] = {"name": choices[group], **options}
    return hparams


def _train(config: DictConfig, ranks: Ranks) -> Result:
    hydra = HydraConfig.get()
    choices = dict(hydra.runtime.choices)
    overrides.refuse_unread(config, hydra.overrides.task, choices)
    path, resume, stored = ranks.lead(lambda: _locate(config))
    config = assembly.resolved(config)
    if stored is not None:
        config = resuming.amended(stored, config, choices, hydra.overrides.task)
        choices = stored["origin"]["choices"]
    given = assembly.settings_of(config)

    def keep_config() -> None:
        folder.keep_config(resuming.as_text(config, choices, application.launch_name()))

    with RunFolder(path, resume) as folder:
        ranks.lead(folder.open)
        ranks.lead(keep_config)
        host = Host.of(ranks)
        game, network = ranks.jointly(lambda: _players(config, given, host))
        if isinstance(game, ModuleGame) and stored is None:
            assembly.suit(config, game, [overrides.key_of(own) for own in hydra.overrides.task])
            given = assembly.settings_of(config)
            ranks.lead(keep_config)
        if ranks.rank == 0:
            printing.say_readings(game, network)
        hparams, progress = _hparams(config, choices), sys.stderr.isatty()
        return launch(game, network, given, ranks, folder, progress=progress, hparams=hparams)


def _play(config: DictConfig) -> Result:
    if launched_size() > 1 and config.engine not in ("auto", "distributed"):
        raise InputError(
            f"engine={config.engine} runs in one process. Under torchrun, use engine=distributed."
        )
    try:
        with process_group() as ranks:
            return _train(config, ranks)
    except Exception as error:
        if launched_size() == 1 or isinstance(error, DmdError) or _wants_traceback():
            raise
        # Every rank has heard of it by now, so it is printed once, like a refusal.
        raise DmdError(application.describe(error)) from error


def _score(result: Result, name: Any) -> float:
    """The answer's gap, value or rounds, a figure of its report, or a metric's last value."""
    known = {name: value for row in result.history for name, value in row.items()}
    known |= result.report | {"gap": result.gap, "value": result.value, "steps": result.steps}
    if name not in known:
        listed = ", ".join(name for name in reversed(known) if "/agent" not in name)
        raise InputError(
            f"optimized_metric={name} is not among this run's figures: {printable(listed)}."
        )
    return float(known[name])


def _say(result: Result) -> None:
    folder = printing.short_path(result.folder or Path.cwd())
    print(f"{result}\n\ntensorboard --logdir {folder}", flush=True)


def _job(config: DictConfig) -> float | list[float]:
    """Play one run, and return what a sweeper is to optimise."""
    try:
        result = _play(config)
    except Interrupted as stop:
        if application.is_lead():
            _say(stop.result)
            folder = printing.short_path(stop.result.folder or Path.cwd())
            print(f"Stopped and saved. To go on: resume={folder}", flush=True)
        sys.exit(128 + stop.signal)
    finally:
        application.remove_if_empty(Path(HydraConfig.get().runtime.output_dir))
    if application.is_lead():
        _say(result)
    # A user's own root config may date from before this key.
    wanted = OmegaConf.select(config, "optimized_metric") or "gap"
    if OmegaConf.is_list(wanted):
        return [_score(result, name) for name in wanted]
    return _score(result, wanted)


def main() -> None:
    """Run one job, or a sweep."""
    application.complete_arguments()
    application.run(_job, "train")
