"""dmdtorch-train."""

import contextlib
import os
import sys
import traceback
from pathlib import Path
from typing import Any, NamedTuple

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from dmdtorch.cli import application, assembly, overrides, printing, resuming
from dmdtorch.distributed.group import launched_size, process_group
from dmdtorch.distributed.ranks import PeerError, Ranks
from dmdtorch.errors import DmdError, InputError
from dmdtorch.graphs import Network
from dmdtorch.problem.game import Game
from dmdtorch.run.driver import launch
from dmdtorch.run.record.folder import RunFolder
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
    resume = Path(str(config.resume)).expanduser().absolute()
    # Unless it is given a folder, a resumed run has Hydra name the working directory.
    return _Place(resume if path == Path.cwd() else path, resume, resuming.saved(resume))


def _players(config: DictConfig, given: dict[str, Any], ranks: Ranks) -> tuple[Game, Network]:
    try:
        return assembly.players_of(config, given, ranks.size)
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
    text = resuming.as_text(config, choices, application.launch_name())
    with RunFolder(path, resume) as folder:
        ranks.lead(folder.open)
        ranks.lead(lambda: folder.keep_config(text))
        game, network = ranks.jointly(lambda: _players(config, given, ranks))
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


def _job(config: DictConfig) -> None:
    try:
        result = _play(config)
    except Interrupted as stop:
        if application.is_lead():
            folder = printing.short_path(stop.result.folder or Path.cwd())
            print(printing.result_text(stop.result))
            print(f"Stopped and saved. To go on: resume={folder}", flush=True)
        sys.exit(128 + stop.signal)
    finally:
        _remove_if_empty(Path(HydraConfig.get().runtime.output_dir))
    if application.is_lead():
        print(printing.result_text(result), flush=True)


def _remove_if_empty(path: Path) -> None:
    """Hydra makes a job's folder before anything is checked."""
    if application.is_lead() and path != Path.cwd():
        with contextlib.suppress(OSError):
            path.rmdir()


def main() -> None:
    """Run one job, or a sweep in which a failing job does not stop the others."""
    failed = []

    def task(config: DictConfig) -> None:
        hydra = HydraConfig.get()
        if hydra.mode != RunMode.MULTIRUN:
            return _job(config)
        label = f"job {hydra.job.num} ({' '.join(hydra.overrides.task)})"
        if application.is_lead():
            print(f"\n{label}", flush=True)
        try:
            _job(config)
        except PeerError:
            raise
        except Exception as error:
            failed.append(label)
            if _wants_traceback():
                traceback.print_exc()
            application.complain(error, f"{label}: ")

    arguments = sys.argv[1:] = [overrides.quoted(argument) for argument in sys.argv[1:]]
    if implied := resuming.implied_choices(arguments, application.CONFIGS):
        # Hydra wants all overrides side by side.
        anchor = next(i for i, a in enumerate(arguments) if "=" in a and not a.startswith("-"))
        sys.argv[1 + anchor : 1 + anchor] = implied
    application.run(task, "train")
    if failed:
        listed = "; ".join(failed)
        application.complain(DmdError(f"{len(failed)} of the sweep's jobs failed: {listed}"))
        sys.exit(1)
